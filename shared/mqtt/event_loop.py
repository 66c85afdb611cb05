"""The event loop of a role's process, and timers that wake it at a moment of `time.monotonic()`.

A loop's own clock and timers count whole milliseconds, which is too coarse for a slot's deadline.
"""

import asyncio
import contextlib
import ctypes
import math
import os
import sys
import time
from collections.abc import Callable, Coroutine
from typing import Any, TypeVar

_Result = TypeVar("_Result")

_LONGEST_S = 3600.0


def run(main: Coroutine[Any, Any, _Result]) -> _Result:
    """Like `asyncio.run`, on uvloop if it is installed. The process's loop policy is not set."""
    try:
        from uvloop import new_event_loop
    except ImportError:
        return asyncio.run(main)
    with asyncio.Runner(loop_factory=new_event_loop) as runner:
        return runner.run(main)


class Timer:
    """On the loop's own timers, which every system has. It may fire early."""

    lead_s = 0.0015  # how late it usually fires at most

    def __init__(self, callback: Callable[[], None]) -> None:
        self._callback = callback
        self._loop = asyncio.get_running_loop()
        self._handle: asyncio.Handle | None = None

    def set(self, moment: float) -> None:
        """Replaces the moment set before. One that has passed fires after the next reads."""
        self._cancel()
        wait_s = min(moment - time.monotonic(), _LONGEST_S)
        if wait_s > 0:
            self._wait(wait_s)
        else:
            self._handle = self._loop.call_soon(self._callback)

    def _wait(self, seconds: float) -> None:
        # uvloop would round a short wait down to none, again and again.
        self._handle = self._loop.call_later(math.ceil(seconds * 1000) / 1000, self._callback)

    def _cancel(self) -> None:
        if self._handle:
            self._handle.cancel()
            self._handle = None

    def close(self) -> None:
        self._cancel()


class _LinuxTimer(Timer):
    """On a timerfd, which Python itself offers only from 3.13."""

    lead_s = 0.0002

    def __init__(self, callback: Callable[[], None]) -> None:
        super().__init__(callback)
        libc = ctypes.CDLL(None)
        self._set_time = libc.timerfd_settime
        self._times = (ctypes.c_long * 4)()  # an interval and a wait, in seconds and nanoseconds
        self._file = libc.timerfd_create(time.CLOCK_MONOTONIC, os.O_NONBLOCK | os.O_CLOEXEC)
        if self._file < 0:
            raise OSError("no timerfd")
        self._loop.add_reader(self._file, self._on_expiry)

    def _wait(self, seconds: float) -> None:
        self._times[2], self._times[3] = divmod(math.ceil(seconds * 1e9), 10**9)
        if self._set_time(self._file, 0, self._times, None):
            super()._wait(seconds)

    def _on_expiry(self) -> None:
        try:
            os.read(self._file, 8)
        except BlockingIOError:  # it was set anew in this very turn of the loop
            return
        self._callback()

    def close(self) -> None:
        super().close()
        self._loop.remove_reader(self._file)
        os.close(self._file)


def most_precise_timer(callback: Callable[[], None]) -> Timer:
    if sys.platform == "linux":
        with contextlib.suppress(OSError, AttributeError):
            return _LinuxTimer(callback)
    return Timer(callback)
