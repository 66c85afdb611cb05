"""Sends the run's record to the monitor, in batches of slots.

Invariants:
- Batches are numbered without gaps, never change once sealed, and are kept until confirmed stored.
- At most `buffer_slots` slots are held, except just after an outage. Any more count as dropped.
- Replaying the write-ahead log seals the same batches.
"""

import logging
import math
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from typing import Any, NamedTuple

from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from shared.config.scenario import Scenario
from shared.protocol.records import NOT_MEASURED, Batch, Closing, Event
from shared.protocol.topics import Topics

log = logging.getLogger(__name__)

_BATCH_CELLS = 4096  # slots × sources
_BACKLOG_CELLS = 1024  # a backlog may have to share a slow link with the slots
_MANY_SOURCES = 256  # more sources than this share the memory that this many would take
_SEAL_EVERY_S = 0.5
_MOST_IN_FLIGHT = 8  # batches; far below what an MQTT server queues for a slow reader
_SPARE_EVENTS = 1000  # in a batch, beyond every source's coming and going

_FEWEST_BYTES = 2**14
_MOST_BYTES = 2**21
_PROMPT_S = 2.0
_SHORTEST_WAIT_S = 1.0
_LONGEST_WAIT_S = 8.0
_LONGEST_STEP_S = 0.5  # between two answers; a longer gap is silence


class SlotRecord(NamedTuple):
    states: str
    opened_us: int
    closed_us: int
    lateness_us: int
    channel: list[int]
    acquired: list[bool]
    success: list[bool]
    aoi: list[int]
    response_us: list[int]
    decision_us: list[int]


@dataclass
class _Sealed:
    slots: int
    payload: bytes
    sends: int = 0
    sent_at: float = -math.inf

    def send(self, now: float) -> bytes:
        self.sends, self.sent_at = self.sends + 1, now
        return self.payload


class _SendWindow:
    """How many bytes may be under way to the monitor, and when they count as lost.

    Heartbeats queue behind batches, so the window holds about what the link carries in two seconds.
    A silent monitor may be in the middle of a batch. Only one that keeps answering heartbeats
    without confirming anything has missed it.
    """

    def __init__(self) -> None:
        self.bytes = _FEWEST_BYTES
        self._wait_s = _SHORTEST_WAIT_S
        self._waited_s = 0.0
        self._answered_at = -math.inf

    def confirmed_in(self, seconds: float, size: int) -> None:
        """Call only for a batch sent once: after a resend, nobody knows which was answered."""
        wanted = self.bytes + size if seconds < _PROMPT_S else self.bytes // 2
        self.bytes = min(max(wanted, _FEWEST_BYTES), _MOST_BYTES)
        self._wait_s = min(max(2 * seconds, _SHORTEST_WAIT_S), _LONGEST_WAIT_S)

    def is_lost(self, is_stuck: bool, now: float) -> bool:
        """Call for each answer of the monitor, with whether it left the oldest batch waiting."""
        step_s, self._answered_at = min(now - self._answered_at, _LONGEST_STEP_S), now
        self._waited_s = self._waited_s + step_s if is_stuck else 0.0
        if self._waited_s < self._wait_s:
            return False
        self.bytes, self._waited_s = _FEWEST_BYTES, 0.0
        self._wait_s = min(2 * self._wait_s, _LONGEST_WAIT_S)
        return True


