"""What the benchmarks share: starting the product and a bare Mosquitto, and measuring memory."""

import contextlib
import getpass
import json
import math
import os
import socket
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil

from shared.system.ports import LOOPBACK, claim_port

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "82f195f"  # the latest
COMMAND = str(Path(sys.executable).with_name("aoi-testbed"))


def evenly(channels: int) -> str:
    return ",".join(f"{0.9 - 0.6 * n / channels:.4f}" for n in range(channels))


def verdict(what: str, value: float, target: str, is_met: bool) -> None:
    print(
        f"{what}: {round(value, 2):,} (target {target}: {'met' if is_met else 'NOT MET'})",
        flush=True,
    )


@contextlib.contextmanager
def released():
    """A folder with the release's code. Python started in it imports that code."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)


class Run:
    """`aoi-testbed run` in a temporary folder. `code` is the folder of `released`."""

    def __init__(self, *flags: object, scenario: str = "", code: Path | None = None) -> None:
        self._temporary = tempfile.TemporaryDirectory()
        folder = Path(self._temporary.name)
        self.out, self._log = folder / "out", folder / "log"
        (folder / "scenario.toml").write_text(scenario or "# the defaults")
        command = [sys.executable, "-m", "aoi_testbed"]
        words = [*command, "run", "scenario.toml", "--out", "out", "--no-report", *map(str, flags)]
        # Python keeps compiled modules, as it does for a user.
        variables = os.environ | {"PYTHONDONTWRITEBYTECODE": "", "PYTHONPATH": str(code or ROOT)}
        self.began = time.monotonic()
        with self._log.open("w") as log:
            self.process = psutil.Popen(words, cwd=folder, env=variables, stdout=log, stderr=log)

    def seconds_to_first_slot(self) -> float:
        """Until the monitor has stored it."""
        address = f"file:{self.out / 'run.sqlite'}?mode=ro"
        while self.process.poll() is None:
            with (
                contextlib.suppress(sqlite3.Error),
                contextlib.closing(sqlite3.connect(address, uri=True)) as record,
            ):
                if record.execute("SELECT 1 FROM slots LIMIT 1").fetchone():
                    return time.monotonic() - self.began
            time.sleep(0.02)
        sys.exit(f"the run ended too soon:\n{self.output}")

    def seconds_to_end(self) -> float:
        self.process.communicate()  # psutil's `wait` polls, and may be 40 ms late
        return time.monotonic() - self.began

    @property
    def output(self) -> str:
        return self._log.read_text()

    def roles(self) -> dict[str, psutil.Process]:
        found = {"launcher": self.process}
        with contextlib.suppress(psutil.Error):
            for child in self.process.children(recursive=True):
                with contextlib.suppress(psutil.Error, IndexError):
                    found["mosquitto" if child.name() == "mosquitto" else child.cmdline()[-1]] = (
                        child
                    )
        return found

    def megabytes(self) -> dict[str, float]:
        sizes = {}
        for name, process in self.roles().items():
            with contextlib.suppress(psutil.Error):
                sizes[name] = process.memory_info().rss / 1e6
        return sizes

    def peak_megabytes(self) -> dict[str, float]:
        """Watch until the run ends."""
        peaks: dict[str, float] = {}
        while self.process.poll() is None:
            for name, size in self.megabytes().items():
                peaks[name] = max(size, peaks.get(name, 0))
            time.sleep(1)
        return peaks

    def share_of_a_core(self, role: str) -> float:
        """The role's median load. Watches until the run ends."""
        shares, process = [], None
        while self.process.poll() is None:
            process = process or self.roles().get(role)
            with contextlib.suppress(psutil.Error):
                shares += [process.cpu_percent() / 100] if process else []
            time.sleep(1)
        return statistics.median(shares or [math.nan])

    def summary(self) -> dict:
        if self.process.wait():
            sys.exit(f"the run failed:\n{self.output}")
        return json.loads((self.out / "summary.json").read_text())


@contextlib.contextmanager
def bare_mosquitto(settings: str = ""):
    port = claim_port(LOOPBACK)
    with tempfile.NamedTemporaryFile("w") as file:
        file.write(f"user {getpass.getuser()}\nlistener {port} {LOOPBACK}\n")
        file.write(f"allow_anonymous true\nset_tcp_nodelay true\n{settings}\n")
        file.flush()
        with subprocess.Popen(["mosquitto", "-c", file.name], stderr=subprocess.DEVNULL) as server:
            try:
                for _ in range(100):
                    with socket.socket() as probe:
                        if not probe.connect_ex((LOOPBACK, port)):
                            break
                    time.sleep(0.05)
                yield port
            finally:
                server.kill()
