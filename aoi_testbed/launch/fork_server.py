"""A process that has done the imports, and forks the others, so that they share its time and pages.

A fork inherits all of the template's memory. So the template is a fresh interpreter, and is handed
nothing but one end of each child's lifeline, which it never reads: no scenario, name, login or
policy passes through it. Its children do not need it, and a new one is started if it dies.

Only Linux forks. macOS's system libraries do not survive it.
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

from shared.errors import FAILED, TestbedError
from shared.limits import NAME_CHARS

CAN_FORK = sys.platform == "linux"
TEMPLATE = "template"

_ROOM_FOR_TITLE = " " * (NAME_CHARS + 8)
_NOTICE = struct.Struct("cii")  # the kind, a process id, and an exit status or an errno
_FORKED, _REFUSED, _ENDED = b"f", b"r", b"e"
_LOOK_AGAIN_S = 0.01


def entry_command(*words: str) -> list[str]:
    # -P: a folder called `shared` where the user stands must not hide ours.
    return [sys.executable, "-P", "-m", "aoi_testbed.launch.child_entry", *words]


def child_environment() -> dict[str, str]:
    kept = {key: value for key, value in os.environ.items() if not key.startswith("AOI_")}
    return kept | {"OPENBLAS_NUM_THREADS": "1"}


class _ForkServerConnection:
    """To one template process."""

    def __init__(self) -> None:
        self.statuses: dict[int, int] = {}
        self.is_broken = False
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            self._process = subprocess.Popen(
                entry_command(_ROOM_FOR_TITLE, TEMPLATE),
                stdin=theirs.fileno(),
                env=child_environment(),
                start_new_session=True,
            )

    def hear(self, wait_s: float | None = 0) -> tuple[bytes, int, int] | None:
        """Takes the notices that have come, up to the answer to a request."""
        if wait_s != 0:
            self._process.send_signal(signal.SIGCONT)  # or we might wait for ever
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

    def fork(self, lifeline: int) -> int | None:
        """The child's process id. None if the template has died."""
        if not self.is_broken:
            with contextlib.suppress(ConnectionError):
                socket.send_fds(self._socket, [b"."], [lifeline], socket.MSG_NOSIGNAL)
        if not (answer := self.hear(wait_s=None)):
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
    """As much of `Popen` as a `Child` uses."""

    stdout = None

    def __init__(self, line: _ForkServerConnection) -> None:
        self._line = line
        self._status: int | None = None
        reading, writing = os.pipe()
        self.stdin = os.fdopen(writing, "wb", buffering=0)
        try:
            self.pid = line.fork(reading) or 0
        finally:
            os.close(reading)

    def poll(self) -> int | None:
        if self._status is None:
            self._line.hear()
            self._status = self._line.statuses.pop(self.pid, None)
        if self._status is None and self._line.is_broken and self._has_let_go():
            self._status = -signal.SIGKILL  # only its parent could have told
        return self._status

    def _has_let_go(self) -> bool:
        watch = select.poll()
        watch.register(self.stdin, select.POLLERR)
        return bool(watch.poll(0))

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() - began >= timeout:
                raise subprocess.TimeoutExpired(TEMPLATE, timeout)
            self._line.hear(_LOOK_AGAIN_S)
            if self._line.is_broken:
                time.sleep(_LOOK_AGAIN_S)
        return status

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


_started_ahead: list[_ForkServerConnection] = []


@contextlib.contextmanager
def start_fork_server_early() -> Iterator[None]:
    """Starts the next `ForkServer`'s process now, for a command that has its own imports to do."""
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
        self._line = (
            _started_ahead.pop()
            if _started_ahead
            else _ForkServerConnection()
            if CAN_FORK
            else None
        )

    def fork(self) -> ForkedProcess | None:
        """None where processes are not forked."""
        if not self._line:
            return None
        for _ in range(2):
            if self._line.is_broken:
                self._line = _ForkServerConnection()
            if (child := ForkedProcess(self._line)).pid:
                return child
            child.stdin.close()
        raise TestbedError("the process that starts the others has ended")

    def close(self) -> None:
        if self._line:
            self._line.close()


def serve_forks() -> None:
    """The template's life. It returns only in a child, whose standard input is its lifeline."""
    line = socket.socket(fileno=os.dup(0))

    def tell(kind: bytes, pid: int, number: int = 0) -> None:
        with contextlib.suppress(ConnectionError):
            line.send(_NOTICE.pack(kind, pid, number))

    def reap(*_: object) -> None:
        with contextlib.suppress(ChildProcessError):
            while (ended := os.waitpid(-1, os.WNOHANG))[0]:
                tell(_ENDED, ended[0], os.waitstatus_to_exitcode(ended[1]))

    signal.signal(signal.SIGCHLD, reap)
    gc.freeze()  # a collection in a child would write to every page, and so copy it
    with contextlib.suppress(ConnectionError):
        while lifelines := socket.recv_fds(line, 1, 1)[1]:
            try:
                pid = os.fork()
            except OSError as error:
                tell(_REFUSED, 0, error.errno or 0)
            else:
                if not pid:
                    line.close()
                    return _leave_the_template(lifelines[0])
                tell(_FORKED, pid)
            os.close(lifelines[0])
    os._exit(FAILED)  # the parent is gone


def _leave_the_template(lifeline: int) -> None:
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    os.dup2(lifeline, 0)
    os.close(lifeline)
    if sys.platform == "linux":  # a paused child must notice too that its lifeline has closed
        fcntl.fcntl(0, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(0, fcntl.F_SETSIG, signal.SIGCONT)
        fcntl.fcntl(0, fcntl.F_SETFL, os.O_ASYNC)
    if numpy_random := sys.modules.get("numpy.random"):
        numpy_random.seed()  # Python's own `random` does this by itself


def retitle(words: list[str]) -> None:
    """Show these words in a process list, in place of the template's last two."""
    with contextlib.suppress(OSError, ValueError):
        start, end = map(
            int, Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[45:47]
        )
        room = len(f"\0{_ROOM_FOR_TITLE}\0{TEMPLATE}\0")
        title = "\0".join(["", *words, ""]).encode().rjust(room)
        if end - start > room == len(title):
            ctypes.memmove(end - room, title, room)
