"""A process that imports once and then forks the children, which saves start-up time and memory.

A forked child inherits all of its memory. So the fork server is a fresh interpreter, and receives
only one end of each child's pipe, which it never reads: no scenario, name, login or policy passes
through it. Its children go on if it dies, and a new one is started when needed.

It is used on Linux only, because macOS's system libraries do not survive a fork.
"""

import contextlib
import ctypes
import fcntl
import gc
import os
import select
import signal
import socket
import struct
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shared.errors import FAILED, TestbedError
from shared.limits import NAME_CHARS

CAN_FORK = sys.platform == "linux"
FORK_SERVER = "fork-server"

_ROOM_FOR_TITLE = " " * (NAME_CHARS + 8)
_NOTICE = struct.Struct("cii")  # the kind, a process id, and an exit status or an errno
_FORKED, _REFUSED, _ENDED = b"f", b"r", b"e"
_POLL_S = 0.01


def start_child_entry(title: list[str], **options: Any) -> subprocess.Popen[bytes]:
    kept = {key: value for key, value in os.environ.items() if not key.startswith("AOI_")}
    return subprocess.Popen(
        # With -P, a folder called `shared` in the working directory does not hide our package.
        [sys.executable, "-P", "-m", "aoi_testbed.launch.child_entry", *title],
        env=kept | {"OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C reaches only the parent, which stops things in order
        **options,
    )


class _ForkServerConnection:
    def __init__(self) -> None:
        self.statuses: dict[int, int] = {}
        self.is_broken = False
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = start_child_entry([_ROOM_FOR_TITLE, FORK_SERVER], stdin=theirs.fileno())

    def read_notices(self, wait_s: float | None = 0) -> tuple[bytes, int, int] | None:
        """Note the exits that were reported, and return the answer to a fork request if any."""
        if wait_s != 0:
            self._process.send_signal(signal.SIGCONT)  # in case it is paused
        while not self.is_broken:
            self._socket.settimeout(wait_s)
            try:
                notice = self._socket.recv(_NOTICE.size)
            except (BlockingIOError, TimeoutError):
                break
            except ConnectionError:
                notice = b""
            if not notice:
                self.close()
                break
            kind, pid, number = _NOTICE.unpack(notice)
            if kind != _ENDED:
                return kind, pid, number
            self.statuses[pid] = number
            wait_s = wait_s and 0
        return None

    def fork(self, pipe: int) -> int | None:
        """Return the child's process id, or None if the fork server has died."""
        if not self.is_broken:
            with contextlib.suppress(ConnectionError):
                socket.send_fds(self._socket, [b"."], [pipe], socket.MSG_NOSIGNAL)
        if not (answer := self.read_notices(wait_s=None)):
            return None
        kind, pid, number = answer
        if kind == _REFUSED:
            raise OSError(number, os.strerror(number))
        return pid

    def close(self) -> None:
        self.is_broken = True
        self._socket.close()
        self._process.kill()
        self._process.wait()


class ForkedProcess:
    """The part of `Popen`'s interface that `ChildProcess` uses."""

    stdout = None

    def __init__(self, connection: _ForkServerConnection) -> None:
        self._connection = connection
        self._status: int | None = None
        reading, writing = os.pipe()
        self.stdin = os.fdopen(writing, "wb", buffering=0)
        try:
            self.pid = connection.fork(reading) or 0
        finally:
            os.close(reading)

    def poll(self) -> int | None:
        if self._status is None:
            self._connection.read_notices()
            self._status = self._connection.statuses.pop(self.pid, None)
        if self._status is None and self._connection.is_broken and self._has_closed_pipe():
            self._status = -signal.SIGKILL  # the true status was lost with the fork server
        return self._status

    def _has_closed_pipe(self) -> bool:
        watch = select.poll()
        watch.register(self.stdin, select.POLLERR)
        return bool(watch.poll(0))

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() - began >= timeout:
                raise subprocess.TimeoutExpired(FORK_SERVER, timeout)
            self._connection.read_notices(_POLL_S)
            if self._connection.is_broken:
                time.sleep(_POLL_S)
        return status

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)


_started_ahead: list[_ForkServerConnection] = []


@contextlib.contextmanager
def start_fork_server_early() -> Iterator[None]:
    """Start the next `ForkServer`'s process now, so that it imports while the command does."""
    if CAN_FORK:
        with contextlib.suppress(OSError):  # the check of the host's limits will say why
            _started_ahead.append(_ForkServerConnection())
    try:
        yield
    finally:
        while _started_ahead:
            _started_ahead.pop().close()


class ForkServer:
    """The parent's end. It starts at once, so that it imports while the parent does other work."""

    def __init__(self) -> None:
        self._connection = _started_ahead.pop() if _started_ahead else None
        if CAN_FORK and not self._connection:
            self._connection = _ForkServerConnection()

    def fork(self) -> ForkedProcess | None:
        """None where processes are not forked."""
        if not self._connection:
            return None
        for _ in range(2):
            if self._connection.is_broken:
                self._connection = _ForkServerConnection()
            if (child := ForkedProcess(self._connection)).pid:
                return child
            child.stdin.close()
        raise TestbedError("the process that starts the others has ended")

    def close(self) -> None:
        if self._connection:
            self._connection.close()


def serve_forks() -> None:
    """The fork server's loop. It returns only in a child, with its pipe as standard input."""
    connection = socket.socket(fileno=os.dup(0))

    def notify(kind: bytes, pid: int, number: int = 0) -> None:
        with contextlib.suppress(ConnectionError):
            connection.send(_NOTICE.pack(kind, pid, number))

    def reap(*_: object) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                notify(_ENDED, ended[0], os.waitstatus_to_exitcode(ended[1]))

    signal.signal(signal.SIGCHLD, reap)
    gc.freeze()  # a collection in a child would write to every page, and so copy it
    with contextlib.suppress(ConnectionError):
        while pipes := socket.recv_fds(connection, 1, 1)[1]:
            try:
                pid = os.fork()
            except OSError as error:
                notify(_REFUSED, 0, error.errno or 0)
            else:
                if not pid:
                    connection.close()
                    return _set_up_child(pipes[0])
                notify(_FORKED, pid)
            os.close(pipes[0])
    os._exit(FAILED)  # the parent is gone


def _set_up_child(pipe: int) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(pipe, 0)
    os.close(pipe)
    if sys.platform == "linux":  # wake a paused child when its pipe closes
        fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(0, fcntl.F_SETSIG, signal.SIGCONT)
        fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()  # Python's `random` reseeds itself after a fork


def set_title(words: list[str]) -> None:
    """Show these words in a process list, in place of the fork server's two arguments."""
    with contextlib.suppress(OSError, ValueError):
        fields = Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()
        start, end = map(int, fields[45:47])  # where the arguments lie in memory
        room = len(f"\0{_ROOM_FOR_TITLE}\0{FORK_SERVER}\0")
        title = "\0".join(["", *words, ""]).encode().rjust(room)
        if end - start > room == len(title):
            ctypes.memmove(end - room, title, room)
