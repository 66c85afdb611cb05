"""Child processes that end with their parent, even if the parent is killed.

The parent holds a pipe to the child's standard input. The first line is the child's configuration,
so that no password shows in a process list. A second line, or the end of input, stops the child.
"""

import contextlib
import ctypes
import json
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from typing import Any

from aoi_testbed.launch.fork_server import ForkedProcess, ForkServer, start_child_entry

_GRACE_S = 10
_PR_SET_PDEATHSIG = 1


def signal_when_orphaned(number: signal.Signals) -> Callable[[], object] | None:
    """A `preexec_fn` that has Linux send this signal when the parent dies."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    return lambda: prctl(_PR_SET_PDEATHSIG, int(number))


class ChildProcess:
    def __init__(
        self,
        role: str,
        name: str,
        config: dict[str, Any],
        capture_output: bool = False,
        fork_server: ForkServer | None = None,
    ) -> None:
        """With `capture_output`, what the child prints becomes its `exit_reason`."""
        self.name = name
        self._capture_output = capture_output
        self._fork_server = fork_server
        self._title = [*dict.fromkeys([role, name])]
        self._config = json.dumps([self._title, config]).encode() + b"\n"
        self.start()

    def start(self) -> None:
        forked = self._fork_server.fork() if self._fork_server else None
        self._process: ForkedProcess | subprocess.Popen[bytes] = forked or start_child_entry(
            self._title,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if self._capture_output else None,
            bufsize=0,
            preexec_fn=signal_when_orphaned(signal.SIGCONT),  # so that a paused child can end too
        )
        self._write(self._config)

    def _write(self, line: bytes) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError, ValueError):
            while line:
                line = line[self._process.stdin.write(line) :]

    @property
    def exit_status(self) -> int | None:
        """None while it runs, and negative if a signal killed it."""
        return self._process.poll()

    def exit_reason(self) -> str:
        output = self._process.stdout
        text = output.read() if output and not output.closed else b""
        return text.decode(errors="replace").strip() or f"it ended with status {self.exit_status}"

    def ask_to_stop(self, reason: str) -> None:
        self.signal(signal.SIGCONT)
        self._write(reason.encode(errors="backslashreplace") + b"\n")

    def signal(self, number: signal.Signals) -> None:
        self._process.send_signal(number)

    def wait(self, seconds: float) -> None:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._process.wait(seconds)

    def kill(self, after_s: float = 0) -> None:
        self.wait(after_s)
        self.signal(signal.SIGKILL)
        self._process.wait()
        for pipe in filter(None, (self._process.stdin, self._process.stdout)):
            pipe.close()


def kill_all(children: Sequence[ChildProcess], after_s: float = 0) -> None:
    """Signal all before waiting for any. One by one, a thousand children would take long."""
    deadline = time.monotonic() + after_s
    for child in children:
        child.wait(max(deadline - time.monotonic(), 0))
        child.signal(signal.SIGKILL)
    for child in children:
        child.kill()


class ParentPipe:
    """The child's end of the pipe from its parent."""

    def __init__(self) -> None:
        # Unbuffered input: a thread blocked in a buffered read would hold a lock at exit.
        chunks = [os.read(0, 1 << 16)]
        while chunks[-1] and b"\n" not in chunks[-1]:
            chunks.append(os.read(0, 1 << 16))
        line, newline, self._unread = b"".join(chunks).partition(b"\n")
        if not newline:
            sys.exit("error: the launcher is gone")
        self.title: list[str]  # the role, then the name if it differs
        self.config: dict[str, Any]
        self.title, self.config = json.loads(line)
        self.is_orphaned = self.was_asked_to_stop = False

    def watch(self, on_stop: Callable[[str], object], orphan_s: float) -> None:
        """Call `on_stop(reason)` from another thread. If that does not end the process, end it.

        If the parent is gone, the call comes `orphan_s` later.
        """

        def wait() -> None:
            reason = (self._unread or os.read(0, 1000)).decode(errors="replace").partition("\n")[0]
            self.is_orphaned, self.was_asked_to_stop = not reason, bool(reason)
            if self.is_orphaned:
                time.sleep(orphan_s)
            with contextlib.suppress(RuntimeError):  # the event loop has already closed
                on_stop(reason or "the launcher is gone")
            time.sleep(_GRACE_S)
            os._exit(1)

        threading.Thread(target=wait, daemon=True).start()
