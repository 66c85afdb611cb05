"""Starts the testbed's commands as a user would, and reads what they print and store."""

import contextlib
import json
import os
import re
import secrets
import sqlite3
import subprocess
import sys
from pathlib import Path

import psutil

from aoi_testbed.sweeps.engine import simulate
from shared.config.scenario import build_scenario
from support.basics import PATIENCE_S, until

COMMAND = [str(Path(sys.executable).with_name("aoi-testbed"))]
_MARK = "TESTBED_TEST_MARK"


def clean_trace(**settings):
    """The trace that a run with these settings has when nothing goes wrong."""
    return simulate(build_scenario(settings)).as_dict()["trace_sha256"]


def read_summary(folder):
    return json.loads((folder / "summary.json").read_text())


def stored_slots(folder):
    address = f"file:{folder / 'run.sqlite'}?mode=ro"
    with (
        contextlib.suppress(sqlite3.Error),
        contextlib.closing(sqlite3.connect(address, uri=True)) as db,
    ):
        return db.execute("SELECT count(*) FROM slots").fetchone()[0]
    return 0


class Process:
    def __init__(self, command, folder, environment):
        self._log = folder / f"{secrets.token_hex(4)}.log"
        with self._log.open("w") as log:
            self.popen = subprocess.Popen(
                [str(word) for word in command],
                cwd=folder,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
            )

    @property
    def output(self):
        return self._log.read_text()

    def wait(self, expected=0, patience=3):
        status = self.popen.wait(patience * PATIENCE_S)
        assert "Traceback" not in self.output, self.output
        assert status == expected, self.output
        return self.output

    def says(self, pattern):
        def found():
            has_ended = self.popen.poll() is not None
            match = re.search(pattern, self.output)
            assert match or not has_ended, self.output
            return match

        return until(found, repr(pattern))

    @property
    def device_port(self):
        return int(self.says(r"server +mqtt://\S+:(\d+)")[1])

    def descendant(self, name):
        def find():
            for child in psutil.Process(self.popen.pid).children(recursive=True):
                with contextlib.suppress(psutil.Error):
                    if child.name() == name or child.cmdline()[-1:] == [name]:
                        return child
            return None

        return until(find, name)


class Lab:
    """Starts processes in a folder of their own, and can find every one of them again."""

    def __init__(self, folder):
        self.folder = folder
        self.out = folder / "out"
        self._mark = secrets.token_hex(8)
        self._started = []

    def spawn(self, *command, **variables):
        inherited = {key: value for key, value in os.environ.items() if not key.startswith("AOI_")}
        environment = (
            inherited | {_MARK: self._mark, "XDG_STATE_HOME": str(self.folder)} | variables
        )
        self._started.append(Process(command, self.folder, environment))
        return self._started[-1]

    def start(self, *arguments, **variables):
        return self.spawn(*COMMAND, *arguments, **variables)

    def start_run(self, *arguments, scenario="", **variables):
        path = self.folder / "scenario.toml"
        path.write_text(scenario or "# the defaults")
        quick = ("--no-report", "--no-dashboard", "--out", self.out)
        return self.start("run", path, *quick, *arguments, **variables)

    def reach_slot(self, slot):
        until(lambda: stored_slots(self.out) >= slot, f"slot {slot}")

    @property
    def summary(self):
        return read_summary(self.out)

    def survivors(self):
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                if process.environ().get(_MARK) == self._mark:
                    found.append(process)
        return found

    def close(self):
        """Ends what the test itself started. Whatever those started must then end unaided."""
        for process in self._started:
            process.popen.kill()
            process.popen.wait()
        try:
            until(lambda: not self.survivors(), "the last processes to end")
        finally:
            for survivor in self.survivors():
                survivor.kill()
