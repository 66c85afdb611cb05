"""Each source's distribution of age, in bounded memory.

Age is a sawtooth. A tooth that climbs from s to p holds each of those ages once, so the teeth's
ends give the whole distribution: a peak at p counts +1, and a floor at s − 1 counts −1.
"""

import numpy as np
from numpy.typing import NDArray

from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.sums import BIN_EDGES
from shared.config.scenario import Scenario
from shared.kernel import Ints, Row, Runner, in_python, kernel
from shared.limits import MAX_SLOTS

# Ends below this are counted in the kernel. A live process copies that table for each batch, which
# for many sources would cost more than the batch's few slots.
_SHORT = 32
_MANY_SOURCES = 64


@kernel
def _count_ages(aoi: Row, success: Row, limit: int, totals: Row, short_ends: Row) -> None:
    """The last column of `short_ends` takes all the longer ones, and is not used."""
    sums, highest, above, deliveries, peak_sums, latest = totals
    for m in range(len(sums)):
        ends, last = short_ends[m], latest[m]
        longer = len(ends) - 1
        total = top = over = delivered = peaks = 0
        for row in range(len(aoi)):
            age = aoi[row][m]
            total += age
            top = max(top, age)
            over += age > limit
            delivered += success[row][m]
            peaks += age * success[row][m]
            has_fallen = age != last + 1
            ends[min(last, longer)] += has_fallen
            if (age - 1) * has_fallen:  # as one test, which is easy to predict
                ends[min(age - 1, longer)] -= 1
            last = age
        sums[m], above[m], highest[m] = sums[m] + total, above[m] + over, max(highest[m], top)
        deliveries[m] += delivered
        peak_sums[m] += peaks
        latest[m] = last


class AgeHistogram:
    """Counts consecutive slots, from the first. Each public array has an entry per source."""

    def __init__(self, scenario: Scenario, run: Runner) -> None:
        self._limit = scenario.age_limit
        self._run = run
        self._slots = 0
        self._totals = np.zeros((6, scenario.sources), np.int64)
        self.sums, self.highest, self.above_limit = self._totals[:3]
        self.deliveries, self.peak_sums, self._latest = self._totals[3:]
        self._long = 1 if run is in_python and scenario.sources > _MANY_SOURCES else _SHORT
        self._short = np.zeros((scenario.sources, self._long + 1), np.int64)
        # The count and the sum of the ends in each bin. It widens as ages grow.
        self._ends = np.zeros((2, scenario.sources, _SHORT), np.int64)

    def add(self, block: SlotBlock) -> None:
        self._slots += len(block)
        entering, limit = self._latest.copy(), self._limit or MAX_SLOTS
        self._run(_count_ages, block.aoi, block.success, limit, self._totals, self._short)
        if (needed := self._bins_reached()) > (width := self._ends.shape[2]):
            self._ends = np.pad(self._ends, ((0, 0), (0, 0), (0, 2 * needed - width)))
        if self.highest.max() >= self._long:
            self._add_long_ends(entering, block.aoi[0])
            self._add_long_ends(block.aoi[:-1].ravel(), block.aoi[1:].ravel())

    def _add_long_ends(self, before: Ints, after: Ints) -> None:
        falls = np.flatnonzero(after - before != 1)
        for sign, ends in (1, before[falls]), (-1, after[falls] - 1):
            (long,) = np.nonzero(ends >= self._long)
            bins = falls[long] % len(self.sums), np.searchsorted(BIN_EDGES, ends[long])
            np.add.at(self._ends[0], bins, sign)
            np.add.at(self._ends[1], bins, sign * ends[long])

    def _bins_reached(self) -> int:
        return int(np.searchsorted(BIN_EDGES, self.highest.max())) + 1

    def _cumulative_ends(self) -> Ints:
        self._ends[0, :, : self._long] = self._short[:, :-1]
        self._ends[1, :, : self._long] = self._short[:, :-1] * np.arange(self._long)
        return self._ends[:, :, : self._bins_reached()].cumsum(axis=2)

    def _slots_above(self, cumulative: Ints, bins: Ints) -> Ints:
        """Exactly how many slots had an age above a bin's edge. The last axis is the sources'."""
        ages, sources = BIN_EDGES[bins], np.arange(len(self.sums))
        teeth, slots = (each[:, -1] - each[sources, bins] for each in cumulative)
        above: Ints = slots - ages * teeth + np.maximum(self._latest - ages, 0)
        return above

    def tail(self) -> tuple[Ints, NDArray[np.float64]]:
        """Ages from 1, and for each the share of slots with a larger age, a column per source.

        The shares are exact. Above 1,000, only ages of three significant digits are listed.
        """
        bins = np.arange(1, self._bins_reached())
        above = self._slots_above(self._cumulative_ends(), bins[:, None])
        return BIN_EDGES[bins], above / max(self._slots, 1)

    def p99(self) -> Ints:
        """Found by bisection, since the table of many sources is slow to scan after every run."""
        cumulative = self._cumulative_ends()
        low, high = np.zeros_like(self.highest), np.searchsorted(BIN_EDGES, self.highest)
        for _ in range(int(high.max()).bit_length()):
            middle = (low + high) // 2
            is_enough = self._slots_above(cumulative, middle) * 100 <= self._slots
            low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
        p99: Ints = np.minimum(BIN_EDGES[high], self.highest)
        return p99
