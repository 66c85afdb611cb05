"""The signals that ask a process to stop, and catching them while it cleans up."""

import contextlib
import signal
import threading
from collections.abc import Callable, Iterator, Sequence

from shared.errors import TestbedError


def stop_signals() -> list[signal.Signals]:
    under_nohup = signal.getsignal(signal.SIGHUP) == signal.SIG_IGN
    return [signal.SIGINT, signal.SIGTERM, *([] if under_nohup else [signal.SIGHUP])]


def describe_signal(number: int) -> tuple[str, bool]:
    """The reason to record, and whether it was Ctrl-C."""
    interrupted = number == signal.SIGINT
    return f"stopped by {'Ctrl-C' if interrupted else signal.Signals(number).name}", interrupted


_deferred: list[int] = []  # each SIGTERM or SIGHUP that the program has yet to get


@contextlib.contextmanager
def handling(numbers: Sequence[int], handler: Callable[[int, object], object]) -> Iterator[None]:
    """The program gets its own handlers back afterwards. Outside the main thread it keeps them."""
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) is not None:  # one set from C cannot be put back
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def noting_stop_signals(second_raises: bool = False) -> Iterator[list[int]]:
    """Yield a list that collects stop signals. Outside the main thread, none is caught."""
    signals: list[int] = []

    def on_signal(number: int, _frame: object) -> None:
        if number != signal.SIGINT:
            _deferred.append(number)
        if signals and second_raises:
            raise KeyboardInterrupt
        signals.append(number)

    with handling(stop_signals(), on_signal):
        yield signals


@contextlib.contextmanager
def deferring_termination() -> Iterator[None]:
    """SIGTERM or SIGHUP ends the block as Ctrl-C does, and then takes its usual effect."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return

    def on_signal(number: int, _frame: object) -> None:
        _deferred.append(number)
        if len(_deferred) == 1:  # a repeat must not cut the cleaning up short
            raise KeyboardInterrupt

    caught = [n for n in (signal.SIGTERM, signal.SIGHUP) if signal.getsignal(n) != signal.SIG_IGN]
    _deferred.clear()
    try:
        with handling(caught, on_signal):
            yield
    except KeyboardInterrupt:
        if not _deferred:
            raise
        # The program sees this only if it has a handler, and that handler returns.
        raise TestbedError(describe_signal(_deferred[0])[0]) from None
    finally:
        for number in dict.fromkeys(_deferred):
            signal.raise_signal(number)
