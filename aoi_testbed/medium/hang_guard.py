"""Gives up on a call that takes too long.

In the main thread the call is made directly, and a signal interrupts it, so a quick call costs
almost nothing. No signal can interrupt another thread, so from there the call goes to a helper
thread, which can be left behind.

Time is counted in short waits. So a process that was suspended, as by Ctrl-Z, has not hung.
"""

import contextlib
import ctypes
import math
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

_SIGNAL = signal.SIGURG  # programs seldom use it, and one that arrives late is ignored
_WAITS = 10  # to a limit
_LONGEST_WAIT_S = 0.1

_watching: set["HangGuard"] = set()
_earlier_handler: Any = signal.SIG_DFL


class Hung(BaseException):
    """It is no Exception, so that the interrupted code does not catch it by accident."""

    def __init__(self, frame: FrameType | None = None) -> None:
        self.stack = traceback.extract_stack(frame) if frame else traceback.StackSummary()


def _on_signal(_number: int, frame: FrameType | None) -> None:
    if any(guard.is_overdue for guard in tuple(_watching)):
        raise Hung(frame)


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


class _HelperThread(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.calls: queue.SimpleQueue[Callable[[], Any] | None] = queue.SimpleQueue()
        self.answers: queue.SimpleQueue[tuple[Any, BaseException | None]] = queue.SimpleQueue()
        self.start()

    def run(self) -> None:
        with contextlib.suppress(Hung):
            while call := self.calls.get():
                try:
                    self.answers.put((call(), None))
                except BaseException as error:
                    self.answers.put((None, error))

    def abandon(self) -> Hung:
        """Ends an endless loop in Python. A blocked call ends the thread once it returns."""
        hung = Hung(sys._current_frames().get(self.ident or 0))
        self.calls.put(None)
        thread = ctypes.c_ulong(self.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(Hung))
        return hung


class HangGuard:
    def __init__(self, shortest_limit_s: float) -> None:
        self._wait_s = min(shortest_limit_s / _WAITS, _LONGEST_WAIT_S)
        self._calls = self._overdue_call = 0
        self._limit_s = math.inf  # of the direct call that is under way
        self._closed = threading.Event()
        self._helper: _HelperThread | None = None

    @property
    def is_overdue(self) -> bool:
        return self._overdue_call == self._calls and self._limit_s < math.inf

    def call(self, function: Callable[[], Any], limit_s: float) -> Any:
        """Raises Hung after `limit_s`."""
        if limit_s == math.inf:
            return function()
        if not _in_main_thread():
            return self._call_in_helper(function, limit_s)
        if self not in _watching:
            self._start_watching()
        self._calls += 1
        try:
            try:
                self._limit_s = limit_s
                result = function()
            finally:
                self._limit_s = math.inf
        except Hung:
            self._limit_s = math.inf  # the signal may have come just before the same line above
            raise
        if self._overdue_call == self._calls:  # it caught the interruption, so its answer is void
            raise Hung
        return result

    def _start_watching(self) -> None:
        global _earlier_handler
        if (handler := signal.signal(_SIGNAL, _on_signal)) is not _on_signal:
            _earlier_handler = handler or signal.SIG_DFL
        _watching.add(self)
        threading.Thread(target=self._watch, args=[threading.get_ident()], daemon=True).start()

    def _watch(self, main_thread: int) -> None:
        seen, waited_s = 0, 0.0
        while not self._closed.wait(self._wait_s):
            call, limit_s = self._calls, self._limit_s
            waited_s = waited_s + self._wait_s if call == seen and limit_s < math.inf else 0.0
            seen = call
            if waited_s >= limit_s:  # again after each wait, in case the call catches everything
                self._overdue_call = call
                signal.pthread_kill(main_thread, _SIGNAL)

    def _call_in_helper(self, function: Callable[[], Any], limit_s: float) -> Any:
        helper = self._helper = self._helper or _HelperThread()
        helper.calls.put(function)
        for _ in range(math.ceil(limit_s / self._wait_s)):
            try:
                result, error = helper.answers.get(timeout=self._wait_s)
            except queue.Empty:
                continue
            if error:
                raise error
            return result
        self._helper = None
        raise helper.abandon()

    def close(self) -> None:
        self._closed.set()
        if self._helper:
            self._helper.calls.put(None)
        _watching.discard(self)
        if not _watching and _in_main_thread() and signal.getsignal(_SIGNAL) is _on_signal:
            signal.signal(_SIGNAL, _earlier_handler)
