"""Chooses and checks the folder for results, so that nothing stored is ever overwritten."""

import contextlib
import os
import re
import secrets
from datetime import UTC, datetime
from pathlib import Path

from monitor.storage.run_store import DATABASE, RunStore
from monitor.storage.sweep_store import SWEEP_DATABASE, SWEEP_SUMMARY
from monitor.summaries.run_summary import SUMMARY
from shared.errors import InputError
from shared.protocol.records import Header

RESULTS = Path("results")

_RUN_FILES = (DATABASE, SUMMARY)
_SWEEP_FILES = (SWEEP_DATABASE, SWEEP_SUMMARY)


def run_folder(header: Header) -> Path:
    """The name comes from the run's header, so that a restarted monitor finds it again."""
    return RESULTS / f"{re.sub('[-:Z]', '', header.created).replace('T', '-')}-{header.run}"


def folder_for_run(out: Path | None) -> Path:
    folder = out or RESULTS / f"{datetime.now(UTC):%Y%m%d-%H%M%S}-{secrets.token_hex(4)}"
    check_folder(folder, run=False, sweep=False)
    return folder


def check_folder(folder: Path, run: bool, sweep: bool) -> None:
    """Refuse a folder that cannot be written. `run` and `sweep` say what it may already hold."""
    try:
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        for allowed, kind, names in ((run, "run", _RUN_FILES), (sweep, "sweep", _SWEEP_FILES)):
            if not allowed and any((folder / name).exists() for name in names):
                raise InputError(f"{folder} already holds a {kind}; choose another --out")
    except OSError as error:
        raise InputError(f"cannot use {folder}: {error.strerror}") from None
    if not existing.is_dir():
        raise InputError(f"cannot make the folder {folder}: {existing} is a file")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"cannot write to {existing}: permission denied")


def check_resumable(folder: Path) -> None:
    """For a monitor: the folder may hold a run, but only one that has not been closed."""
    check_folder(folder, run=(folder / DATABASE).is_file(), sweep=False)
    if (folder / DATABASE).is_file() and (folder / DATABASE).stat().st_size:
        with contextlib.closing(RunStore(folder)) as store:
            check_folder(folder, run=not store.meta["closed"], sweep=False)
