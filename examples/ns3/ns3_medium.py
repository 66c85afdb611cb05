"""Lets the IEEE 802.15.4 radios of ns-3 decide what gets through. docs/capture.md is the guide.

aoi-testbed run --channels 5 --medium 'examples/ns3/ns3_medium.py:Ns3(distances=10/40/70)'
"""

import contextlib
import ctypes.util
import fcntl
import functools
import hashlib
import os
import shlex
import subprocess
from pathlib import Path

from aoi_testbed import InputError, Medium, TestbedError

SOURCE = Path(__file__).with_name("slots.cc")
LIBRARIES = ("lr-wpan", "spectrum", "propagation", "mobility", "network", "core")
MOST_CHANNELS = 16
MOST_METRES = 100_000


class Ns3(Medium):
    """Sources send 20-byte frames to one receiver. A list is written with slashes, as 10/40/70."""

    distances: str | float = 50  # metres to the receiver: one for all sources, or one for each
    fading: bool = False  # Rayleigh fading, drawn anew for each frame
    loss: str | float = 0  # a further share of frames lost: one for all channels, or one for each

    def setup(self):
        if self.channels > MOST_CHANNELS:
            raise InputError(f"IEEE 802.15.4 has {MOST_CHANNELS} channels, not {self.channels}")
        metres = read_list("distances", self.distances, self.sources, "sources", MOST_METRES)
        self._losses = read_list("loss", self.loss, self.channels, "channels", 1)
        arguments = [self.rng.integers(2**32), self.channels, int(self.fading), *metres]
        self._child = subprocess.Popen(
            [build(), *map(str, arguments)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C must reach the testbed alone, which then calls close
        )

    def play(self, slot, choices):
        with contextlib.suppress(BrokenPipeError):  # the missing answer reports it
            self._child.stdin.write(" ".join(str(choice or 0) for choice in choices) + "\n")
            self._child.stdin.flush()
        answer = self._child.stdout.readline()
        if not answer.endswith("\n"):
            raise TestbedError(f"ns-3 ended with status {self._child.wait()}")
        received = map(int, answer.split())
        return [m for m in received if self.rng.random() >= self._losses[choices[m - 1] - 1]]

    def close(self):
        if child := getattr(self, "_child", None):  # setup may have failed
            child.kill()
            child.wait()
            child.stdout.close()
            with contextlib.suppress(BrokenPipeError):
                child.stdin.close()


def read_list(name, given, count, things, most):
    """`count` numbers, from one number or from a word such as 10/40/70."""
    with contextlib.suppress(ValueError):
        numbers = [float(word) for word in str(given).split("/")]
        if len(numbers) in (1, count) and all(0 <= number <= most for number in numbers):
            return numbers * (count // len(numbers))
    raise InputError(
        f"{name} is {given}; give one number from 0 to {most}, "
        f"or one for each of the {count} {things} with / between them"
    )


@functools.cache
def build():
    """The path of the compiled program. It is compiled again when its source or ns-3 changes."""
    library = ctypes.util.find_library("ns3-lr-wpan")  # its name holds the version
    if library is None:
        stop("ns-3 is not installed")
    digest = hashlib.sha256(library.encode() + SOURCE.read_bytes()).hexdigest()
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "aoi-testbed")
    folder.mkdir(parents=True, exist_ok=True)
    program = folder / f"ns3-slots-{digest[:16]}"
    with program.with_suffix(".lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)  # the workers of a sweep start together
        if not program.exists():
            unfinished = program.with_suffix(f".{os.getpid()}")
            compile_to(unfinished)
            unfinished.replace(program)
    return program


def compile_to(program):
    compiler = shlex.split(os.environ.get("CXX") or "g++")
    libraries = [f"-lns3-{name}" for name in LIBRARIES]
    command = [*compiler, "-std=c++17", SOURCE, "-o", program, *libraries]
    try:
        result = subprocess.run(command, capture_output=True, text=True)
    except FileNotFoundError:
        stop(f"the C++ compiler {compiler[0]} is not installed")
    if result.returncode:
        lines = result.stderr.splitlines()
        causes = (line for line in lines if "error" in line or "cannot find" in line)
        cause = next(causes, f"status {result.returncode}").removeprefix(f"{SOURCE.parent}/")
        stop(f"cannot compile against ns-3.37 ({cause[:100]})")


def stop(cause):
    advice = f"{cause}; on Debian 12, run: apt install g++ libns3-dev"
    raise TestbedError(advice)
