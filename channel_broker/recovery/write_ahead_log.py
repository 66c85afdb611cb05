"""What the channel broker notes, so that it can come back. The caller says where notes are kept.

Each part jots down its changes as entries, and reads the same entries back. A *page* begins with
entries that give every part's whole state, and goes on with the changes since.

Invariants:
- The entries of one turn of the core are kept together, and before its messages leave.
- A page is replaced once it has outgrown its beginning, so neither its size nor the time to read it
  depends on how long the run has been.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from pydantic_core import from_json, to_json

FORMAT = 3  # raise it with any change to an entry
_PAGE_BYTES = 2**19

Entry = tuple[Any, ...]  # its kind, then what that kind's reader takes
AppendEntry = Callable[[Entry], None]


class LogStorage(Protocol):
    """A kill in the middle of either call must leave what was there before it."""

    def begin(self, record: bytes) -> None:
        """Replace the page."""

    def append(self, record: bytes) -> None: ...


class WriteAheadLog:
    def __init__(self, pages: LogStorage | None = None, records: Sequence[bytes] = ()) -> None:
        """`records` is the page that an earlier start left. Without `pages`, nothing is noted."""
        self.is_kept = pages is not None
        self._pages = pages
        self._turns = [from_json(record) for record in records]
        self.run: str | None = self._turns[0][2] if records else None
        self.noted_at: float = self._turns[-1][0] if records else -math.inf
        self._news: list[Entry] = []
        self._readers: dict[str, Callable[..., object]] = {}
        self._wholes: list[Callable[[], Iterable[Entry]]] = []
        self._room = 0

    def enrol(
        self, whole: Callable[[], Iterable[Entry]], **readers: Callable[..., object]
    ) -> AppendEntry:
        """`whole` gives the part's state, and each reader takes the entries of its kind."""
        self._wholes.append(whole)
        self._readers |= readers
        return self._news.append if self.is_kept else deque[Entry](maxlen=0).append

    def read_back(self) -> None:
        for _, entries, *_ in self._turns:
            for kind, *fields in entries:
                self._readers[kind](*fields)
        self._turns = []
        self.skip()

    def skip(self) -> None:
        """Keep nothing now. The next `keep` begins a page, which makes up for it."""
        self._news.clear()
        self._room = 0

    def keep(self, run: str, now: float) -> None:
        if not self._news or self._pages is None:
            return
        if self._room > 0:
            record = to_json((now, self._news))
            self._pages.append(record)
            self._room -= len(record)
        else:
            record = to_json((now, [entry for whole in self._wholes for entry in whole()], run))
            self._pages.begin(record)
            self._room = max(_PAGE_BYTES, len(record))
        self._news.clear()
