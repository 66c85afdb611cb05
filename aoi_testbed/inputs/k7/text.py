"""A trace file as lines and cells, however it was packed, encoded or saved."""

import csv
import gzip
import io
import itertools
import json
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from shared import limits
from shared.config import parsing
from shared.errors import InputError
from shared.system.files import text_encoding

COLUMNS = ("datetime", "src", "dst", "channel", "pdr")

_LINES_ABOVE_TITLES = 50
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _check_size(path: Path, size: int, lines: int) -> None:
    if size > limits.MAX_K7_BYTES or lines > limits.MAX_K7_LINES:
        raise InputError(
            f"{path} is over the limit of {limits.MAX_K7_BYTES // 10**6} MB unpacked or "
            f"{limits.MAX_K7_LINES:,} lines; keep only the rows of the sender you need"
        )


def _measure(path: Path, raw: io.BufferedIOBase) -> None:
    """Unpacking is a hundred times quicker than parsing, so an oversized file is refused first."""
    size = lines = 0
    while chunk := raw.read(1 << 20):
        size += len(chunk)
        lines += chunk.count(b"\n") or chunk.count(b"\r")
        _check_size(path, size, lines)
    raw.seek(0)


def _lines(path: Path) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, each with its number."""
    try:
        with path.open("rb") as file:
            if file.peek(4)[:4] in _WORKBOOK_MARKS:
                raise InputError(f"{path} is a workbook or a zip archive; save the trace as CSV")
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            if file.seekable():
                _measure(path, raw)
            text = io.TextIOWrapper(raw, text_encoding(raw.peek(4)[:4]), errors="replace")
            size = number = 0
            while line := text.readline(limits.MAX_K7_LINE_CHARS):
                size, number = size + len(line), number + 1
                _check_size(path, size, number)  # a pipe cannot be measured beforehand
                if len(line) == limits.MAX_K7_LINE_CHARS:
                    raise InputError(f"{path} has a line of over {len(line):,} characters")
                if (line := line.strip("\n\ufeff\x1a\0")).strip():
                    yield number, line
    except (OSError, EOFError, UnicodeError, zlib.error) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"cannot read {path}: {cause}") from None


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    if len(cells) == 1 and delimiter in cells[0]:  # a spreadsheet kept the whole line in one cell
        cells = next(csv.reader(cells, delimiter=delimiter))
    return [cell.strip() for cell in cells]


def _is_header(line: str) -> bool:
    return line.lstrip("\"' \t,;").startswith("{")


def _header_channels(path: Path, line: str) -> list[int]:
    try:
        try:
            entries = json.loads(line)["channels"]
        except (ValueError, KeyError):
            # A spreadsheet cuts the JSON into cells and quotes them, which leaves the list legible.
            found = re.search(r"\bchannels\W{0,9}?:\s*\[([^\]]*)\]", line, re.IGNORECASE)
            entries = re.findall(r"[^\s,;|\"']+", found[1]) if found else []
        channels = [parsing.whole_number(entry) for entry in entries]
    except (ValueError, TypeError, RecursionError):
        channels = []
    if not channels or len(set(channels)) < len(channels):
        raise InputError(
            f'{path} is not a k7 trace: its first line must be JSON with distinct "channels"'
        )
    return channels


class Table:
    """`channels` is the header's list, and empty for a plain CSV file, which has no header."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._lines = _lines(path)
        self.channels: list[int] = []
        for _, line in itertools.islice(self._lines, _LINES_ABOVE_TITLES):
            self._delimiter = max(",;\t|", key=line.count)
            self._titles = [name.lower() for name in _cells(line, self._delimiter)]
            if _is_header(line):
                self.channels = _header_channels(path, line)
            elif len(self.columns) > 1:
                break
        else:
            raise InputError(
                f"{path} is not a k7 trace: no line at its top names the columns, "
                f"{','.join(COLUMNS)} or only channel,pdr"
            )
        needed = COLUMNS[1:] if self.columns & {"src", "dst"} else COLUMNS[3:]
        for column in COLUMNS:
            if column in needed and column not in self.columns:
                raise InputError(f"{path} has no column {column}")
            if self._titles.count(column) > 1:
                raise InputError(f"{path} has two columns named {column}")

    @property
    def columns(self) -> set[str]:
        return set(COLUMNS).intersection(self._titles)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and its cells, in the order of COLUMNS."""
        titles = self._titles
        places = [titles.index(column) if column in titles else -1 for column in COLUMNS]
        last, pdr = max(places), places[-1]
        for number, line in self._lines:
            row = _cells(line, self._delimiter)
            if not any(row) or (row[0].startswith(("#", "```")) and len(row) <= last):
                continue
            if "{" in line and _is_header(line):  # traces joined end to end
                if _header_channels(self._path, line) == self.channels:
                    continue
                raise InputError(f"{self._path}, line {number}: a header with other channels")
            if len(row) <= last or any(row[len(titles) :]):
                raise InputError(
                    f"{self._path}, line {number}: {len(row)} cells for {len(titles)} columns"
                )
            if row[pdr].lower() != "pdr":
                yield number, [row[place] if place >= 0 else "" for place in places]
