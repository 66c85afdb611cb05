"""Standard streams that never fail, so that no result depends on where the output goes."""

import codecs
import errno
import functools
import io
import logging
import os
import select
import sys
from typing import Any, TextIO

log = logging.getLogger(__name__)

_IN_ASCII = {"±": "+/-", "×": "x", "μ": "mu", "µ": "u", "−": "-", "–": "-", "…": "...", "’": "'"}
_MIN_COLUMNS = 40  # in fewer, the progress bar loses its numbers


def _replace_character(error: UnicodeError, raw_names: bool) -> tuple[str | bytes, int]:
    """Stands in for a character that the stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    char, after = error.object[error.start], error.start + 1
    if "\udc80" <= char <= "\udcff":  # a byte of a file name that is in another encoding
        byte = os.fsencode(char)
        fits = raw_names and not error.encoding.startswith(("utf-16", "utf-32"))
        return (byte if fits else f"\\x{byte.hex()}"), after
    return _IN_ASCII.get(char) or char.encode("ascii", "backslashreplace").decode(), after


class _NeverFailingFile(io.FileIO):
    """Drops what cannot be written."""

    has_failed = False

    def write(self, data: Any) -> int:
        try:
            while (written := super().write(data)) is None:  # left non-blocking, and full
                select.select([], [self], [])
        except OSError as error:
            # A closed pipe is normal, as with `| head`. Anything else gets one warning.
            if self.fileno() == 1 and error.errno != errno.EPIPE and not self.has_failed:
                log.warning("warning: cannot write to standard output: %s", error.strerror)
            self.has_failed = True
            return len(data)
        return written


def _protected(descriptor: int, original: TextIO | None) -> TextIO:
    handler = f"aoi-testbed-{descriptor}"
    # A script may take a folder's name from standard output, so there it keeps its bytes.
    codecs.register_error(handler, functools.partial(_replace_character, raw_names=descriptor == 1))
    return io.TextIOWrapper(
        io.BufferedWriter(_NeverFailingFile(descriptor, "w", closefd=False)),
        encoding=original.encoding if original else "utf-8",
        errors=handler,
        line_buffering=True,
    )


def protect_streams() -> None:
    for descriptor in range(3):
        try:
            os.fstat(descriptor)
        except OSError:  # closed: the next file or socket would get its number, and our output
            os.set_inheritable(os.open(os.devnull, os.O_RDWR), True)
    if sys.stdout is sys.__stdout__:
        sys.stdout = _protected(1, sys.stdout)
    if sys.stderr is sys.__stderr__:
        sys.stderr = _protected(2, sys.stderr)
    if (columns := os.environ.get("COLUMNS", "")).isdecimal() and int(columns) < _MIN_COLUMNS:
        os.environ["COLUMNS"] = str(_MIN_COLUMNS)


def can_redraw() -> bool:
    """Whether standard error is a terminal on which a line can be wiped."""
    return sys.stderr.isatty() and os.environ.get("TERM", "").lower() not in ("dumb", "unknown")