class BatchSender:
    def __init__(
        self,
        run: str,
        scenario: Scenario,
        topics: Topics,
        publish: Callable[[tuple[str, bytes]], None],
        wal: WriteAheadLog,
    ) -> None:
        self._log_change = wal.register(
            self._snapshot,
            batches=self._restore,
            batch=self._restore_batch,
            late=self.add_late,
            event=lambda event: self.add_event(Event(**event)),
            rejected=self.count_rejected,
            seal=self.seal,
            closing=self.close,
            confirmed=self._forget,
        )
        self.confirmed = 0
        self.dropped_slots = 0
        self._run = run
        self._buffer_slots = math.ceil(
            scenario.buffer_slots * min(1, _MANY_SOURCES / scenario.sources)
        )
        self._most_events = _SPARE_EVENTS + 2 * scenario.sources
        self._publish = publish
        self._topic = topics.record
        self._rejected: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self._sealed: deque[_Sealed] = deque()
        self._window = _SendWindow()
        self._held_slots = 0
        self._sent = self._sent_bytes = 0
        self._sealed_at = -math.inf
        self.is_closed = self.has_monitor = False
        self._begin_batch()

    def _begin_batch(self) -> None:
        self._first_slot = 0
        self._rows: list[SlotRecord] = []
        self._readings: list[tuple[int, int, Any]] = []
        self._late: list[tuple[int, int, int, int]] = []
        self._events: list[Event] = []

    def _snapshot(self) -> Iterator[Entry]:
        counts = (self.confirmed, self.dropped_slots, self.is_closed)
        yield ("batches", counts, self._first_slot, self._rows, self._readings)
        for sender, reasons in self._rejected.items():
            yield from (("rejected", sender, *each) for each in reasons.items())
        yield from (("late", *late) for late in self._late)
        yield from (("event", event) for event in self._events)
        yield from (("batch", batch.slots, batch.payload) for batch in self._sealed)

    def _restore(
        self, counts: list[Any], first_slot: int, rows: list[Any], read: list[Any]
    ) -> None:
        self.confirmed, self.dropped_slots, self.is_closed = counts
        self._first_slot = first_slot
        self._rows = [SlotRecord(*row) for row in rows]
        self._readings = [(slot, source, value) for slot, source, value in read]
        self._held_slots = len(rows)

    def _restore_batch(self, slots: int, payload: str) -> None:
        self._sealed.append(_Sealed(slots, payload.encode()))
        self._held_slots += slots

    @property
    def sealed_count(self) -> int:
        return self.confirmed + len(self._sealed)

    @property
    def is_full(self) -> bool:
        return self._held_slots >= self._buffer_slots

    @property
    def are_confirmed(self) -> bool:
        return not self._sealed

    def add_slot(
        self, slot: int, record: SlotRecord, readings: list[tuple[int, int, Any]], now: float
    ) -> None:
        """A full buffer drops the slot. Only real time gets that far: lock-step waits.

        A slot with no lateness is kept: it follows an outage, and the monitor has had no time yet.
        """
        if self.is_full and record.lateness_us != NOT_MEASURED:
            if not self.dropped_slots:
                log.warning(
                    "slot %d: the monitor is too far behind; the record will have a gap", slot
                )
            self.dropped_slots += 1
            return
        if not self._rows:
            self._first_slot = slot
        self._rows.append(record)
        self._readings += readings
        self._held_slots += 1
        cells = _BATCH_CELLS if len(self._sealed) < _MOST_IN_FLIGHT else _BACKLOG_CELLS
        if self.is_full or len(self._rows) * len(record.aoi) >= cells:
            self._seal(now)

    def add_late(self, slot: int, source: int, response_us: int, decision_us: int) -> None:
        if not self.is_full or len(self._late) < _BATCH_CELLS:
            self._late.append((slot, source, response_us, decision_us))
            self._log_change(("late", slot, source, response_us, decision_us))

    def add_event(self, event: Event) -> None:
        self._log_change(("event", event))
        if len(self._events) < self._most_events:
            self._events.append(event)
        elif len(self._events) == self._most_events:
            self._events.append(Event(slot=event.slot, at_s=event.at_s, kind="lost-events"))

    def count_rejected(self, sender: str, reason: str, count: int = 1) -> int:
        """Returns how many of the sender's messages have been refused for this reason."""
        self._rejected[sender][reason] += count
        self._log_change(("rejected", sender, reason))
        return self._rejected[sender][reason]

    def close(self, stopped: str | None, now: float) -> None:
        self._seal(now, Closing(stopped=stopped))
        self.is_closed = True
        self._log_change(("closing", stopped, now))

    def seal(self, now: float) -> None:
        """Send what there is, without waiting for more."""
        if not self.is_closed and (self._rows or self._events or self._late):
            self._seal(now)
            self._log_change(("seal", now))

    def _seal(self, now: float, closing: Closing | None = None) -> None:
        columns: dict[str, Any] = {
            name: [*map(itemgetter(index), self._rows)]
            for index, name in enumerate(SlotRecord._fields)
        }
        for name in ("channel", "acquired", "success", "aoi", "response_us", "decision_us"):
            columns[name] = [*chain.from_iterable(columns[name])]
        batch = Batch(
            run=self._run,
            number=self.sealed_count,
            first_slot=self._first_slot,
            readings=self._readings,
            late=self._late,
            events=self._events,
            rejected={sender: dict(counts) for sender, counts in self._rejected.items()},
            closing=closing,
            **columns,
        )
        self._sealed.append(_Sealed(len(self._rows), batch.encode()))
        self._sealed_at = now
        self._begin_batch()
        self._send_window(now)

    def _send_window(self, now: float) -> None:
        while self.has_monitor and self._sent < min(len(self._sealed), _MOST_IN_FLIGHT):
            batch = self._sealed[self._sent]
            if self._sent and self._sent_bytes + len(batch.payload) > self._window.bytes:
                return
            self._publish((self._topic, batch.send(now)))
            self._sent += 1
            self._sent_bytes += len(batch.payload)

    def _forget(self) -> _Sealed:
        batch = self._sealed.popleft()
        self._held_slots -= batch.slots
        self.confirmed += 1
        self._log_change(("confirmed",))
        return batch

    def confirm(self, batches: int, now: float) -> None:
        """The monitor holds this many. Hearing from it is also the moment to resend."""
        self.has_monitor = True
        is_stuck = self._sent > 0 and batches <= self.confirmed
        while self.confirmed < batches and self._sealed:
            batch = self._forget()
            if self._sent:
                self._sent -= 1
                self._sent_bytes -= len(batch.payload)
            if batch.sends == 1:
                self._window.confirmed_in(now - batch.sent_at, len(batch.payload))
        if self._window.is_lost(is_stuck, now):
            self._sent = self._sent_bytes = 0
        self._send_window(now)

    def tick(self, now: float) -> None:
        if now - self._sealed_at >= _SEAL_EVERY_S and len(self._sealed) < _MOST_IN_FLIGHT:
            self.seal(now)
