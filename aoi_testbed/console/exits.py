"""Sets up a process's logging, and turns its errors into one line and an exit status."""

import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Callable
from typing import NoReturn

from aoi_testbed.console.streams import can_redraw, protect_streams
from aoi_testbed.launch.host_limits import host_trouble, raise_limits, shortage
from shared.errors import FAILED, INTERRUPTED, TestbedError
from shared.system.signals import stop_signals

_OUR_PACKAGES = ("source_agent", "channel_broker", "monitor", "shared", "aoi_testbed")


def _without_host_traceback(record: logging.LogRecord) -> bool:
    """Libraries log the errors of their callbacks."""
    if record.exc_info and (trouble := host_trouble(record.exc_info[1])):
        record.msg, record.args, record.exc_info = f"warning: {trouble}", None, None
    return True


def _on_thread_error(failure: threading.ExceptHookArgs) -> None:
    if trouble := shortage(failure.exc_value):
        logging.error("error: %s", trouble)
        os._exit(FAILED)  # whatever waits for that thread would wait for ever
    threading.__excepthook__(failure)


def _start_logging() -> None:
    handler = logging.StreamHandler()
    handler.addFilter(_without_host_traceback)
    # Several processes share the terminal with a progress bar: a message first wipes its line.
    wipe = "\r\x1b[K" if can_redraw() else ""
    logging.basicConfig(format=f"{wipe}%(message)s", level=logging.WARNING, handlers=[handler])
    for package in _OUR_PACKAGES:
        logging.getLogger(package).setLevel(logging.INFO)


def interrupt_on_sigterm() -> None:
    """Treat SIGTERM as Ctrl-C, for a command that must save its work first."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)


def fail_on_termination() -> None:
    """Exit with status 1 on SIGTERM or SIGHUP, for a command whose summary names the signal."""
    for number in set(stop_signals()) - {signal.SIGINT}:
        signal.signal(number, lambda *_: sys.exit(FAILED))


def exit_with(work: Callable[[], int]) -> NoReturn:
    raise_limits()
    protect_streams()
    _start_logging()
    threading.excepthook = _on_thread_error
    try:
        status = work()
    except TestbedError as error:
        # A stray argument is quoted in its error, and may be an address with a password.
        logging.error("error: %s", re.sub(r"(mqtts?:/+)\S*@", r"\1...@", str(error)))
        status = error.exit_status
    except KeyboardInterrupt:
        status = INTERRUPTED
    except Exception as error:
        if not (trouble := host_trouble(error)):
            raise
        logging.error("error: %s", trouble)
        sys.unraisablehook = lambda _: None  # what was left half built fails again as it is freed
        status = FAILED
    sys.exit(status)
