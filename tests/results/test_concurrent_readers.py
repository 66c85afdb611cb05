"""Another program has the results open."""

import contextlib
import shutil
import sqlite3
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import pytest

from monitor import load_run
from monitor.storage.sqlite_file import SqliteFile
from monitor.storage.sweep_store import Cell, SweepStore
from shared.config.scenario import build_scenario

SLOTS = 300
CELLS = [Cell(build_scenario({}), 2000, False)]


def half_fetched(db, table):
    rows = db.execute(f"SELECT * FROM {table}")
    rows.fetchone()
    return rows


def in_transaction(db, table):
    db.executescript(f"BEGIN; SELECT * FROM {table};")


def in_chunks(db, table):
    chunks = pd.read_sql(f"SELECT * FROM {table}", db, chunksize=2)
    next(chunks)
    return chunks


def idle(db, table):
    db.execute(f"SELECT * FROM {table}").fetchall()


@contextlib.contextmanager
def reading(path, table, how=half_fetched):
    with contextlib.closing(sqlite3.connect(path)) as db:
        held = how(db, table)
        yield db
        del held


@pytest.fixture(params=["ext4", "virtiofs"])
def mount(request, tmp_path, monkeypatch):
    (tmp_path / "mounts").write_text(
        f"disk / {request.param} rw 0 0\nx /else\\040where nfs rw 0 0\n"
    )
    monkeypatch.setattr("monitor.storage.sqlite_file._MOUNTS", tmp_path / "mounts")
    monkeypatch.setattr("monitor.storage.sqlite_file._READER_WAIT_S", 0.01)
    return request.param


def under_way(new_world):
    world = new_world(sources=1, slots=SLOTS)
    world.run_until(
        lambda: world.monitor.recorder and world.monitor.recorder.run_summary.metrics.slots
    )
    assert world.monitor.recorder.run_summary.metrics.slots < SLOTS
    return world


def alone(path, folder):
    shutil.copy(path, folder)
    return load_run(folder).summary


def add(store, runs):
    for start in range(0, len(runs), 50):
        store.add(
            0, {run: {"curve": [], "filling": "x" * 3000} for run in runs[start : start + 50]}
        )


@pytest.mark.parametrize("how", [half_fetched, in_transaction, in_chunks, idle])
def test_a_reader_that_outlasts_the_run_costs_no_slot(new_world, tmp_path, mount, how):
    world = under_way(new_world)
    with reading(world.folder / "run.sqlite", "attempts", how):
        assert (world.folder / "run.sqlite-shm").exists() == (mount == "ext4")
        world.run_until(lambda: world.broker.ending)  # a monitor that stays does not close the file
        assert {path.name for path in world.folder.iterdir()} == {"run.sqlite", "summary.json"}
        assert (world.folder / "run.sqlite").read_bytes()[18:20] == b"\1\1"  # not WAL
        assert alone(world.folder / "run.sqlite", tmp_path)["complete"]
    assert load_run(world.folder).summary == world.finish()


def test_a_restarted_monitor_is_not_blocked_by_a_reader(new_world, mount):
    world = under_way(new_world)
    world.monitor.stop("stopped", world.now)
    world.monitor.recorder.close()
    with reading(world.folder / "run.sqlite", "attempts"):
        world.monitor = world.add_monitor()
        assert world.finish()["complete"]
    assert len(load_run(world.folder).arrays()["slot"]) == SLOTS


def test_a_resumed_sweep_is_not_blocked_by_a_reader_whose_view_stays_sound(scratch, mount):
    folder = scratch()
    with contextlib.closing(SweepStore(folder, CELLS)) as store:
        add(store, range(5))
    with reading(folder / "sweep.sqlite", "runs", in_transaction) as db:
        with contextlib.closing(SweepStore(folder, CELLS)) as store:
            add(store, range(5, 1200))
            db.rollback()
            assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
            add(store, [1200])
        assert db.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
    assert [path.name for path in folder.iterdir()] == ["sweep.sqlite"]
    assert SweepStore(folder).finished(0) == set(range(1201))


