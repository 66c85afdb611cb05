"""The log from which a killed channel broker recovers. The caller says where it is stored.

Each part appends its changes as entries, and reads the same entries back. A *segment* begins with a
snapshot of every part's state, and goes on with the changes since.

Invariants:
- The entries of one turn of the core are committed together, and before its messages leave.
- A segment is replaced once it has outgrown its snapshot, so neither its size nor the time to
  replay it depends on how long the run has been.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Protocol

from pydantic_core import from_json, to_json

FORMAT = 5  # raise it with any change to an entry
_SEGMENT_BYTES = 2**19

Entry = tuple[Any, ...]  # its kind, then the arguments of that kind's reader
AppendEntry = Callable[[Entry], None]
Snapshot = Callable[[], Iterable[Entry]]


class LogStorage(Protocol):
    """A kill in the middle of either call must leave what was there before it."""

    def begin(self, record: bytes) -> None:
        """Replace the segment."""

    def append(self, record: bytes) -> None: ...


class WriteAheadLog:
    def __init__(self, storage: LogStorage | None = None, records: Sequence[bytes] = ()) -> None:
        """`records` is the segment that an earlier start left. Without `storage`, none is kept."""
        self._storage = storage
        self._turns = [from_json(record) for record in records]
        self.run: str | None = self._turns[0][2] if records else None
        self.written_at: float = self._turns[-1][0] if records else -math.inf  # by that start
        self._pending: list[Entry] = []
        self.append: AppendEntry = (deque(maxlen=0) if storage is None else self._pending).append
        self._readers: dict[str, Callable[..., object]] = {}
        self._snapshots: list[Snapshot] = []
        self._room = 0

    def register(self, snapshot: Snapshot, **readers: Callable[..., object]) -> AppendEntry:
        """`snapshot` gives a part's state, and each reader takes the entries of its kind."""
        self._snapshots.append(snapshot)
        self._readers |= readers
        return self.append

    def replay(self) -> None:
        for _, entries, *_ in self._turns:
            for kind, *fields in entries:
                self._readers[kind](*fields)
        self._turns = []
        self.discard()

    def discard(self) -> None:
        """Drop the pending entries. Nothing is lost, since the next commit takes a snapshot."""
        self._pending.clear()
        self._room = 0

    def commit(self, run: str, now: float) -> None:
        if not self._pending or self._storage is None:
            return
        if self._room > 0:
            record = to_json((now, self._pending))
            self._storage.append(record)
            self._room -= len(record)
        else:
            record = to_json((now, [entry for part in self._snapshots for entry in part()], run))
            self._storage.begin(record)
            self._room = max(_SEGMENT_BYTES, len(record))
        self._pending.clear()
