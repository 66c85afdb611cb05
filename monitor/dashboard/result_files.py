"""Which of a run's files the dashboard serves, and a consistent copy of its live record."""

import contextlib
import sqlite3
import tempfile
from pathlib import Path
from typing import BinaryIO

from monitor.core import Monitor
from monitor.storage.run_store import DATABASE
from monitor.storage.sqlite_file import SqliteFile
from monitor.summaries.run_summary import SUMMARY

REPORT = "report.html"
_FIGURES = (".png", ".pdf", ".csv")


def result_files(monitor: Monitor) -> dict[str, Path]:
    """By name within the run's folder. Symbolic links are left out: they may lead anywhere."""
    if not monitor.recording:
        return {}
    folder = monitor.recording.folder.resolve()
    paths = [folder / SUMMARY, folder / DATABASE]
    with contextlib.suppress(OSError):
        # A report older than the record covers only a part of the run.
        drawn, stored = ((folder / name).stat().st_mtime for name in (REPORT, DATABASE))
        if monitor.finished and drawn >= stored:
            paths.append(folder / REPORT)
            paths += (path for path in folder.glob("figures/[!.]*") if path.suffix in _FIGURES)
    return {
        path.relative_to(folder).as_posix(): path
        for path in paths
        if path.is_file() and path.resolve() == path
    }


def open_snapshot(path: Path) -> BinaryIO:
    """The record is copied as of one commit. Every other file is only ever replaced whole."""
    if path.name != DATABASE:
        return path.open("rb")
    with tempfile.TemporaryDirectory() as scratch:
        copy = Path(scratch, DATABASE)
        with (
            contextlib.closing(SqliteFile(path, writable=False)) as record,
            contextlib.closing(sqlite3.connect(copy)) as target,
        ):
            target.execute("PRAGMA synchronous = OFF")
            record.connection.backup(target)
            target.execute("PRAGMA journal_mode = DELETE")
        return copy.open("rb")  # it lasts until it is closed
