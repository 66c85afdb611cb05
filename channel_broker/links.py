"""What happens to messages between a source and the channel broker: delay, loss, repeats, cuts."""

import hashlib
import heapq
import itertools
import math
import struct
from collections.abc import Callable
from statistics import NormalDist
from typing import Any

from channel_broker.notebook import Entry, Notebook
from shared import limits
from shared.scenario import Impairment, Scenario
from shared.seeds import digest

_REMEMBERED_MESSAGES = 64
_MOST_IN_FLIGHT = 200_000
_DRAWS = struct.Struct("<4I")
_NORMAL = NormalDist()


class _Link:
    """One direction of one source's link.

    A message's fate depends on the seed, its slot or type, and which copy it is. Timing decides
    how many heartbeats there are, and with a plain stream of draws those would shift the rest.
    """

    def __init__(self, impairment: Impairment, way: str, key: bytes) -> None:
        self._impairment = impairment
        self._hash = hashlib.blake2s(key=key, digest_size=_DRAWS.size)
        self._copies: dict[str, int] = {}
        # A measured time is a round trip's, so one way bears all of it. Halves drawn apart would
        # add up to a narrower law, with too few late answers.
        bears_it = way == "up" or impairment.direction == "down"
        self._measured_ms = impairment.measured_ms if bears_it else ()

    def _draws(self, name: str) -> tuple[int, ...]:
        """Four numbers below 2³²."""
        (keyed := self._hash.copy()).update(name.encode())
        return _DRAWS.unpack(keyed.digest())

    def _further_ms(self, name: str) -> float:
        link, (tail, pick, _, _) = self._impairment, self._draws(name)
        tail_ms = link.tail_ms * math.exp(link.tail_sigma * _NORMAL.inv_cdf((tail + 0.5) / 2**32))
        times = self._measured_ms or (0.0,)
        # To the microsecond, since the last digits of exp and log differ between hosts.
        return min(round(tail_ms, 3), limits.MAX_DELAY_MS) + times[pick * len(times) >> 32]

    def delays(self, what: str) -> list[float]:
        """Seconds until each copy arrives: none if it is lost, two if it is duplicated."""
        copy = self._copies[what] = self._copies.pop(what, 0) + 1
        if len(self._copies) > _REMEMBERED_MESSAGES:
            del self._copies[next(iter(self._copies))]
        link, name = self._impairment, f"{what}/{copy}"
        lose, repeat, first, second = self._draws(name)
        if lose / 2**32 < link.loss:
            return []
        found: list[float] = []
        for jitter in (first, second) if repeat / 2**32 < link.duplication else (first,):
            delay_ms = link.delay_ms + jitter / 2**32 * link.jitter_ms
            if link.tail_ms or self._measured_ms:
                delay_ms += self._further_ms(f"{name}/further/{len(found)}")
            found.append(delay_ms / 1000)
        return found


class Links:
    def __init__(self, scenario: Scenario, notebook: Notebook) -> None:
        self._jot = notebook.enrol(self._whole, cut=self.cut, mend=self.mend)
        self._cut: set[int] = set()
        self._links = {
            (source, way): _Link(impairment, way, digest(scenario.seed, f"link/{source}/{way}"))
            for impairment in scenario.impairments
            for source, way in itertools.product(range(1, scenario.sources + 1), ("up", "down"))
            if impairment.covers(source, way)
        }
        self._in_flight: list[tuple[float, int, Callable[..., None], str, Any]] = []
        self._order = itertools.count()

    def _whole(self) -> list[Entry]:
        return [("cut", source) for source in self._cut]

    def cut(self, source: int) -> None:
        self._cut.add(source)
        self._jot(("cut", source))

    def mend(self, source: int) -> None:
        if source in self._cut:
            self._cut.remove(source)
            self._jot(("mend", source))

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
        for delay in link.delays(str(label)):
            if not delay:
                deliver(name, message, now)
            elif len(self._in_flight) < _MOST_IN_FLIGHT:
                entry = (now + delay, next(self._order), deliver, name, message)
                heapq.heappush(self._in_flight, entry)

    @property
    def wake_at(self) -> float:
        return self._in_flight[0][0] if self._in_flight else math.inf

    def tick(self, now: float) -> None:
        while self.wake_at <= now:
            *_, deliver, name, message = heapq.heappop(self._in_flight)
            deliver(name, message, now)
