"""The channel broker as a process: the core, and the file of notes that lets it come back."""

import asyncio
import contextlib
import hashlib
import logging
import os
import signal
import time
from collections.abc import Callable, Sequence
from pathlib import Path

from aoi_testbed.launch.role_process import Attach, new_run_id, run_on_slot_path
from channel_broker.core import ChannelBroker
from channel_broker.recovery.log_file import LogFile, UnusableLog
from channel_broker.recovery.write_ahead_log import FORMAT, WriteAheadLog
from shared.config.scenario import Scenario
from shared.errors import FAILED, TestbedError
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.topics import Topics
from shared.system.packages import package_versions

log = logging.getLogger(__name__)

_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")
_FORGOTTEN_AFTER_S = 7 * 86_400


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def usual_notes_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state) / "aoi-testbed"


def notes_in(folder: Path, scenario: Scenario, topics: Topics, endpoint: Endpoint) -> Path:
    """Each server, namespace and scenario has its own file, so a mistyped command harms no run."""
    place = f"{topics.namespace}-{_short_hash(f'{endpoint.host}:{endpoint.port}')}"
    path = folder / f"{place}-{_short_hash(scenario.model_dump_json())}.notes"
    with contextlib.suppress(OSError):
        for other in set(folder.glob(f"{place}-*.notes")) - {path}:
            if time.time() - other.stat().st_mtime < _FORGOTTEN_AFTER_S:
                log.info(
                    "%s holds an unfinished run of another scenario; it is left as it is", other
                )
    return path


def _opened(path: Path, scenario: Scenario, must_go_on: bool) -> tuple[LogFile, list[bytes]]:
    # Times in the notes count from the host's start, and a host that fell may have lost some notes.
    boot = _BOOT_ID.read_text(encoding="ascii") if os.access(_BOOT_ID, os.R_OK) else ""
    writer = f"{FORMAT} {package_versions()} {boot} {scenario.model_dump_json()}"
    file = LogFile(path, writer)
    try:
        return file, file.read()
    except UnusableLog as why:
        if must_go_on:
            raise TestbedError(f"the channel broker cannot come back: {path} {why}") from None
        log.warning("%s %s, so this is a new run; it is kept as %s", path, why, file.set_aside())
        return LogFile(path, writer), []


def run_channel_broker(
    scenario: Scenario,
    topics: Topics,
    endpoint: Endpoint,
    notes: Path | None,
    attach: Attach | None = None,
    *,
    run: str | None = None,
    reserve: bool = False,
    alone: bool = False,
    names: Sequence[str] = (),
    outlasts_sigterm: bool = False,
    is_reported: Callable[[], bool] = lambda: False,
) -> int:
    """Arbitrate one run. Called again after a kill, with the same arguments, it goes on with it.

    `notes` is a file that outlasts the process and that no source can read: see `notes_in`. A
    container's own file system will do, since a restart keeps it. It is removed when the run ends.

    The run in the notes goes on once one of its agents answers; if they are gone, a new run begins.
    A caller that knows them to be there gives the same `run` each time. It then never gets a new
    run in place of a noted one, and must not call again once the file is gone.

    With `outlasts_sigterm`, that signal does not end the run: the slots so far go to the monitor,
    the notes stay, and the status is 0. It is for Compose, whose `restart` and `stop` both send it.

    An incomplete run raises TestbedError, or only returns 1 if the record has the reason and
    `is_reported()`. Either way it is over, and a restart would begin a new one.
    `reserve`, `alone` and `names` are ChannelBroker's.
    """
    file, records = _opened(notes, scenario, must_go_on=bool(run)) if notes else (None, [])

    def prepare(runner: NodeRunner) -> None:
        if outlasts_sigterm:
            soon = asyncio.get_running_loop().call_soon_threadsafe
            signal.signal(signal.SIGTERM, lambda *_: soon(runner.call, broker.step_aside))
        if attach:
            attach(runner)

    while True:
        notebook = WriteAheadLog(file, records)
        broker = ChannelBroker(
            scenario, topics, run or new_run_id(), reserve, alone, names, notebook
        )
        try:
            status = run_on_slot_path(broker, endpoint, prepare)
        except TestbedError:
            if broker.is_recorded and is_reported():
                return FAILED
            raise
        finally:
            if file and not broker.is_unfinished and not broker.is_stale:
                file.remove()
        if not broker.is_stale:
            return status
        records = []
