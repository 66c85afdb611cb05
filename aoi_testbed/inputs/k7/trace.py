"""Reads a trace file in one pass, however it was packed, encoded or saved.

`Trace` finds every link, but keeps only the rows of the senders that are wanted.
"""

import csv
import functools
import gzip
import io
import itertools
import json
import logging
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal, NamedTuple

from shared import limits
from shared.config import parsing
from shared.errors import InputError, printable
from shared.system.files import text_encoding

log = logging.getLogger(__name__)

# How numpy, pandas, R, databases and spreadsheets write "no value".
_NO_VALUE = re.compile(r"|[-–—?]+|[-+]?nan|<?n/?a>?|n\.a\.|null|none|\\n|#[a-z/0]+[!?]?", re.I)
_LISTED_CHARS = 500
_COLUMNS = ("datetime", "src", "dst", "channel", "pdr")
_LINES_ABOVE_TITLES = 50
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def _check_size(path: Path, size: int, lines: int) -> None:
    if size > limits.MAX_K7_BYTES or lines > limits.MAX_K7_LINES:
        raise InputError(
            f"{path} is over the limit of {limits.MAX_K7_BYTES // 10**6} MB unpacked or "
            f"{limits.MAX_K7_LINES:,} lines; keep only the rows of the sender you need"
        )


def _check_unpacked_size(path: Path, raw: io.BufferedIOBase) -> None:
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
            if file.peek(4)[:4] in _WORKBOOK_SIGNATURES:
                raise InputError(f"{path} is a workbook or a zip archive; save the trace as CSV")
            raw: Any = gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file
            if file.seekable():
                _check_unpacked_size(path, raw)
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


class _CsvFile:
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
                f"{','.join(_COLUMNS)} or only channel,pdr"
            )
        needed = _COLUMNS[1:] if self.columns & {"src", "dst"} else _COLUMNS[3:]
        for column in _COLUMNS:
            if column in needed and column not in self.columns:
                raise InputError(f"{path} has no column {column}")
            if self._titles.count(column) > 1:
                raise InputError(f"{path} has two columns named {column}")

    @property
    def columns(self) -> set[str]:
        return set(_COLUMNS).intersection(self._titles)

    def rows(self) -> Iterator[tuple[int, list[str]]]:
        """Each row's line number and its cells, in the order of _COLUMNS."""
        titles = self._titles
        indices = [titles.index(column) if column in titles else -1 for column in _COLUMNS]
        last, pdr = max(indices), indices[-1]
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
                yield number, [row[index] if index >= 0 else "" for index in indices]


class Row(NamedTuple):
    line: int
    when: str
    pdr: float


Kept = Literal["rows", "count", "nothing"]  # what is kept of a link
_COUNTED = Row(0, "", 0.0)  # stands for a row that only adds to its sender's rounds


@functools.lru_cache(4096)
def _node(text: str) -> str:
    """Tools that leave cells empty write node 44 as 44.0."""
    parts = (part.strip() for part in text.lower().split(":"))
    return ":".join(re.sub(r"^0*(\d+?)([.,]0+)?$", r"\1", part) for part in parts)


def link_name(text: str) -> str:
    return _node(re.sub(r"->|→", ":", text))


def link_order(name: str) -> list[str]:
    return [part.zfill(12) for part in name.split(":")]


@functools.lru_cache(4096)
def _channel(text: str) -> int | None:
    return None if _NO_VALUE.fullmatch(text) else parsing.whole_number(_node(text))


@functools.lru_cache(4096)
def _pdr(text: str) -> float | None:
    return None if _NO_VALUE.fullmatch(text) else parsing.probability(text)