def test_a_second_writer_loses_nothing_when_the_first_closes(scratch, mount):
    folder = scratch()
    first, second = SweepStore(folder, CELLS), SweepStore(folder, CELLS)
    add(first, [0])
    add(second, [1])
    first.close()
    add(second, [2])
    second.close()
    assert SweepStore(folder).finished(0) == {0, 1, 2}


@pytest.mark.slow
def test_a_write_lock_delays_the_record_or_is_named_as_the_cause(new_world, monkeypatch):
    monkeypatch.setattr("monitor.storage.sqlite_file._LOCK_WAIT_S", 0)
    for released in (True, False):
        world = under_way(new_world)
        with contextlib.closing(sqlite3.connect(world.folder / "run.sqlite")) as editor:
            editor.execute("BEGIN IMMEDIATE")
            world.run_for(3) if released else world.run_until(
                lambda world=world: world.monitor.ending
            )
        world.finish()
        summary = load_run(world.folder).summary
        assert summary["complete"] == released
        assert released or "write lock" in summary["stopped"]


def test_a_copy_of_a_live_record_alone_is_current_and_says_it_is_incomplete(new_world, tmp_path):
    world = under_way(new_world)
    summary = alone(world.folder / "run.sqlite", tmp_path)
    assert summary["slots"] == world.monitor.recorder.run_summary.metrics.slots
    assert not summary["complete"]


def test_a_summary_that_cannot_be_replaced_does_not_stop_the_run(new_world, caplog):
    world = new_world(slots=5)
    (world.folder / "summary.json").mkdir()
    assert world.finish()["complete"]
    assert "summary.json" in caplog.text


KILLED_WRITER = """
import os, sqlite3, sys
from pathlib import Path
from monitor.storage.sweep_store import Cell, SweepStore
from shared.config.scenario import build_scenario

store = SweepStore(Path(sys.argv[1]), [Cell(build_scenario({}), 9, False)])
store.add(0, {0: {"curve": []}})
reader = sqlite3.connect(store.path)
reader.executescript("BEGIN; SELECT * FROM runs;")
store.add(0, {1: {"curve": []}})
os._exit(0)
"""
READER = """
import os, sys, urllib.parse  # Python's own files may be closed to the user below
from pathlib import Path
from monitor.storage.sweep_store import SweepStore

if os.getuid() == 0:  # root may write anywhere
    os.setuid(65534)
print(*(SweepStore(Path(folder)).progress()[0] for folder in sys.argv[1:]))
"""


@pytest.mark.slow
def test_what_a_killed_writer_left_opens_from_a_read_only_folder():
    with tempfile.TemporaryDirectory() as top:
        Path(top).chmod(0o755)
        folders = [Path(top, name) for name in ("all?#%41", "no-shm", "folded", "no-log")]
        subprocess.run([sys.executable, "-c", KILLED_WRITER, folders[0]], check=True)
        for folder, lost in zip(folders[1:], (["*-shm"], [], ["*-shm", "*-wal"]), strict=True):
            shutil.copytree(folders[0], folder, ignore=shutil.ignore_patterns(*lost))
        with reading(folders[2] / "sweep.sqlite", "runs", idle):
            pass
        for folder in folders:
            for path in (*folder.iterdir(), folder):
                path.chmod(0o555)
        seen = subprocess.check_output([sys.executable, "-c", READER, *folders], text=True)
    assert seen.split() == ["2", "2", "2", "1"]


def test_the_log_is_the_writers_before_any_reader_could_make_it(tmp_path):
    """Made by another user's reader, it would be closed to the writer."""
    file, there = SqliteFile(tmp_path / "run.sqlite", writable=True), set()

    def look(statement):
        if statement == "PRAGMA journal_mode = WAL":
            there.update(path.name for path in tmp_path.iterdir())

    file.connection.set_trace_callback(look)
    for statement in ("CREATE TABLE a (x)", "INSERT INTO a VALUES (1)"):
        with file.transaction():
            file.connection.execute(statement)
    file.close()
    assert there == {"run.sqlite", "run.sqlite-wal", "run.sqlite-shm"}
    assert [path.name for path in tmp_path.iterdir()] == ["run.sqlite"]
