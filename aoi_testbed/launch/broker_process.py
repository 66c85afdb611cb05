"""Runs the channel broker as a process, with the write-ahead log from which it recovers."""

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
from aoi_testbed.medium.checked_medium import CheckedMedium, playing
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
_MENTION_FOR_S = 7 * 86_400


def _short_hash(text: str) -> str:
    return hashlib.sha256(text.encode(errors="replace")).hexdigest()[:12]


def default_log_folder() -> Path:
    state = os.environ.get("XDG_STATE_HOME") or os.path.expanduser("~/.local/state")  # noqa: PTH111
    return Path(state) / "aoi-testbed"


def log_path(folder: Path, scenario: Scenario, topics: Topics, endpoint: Endpoint) -> Path:
    """Each server, namespace and scenario has its own file, so a mistyped command harms no run."""
    prefix = f"{topics.namespace}-{_short_hash(f'{endpoint.host}:{endpoint.port}')}"
    path = folder / f"{prefix}-{_short_hash(scenario.model_dump_json())}.notes"
    with contextlib.suppress(OSError):
        for other in set(folder.glob(f"{prefix}-*.notes")) - {path}:
            if time.time() - other.stat().st_mtime < _MENTION_FOR_S:
                log.info(
                    "%s holds an unfinished run of another scenario; it is left as it is", other
                )
    return path


def _opened(path: Path, scenario: Scenario, must_resume: bool) -> tuple[LogFile, list[bytes]]:
    # A log is valid for one boot only: its times count from the boot, and a host that crashed
    # may have lost its last records.
    boot = _BOOT_ID.read_text(encoding="ascii") if os.access(_BOOT_ID, os.R_OK) else ""
    identity = f"{FORMAT} {package_versions()} {boot} {scenario.model_dump_json()}"
    file = LogFile(path, identity)
    try:
        return file, file.read()
    except UnusableLog as why:
        if must_resume:
            raise TestbedError(f"the channel broker cannot come back: {path} {why}") from None
        log.warning("%s %s, so this is a new run; it is kept as %s", path, why, file.set_aside())
        return LogFile(path, identity), []


def run_channel_broker(
    scenario: Scenario,
    topics: Topics,
    endpoint: Endpoint,
    log_file: Path | None,
    attach: Attach | None = None,
    *,
    run: str | None = None,
    reserve: bool = False,
    alone: bool = False,
    names: Sequence[str] = (),
    outlasts_sigterm: bool = False,
    is_reported: Callable[[], bool] = lambda: False,
) -> int:
    """Arbitrate one run. After a kill, a call with the same arguments resumes that run.

    `log_file` must outlast the process, and no source may be able to read it. It is removed when
    the run ends. The logged run resumes once one of its agents answers, and otherwise a new run
    begins. A caller that gives the same `run` each time never gets a new run in place of the
    logged one, and must not call again once the file is gone.

    With `outlasts_sigterm`, SIGTERM sends the played slots to the monitor, keeps the log and
    returns 0. Compose needs this, because both `restart` and `stop` send that signal.

    An incomplete run raises TestbedError. It returns 1 instead if the record has the reason and
    `is_reported()`. `reserve`, `alone` and `names` are passed to ChannelBroker.
    """
    file, records = _opened(log_file, scenario, bool(run)) if log_file else (None, [])

    def prepare(runner: NodeRunner) -> None:
        if outlasts_sigterm:
            soon = asyncio.get_running_loop().call_soon_threadsafe
            signal.signal(signal.SIGTERM, lambda *_: soon(runner.call, broker.step_aside))
        if attach:
            attach(runner)

    while True:
        write_ahead_log, medium = WriteAheadLog(file, records), CheckedMedium.of(scenario)
        broker = ChannelBroker(
            scenario, topics, run or new_run_id(), reserve, alone, names, write_ahead_log, medium
        )
        try:
            with playing(medium, broker.slots_played + 1):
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