class Trace:
    """A table without src and dst is one link, whose name and sender are empty."""

    def __init__(self, path: Path, kept: Callable[[str, str], Kept]) -> None:
        self.path = path
        self.has_zero = False
        self.senders: dict[str, str] = {}  # of each link that has a usable row
        self._rows: dict[tuple[str, int], dict[str, list[Row]]] = defaultdict(dict)
        self._skipped = Counter[tuple[str, str]]()  # by link and empty column
        self._errors: dict[str, str] = {}  # each link's first error, raised if it is used
        table = _CsvFile(path)
        self.columns = table.columns
        labels = self._read(table, kept)
        self.channels = table.channels or sorted(labels)
        if len(self.channels) > limits.MAX_CHANNELS:
            raise InputError(f"{path} has more than the limit of {limits.MAX_CHANNELS} channels")
        if not self.senders:
            raise InputError(next(iter(self._errors.values()), self._why_empty()))
        if not table.channels:
            listed = " ".join(map(str, self.channels))
            log.info("%s has no k7 header, so its channels are those in it: %s", path, listed)

    def _read(self, table: _CsvFile, kept: Callable[[str, str], Kept]) -> set[int]:
        has_links, allowed, labels = "src" in self.columns, set(table.channels), set()
        for number, (when, src, dst, channel, pdr) in table.rows():
            sender = _node(src)
            link = f"{sender}:{_node(dst)}" if has_links else ""
            try:
                ratio, label = _pdr(pdr), _channel(channel)
                self.has_zero |= ratio == 0
                if has_links and (_NO_VALUE.fullmatch(src) or _NO_VALUE.fullmatch(dst)):
                    self._skipped["", "link"] += 1
                    continue
                if label is None or ratio is None:
                    self._skipped[link, "channel" if label is None else "pdr"] += 1
                    continue
                if allowed and label not in allowed:
                    raise ValueError(f"channel {label} is not among the header's channels")
            except ValueError as error:
                self._errors.setdefault(link, f"{self.path}, line {number}: {error}")
                continue
            self.senders[link] = sender
            labels.add(label)
            if (keeping := kept(sender, link) if has_links else "rows") != "nothing":
                row = Row(number, when, ratio) if keeping == "rows" else _COUNTED
                self._rows[sender, label].setdefault(link, []).append(row)
        return labels

    def _why_empty(self) -> str:
        lacking = {column for _, column in self._skipped}
        if not lacking:
            return f"{self.path} has no rows"
        what = lacking.pop() if len(lacking) == 1 else "link, a channel and a pdr"
        return f"{self.path}: no row has a {what}, so it gives no channel's mu"

    def heard(self, sender: str, channel: int) -> dict[str, list[Row]]:
        """The rows of each of the sender's links on a channel."""
        return self._rows.get((sender, channel), {})

    def check(self, link: str) -> None:
        """Refuse a link that cannot be used, and log how many of its rows were skipped."""
        if link in self._errors and (link or "src" not in self.columns):
            raise InputError(self._errors[link])
        if link not in self.senders:
            raise InputError(self._no_such_link(link))
        for column in ("channel", "pdr"):
            if count := self._skipped[link, column]:
                whose = f" of link {printable(link)}" if link else ""
                log.info("%s: skipped %d rows%s without a %s", self.path, count, whose, column)

    def _no_such_link(self, link: str) -> str:
        if "src" not in self.columns:
            return f"{self.path} has no columns src and dst; leave out --link"
        problem = f"has no link {printable(link)}" if link else "needs --link SRC:DST"
        if self._skipped[link, "channel"] or self._skipped[link, "pdr"]:
            problem = f"has no row of link {printable(link)} with both a channel and a pdr"
        usable = [name for name in self.senders if name not in self._errors]
        sender = link.rpartition(":")[0] or link
        own = [name for name in usable if self.senders[name] == sender]
        links = sorted(own or usable, key=link_order)
        listed = " ".join(map(printable, links[:_LISTED_CHARS]))
        if len(listed) > _LISTED_CHARS:
            listed = listed[:_LISTED_CHARS].rpartition(" ")[0] + " ..."
            listed += "" if own else " (--link SRC lists one sender's)"
        origin = f" from {printable(sender)}" if own else ""
        return f"{self.path} {problem}; its {len(links)} links{origin} are: {listed or 'none'}"
