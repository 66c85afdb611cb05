"""Works inside the user's program, and leaves it as it was found."""

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator

from aoi_testbed.launch.host_limits import host_trouble
from shared.errors import TestbedError

_QUIETENED = {"source_agent": logging.WARNING, "distributed": logging.CRITICAL}
_LOCK = threading.Lock()
_borrowed = contextlib.ExitStack()
_calls = 0  # threads share what is borrowed, so the last to leave gives it back


def _borrow() -> None:
    _borrowed.enter_context(warnings.catch_warnings())  # libraries add filters as they load
    notes = logging.getLogger("aoi_testbed")
    if not notes.level:
        notes.setLevel(logging.INFO)
        _borrowed.callback(notes.setLevel, logging.NOTSET)
    if not notes.hasHandlers():
        notes.addHandler(handler := logging.StreamHandler())
        _borrowed.callback(notes.removeHandler, handler)
    for name, level in _QUIETENED.items():
        chatty = logging.getLogger(name)
        _borrowed.callback(chatty.setLevel, chatty.level)
        chatty.setLevel(level)


@contextlib.contextmanager
def as_guest() -> Iterator[None]:
    """Shows our notes meanwhile, and raises the host's refusals as our own errors."""
    global _calls
    with _LOCK:
        if not _calls:
            _borrow()
        _calls += 1
    try:
        yield
    except Exception as error:
        if isinstance(error, TestbedError) or not (trouble := host_trouble(error)):
            raise
        raise TestbedError(trouble) from error
    finally:
        with _LOCK:
            _calls -= 1
            if not _calls:
                _borrowed.close()
