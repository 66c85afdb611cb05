"""Delays, loses, duplicates or cuts off the messages between a source and the channel broker."""

import hashlib
import heapq
import itertools
import math
import struct
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from shared import limits
from shared.config.scenario import Impairment, Scenario
from shared.model.seeds import digest

_REMEMBERED_MESSAGES = 64
_MOST_IN_FLIGHT = 200_000
_DRAWS = struct.Struct("<4I")
_NORMAL = NormalDist()


class _Link:
    """One direction of one source's link.

    What happens to a message depends on the seed, its slot or type, and which copy it is. With
    one stream of draws, the number of heartbeats, which timing decides, would shift all the rest.

    In real time every copy of a slot's message takes as long as the first. Otherwise the quickest
    heartbeat of a long slot would count, and delays would not have the distribution asked for.
    """

    def __init__(self, impairment: Impairment, way: str, key: bytes, is_real_time: bool) -> None:
        self._impairment = impairment
        self._is_real_time = is_real_time
        self._hash = hashlib.blake2s(key=key, digest_size=_DRAWS.size)
        self._copies_by_slot: dict[int | str, int] = {}  # of the latest few
        self._copies_by_type: dict[int | str, int] = {}
        # A measured time is a round trip's, so one direction gets all of it. Two halves drawn
        # separately would add up to a narrower distribution, with too few late answers.
        has_measured = way == "up" or impairment.direction == "down"
        self._measured_ms = impairment.measured_ms if has_measured else ()

    def _draws(self, name: str) -> tuple[int, ...]:
        """Four numbers below 2³²."""
        (keyed := self._hash.copy()).update(name.encode())
        return _DRAWS.unpack(keyed.digest())

    def _tail_ms(self, name: str) -> float:
        link, draw = self._impairment, self._draws(name)[0]
        tail_ms = link.tail_ms * math.exp(link.tail_sigma * _NORMAL.inv_cdf((draw + 0.5) / 2**32))
        # To the microsecond, since the last digits of exp and log differ between hosts.
        return min(round(tail_ms, 3), limits.MAX_DELAY_MS)

    def _count_copy(self, label: int | str) -> int:
        copies = self._copies_by_type if isinstance(label, str) else self._copies_by_slot
        copy = copies[label] = copies.pop(label, 0) + 1
        if len(copies) > _REMEMBERED_MESSAGES:
            del copies[next(iter(copies))]
        return copy

    def delays(self, label: int | str) -> list[float]:
        """Seconds until each copy arrives: none if it is lost, two if it is duplicated."""
        link, copy = self._impairment, self._count_copy(label)
        lose, repeat, *jitters = self._draws(name := f"{label}/{copy}")
        if lose / 2**32 < link.loss:
            return []
        if copy > 1 and self._is_real_time and not isinstance(label, str):
            jitters = [*self._draws(name := f"{label}/1")[2:]]
        measured_ms = 0.0
        if times := self._measured_ms:  # the device's own time, the same for a duplicate
            measured_ms = times[self._draws(f"{name}/further/0")[1] * len(times) >> 32]
        found: list[float] = []
        for jitter in jitters if repeat / 2**32 < link.duplication else jitters[:1]:
            tail_ms = link.tail_ms and self._tail_ms(f"{name}/further/{len(found)}")
            delay_ms = link.delay_ms + jitter / 2**32 * link.jitter_ms + (tail_ms + measured_ms)
            found.append(delay_ms / 1000)
        return found


class LinkEmulator:
    def __init__(self, scenario: Scenario, wal: WriteAheadLog) -> None:
        self._log_change = wal.register(self._snapshot, cut=self.cut, reconnect=self.reconnect)
        self._cut: set[int] = set()
        self._links = {
            (source, way): _Link(
                impairment,
                way,
                digest(scenario.seed, f"link/{source}/{way}"),
                bool(scenario.slot_ms),
            )
            for impairment in scenario.impairments
            for source, way in itertools.product(range(1, scenario.sources + 1), ("up", "down"))
            if impairment.covers(source, way)
        }
        self._in_flight: list[tuple[float, int, Callable[..., None], str, Any]] = []
        self.wake_at = math.inf  # when the next message arrives
        self._order = itertools.count()

    def _snapshot(self) -> list[Entry]:
        return [("cut", source) for source in self._cut]

    def cut(self, source: int) -> None:
        self._cut.add(source)
        self._log_change(("cut", source))

    def reconnect(self, source: int) -> None:
        if source in self._cut:
            self._cut.remove(source)
            self._log_change(("reconnect", source))

    def carry(
        self,
        source: int,
        way: str,
        deliver: Callable[[str, Any, float], None],
        name: str,
        message: Any,
        label: int | str,
        now: float,
    ) -> None:
        """Call `deliver(name, message, time)` for each copy that gets through, now or later.

        `label` is the message's slot, or its type if it has none.
        """
        if source in self._cut:
            return
        if not (link := self._links and self._links.get((source, way))):
            deliver(name, message, now)
            return
        for delay in link.delays(label):
            if not delay:
                deliver(name, message, now)
            elif len(self._in_flight) < _MOST_IN_FLIGHT:
                entry = (now + delay, next(self._order), deliver, name, message)
                heapq.heappush(self._in_flight, entry)
                self.wake_at = self._in_flight[0][0]

    @property
    def is_busy(self) -> bool:
        return bool(self._in_flight)

    def tick(self, now: float) -> None:
        while self.wake_at <= now:
            *_, deliver, name, message = heapq.heappop(self._in_flight)
            self.wake_at = self._in_flight[0][0] if self._in_flight else math.inf
            deliver(name, message, now)
