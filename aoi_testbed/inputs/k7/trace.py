"""One pass over a trace: which links it has, and the rows of the senders that are wanted."""

import functools
import logging
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from aoi_testbed.inputs.k7.text import Table
from shared import limits
from shared.config import parsing
from shared.errors import InputError, printable

log = logging.getLogger(__name__)

# How numpy, pandas, R, databases and spreadsheets write "no value".
_NO_VALUE = re.compile(r"|[-–—?]+|[-+]?nan|<?n/?a>?|n\.a\.|null|none|\\n|#[a-z/0]+[!?]?", re.I)
_LISTED_CHARS = 500


class Row(NamedTuple):
    line: int
    when: str
    pdr: float


Kept = Literal["rows", "count", "nothing"]  # of a link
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
        self._faults: dict[str, str] = {}  # a link's first, which matters only if it is used
        table = Table(path)
        self.columns = table.columns
        labels = self._read(table, kept)
        self.channels = table.channels or sorted(labels)
        if len(self.channels) > limits.MAX_CHANNELS:
            raise InputError(f"{path} has more than the limit of {limits.MAX_CHANNELS} channels")
        if not self.senders:
            raise InputError(next(iter(self._faults.values()), self._why_empty()))
        if not table.channels:
            listed = " ".join(map(str, self.channels))
            log.info("%s has no k7 header, so its channels are those in it: %s", path, listed)

    def _read(self, table: Table, kept: Callable[[str, str], Kept]) -> set[int]:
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
                self._faults.setdefault(link, f"{self.path}, line {number}: {error}")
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
        """Refuse a link that cannot be used, and count aloud the rows that it has to do without."""
        if link in self._faults and (link or "src" not in self.columns):
            raise InputError(self._faults[link])
        if link not in self.senders:
            raise InputError(self._offer_links(link))
        for column in ("channel", "pdr"):
            if count := self._skipped[link, column]:
                whose = f" of link {printable(link)}" if link else ""
                log.info("%s: skipped %d rows%s without a %s", self.path, count, whose, column)

    def _offer_links(self, link: str) -> str:
        if "src" not in self.columns:
            return f"{self.path} has no columns src and dst; leave out --link"
        problem = f"has no link {printable(link)}" if link else "needs --link SRC:DST"
        if self._skipped[link, "channel"] or self._skipped[link, "pdr"]:
            problem = f"has no row of link {printable(link)} with both a channel and a pdr"
        usable = [name for name in self.senders if name not in self._faults]
        sender = link.rpartition(":")[0] or link
        own = [name for name in usable if self.senders[name] == sender]
        links = sorted(own or usable, key=link_order)
        listed = " ".join(map(printable, links[:_LISTED_CHARS]))
        if len(listed) > _LISTED_CHARS:
            listed = listed[:_LISTED_CHARS].rpartition(" ")[0] + " ..."
            listed += "" if own else " (--link SRC lists one sender's)"
        origin = f" from {printable(sender)}" if own else ""
        return f"{self.path} {problem}; its {len(links)} links{origin} are: {listed or 'none'}"
