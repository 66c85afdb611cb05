"""Each source's distribution of age, in bounded memory.

Age is a sawtooth, and a tooth with peak p holds each age from 1 to p once. The peaks therefore
give the whole distribution, and only successful slots need be sorted into bins.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.metrics.slot_block import Ints, SlotBlock
from monitor.metrics.sums import BIN_EDGES
from shared.config.scenario import Scenario
from shared.kernel import Runner, in_python, kernel
from shared.limits import MAX_SLOTS

# Peaks below this are counted in the kernel. A live process copies that table for each batch, which
# for many sources would cost more than the batch's few slots.
_SHORT = 32
_MANY_SOURCES = 64


@kernel
def _count_ages(aoi: Any, success: Any, limit: int, totals: Any, short_peaks: Any) -> None:
    """The last column of `short_peaks` counts all the longer ones."""
    sums, highest, above = totals
    for source in range(len(sums)):
        peaks = short_peaks[source]
        longer = len(peaks) - 1
        total = top = over = 0
        for row in range(len(aoi)):
            age = aoi[row][source]
            total += age
            top = max(top, age)
            over += age > limit
            peaks[min(age, longer)] += success[row][source]
        sums[source] += total
        highest[source] = max(highest[source], top)
        above[source] += over


def ratios(totals: NDArray[Any], counts: Ints) -> list[float | None]:
    pairs = zip(totals.tolist(), counts.tolist(), strict=True)
    return [total / count if count else None for total, count in pairs]


class AgeHistogram:
    """Of consecutive slots from the first."""

    def __init__(self, scenario: Scenario, run: Runner) -> None:
        self._limit = scenario.age_limit
        self._run = run
        self._slots = 0
        self.sums, self._highest, self._above, self._unfinished = np.zeros(
            (4, scenario.sources), np.int64
        )
        self._long = 1 if run is in_python and scenario.sources > _MANY_SOURCES else _SHORT
        self._short = np.zeros((scenario.sources, self._long + 1), np.int64)
        # The count and the sum of the peaks in each bin. It widens as ages grow.
        self._peaks = np.zeros((2, scenario.sources, _SHORT), np.int64)

    def add(self, block: SlotBlock) -> None:
        self._slots += len(block)
        totals = self.sums, self._highest, self._above
        limit = self._limit or MAX_SLOTS
        self._run(_count_ages, block.aoi, block.success, limit, totals, self._short)
        self._unfinished = np.where(block.success[-1], 0, block.aoi[-1])
        if (needed := self._bins_reached()) > (width := self._peaks.shape[2]):
            wider = np.zeros((2, len(self.sums), 2 * needed), np.int64)
            wider[:, :, :width] = self._peaks
            self._peaks = wider
        if self._short[:, -1].any():
            self._short[:, -1] = 0
            cells = np.flatnonzero(block.success & (block.aoi >= self._long))
            peaks = block.aoi.ravel()[cells]
            bins = cells % len(self.sums), np.searchsorted(BIN_EDGES, peaks)
            np.add.at(self._peaks[0], bins, 1)
            np.add.at(self._peaks[1], bins, peaks)

    def _bins_reached(self) -> int:
        return int(np.searchsorted(BIN_EDGES, self._highest.max())) + 1

    def _cumulative_peaks(self) -> Ints:
        self._peaks[0, :, : self._long] = self._short[:, :-1]
        self._peaks[1, :, : self._long] = self._short[:, :-1] * np.arange(self._long)
        return self._peaks[:, :, : self._bins_reached()].cumsum(axis=2)

    def _slots_above(self, cumulative: Ints, bins: Ints) -> Ints:
        """Exactly how many slots had an age above a bin's edge. The last axis is the sources'."""
        ages, sources = BIN_EDGES[bins], np.arange(len(self.sums))
        teeth, slots = (each[:, -1] - each[sources, bins] for each in cumulative)
        above: Ints = slots - ages * teeth + np.maximum(self._unfinished - ages, 0)
        return above

    def tail(self) -> tuple[Ints, NDArray[np.float64]]:
        bins = np.arange(1, self._bins_reached())
        above = self._slots_above(self._cumulative_peaks(), bins[:, None])
        return BIN_EDGES[bins], above / max(self._slots, 1)

    def _p99(self, cumulative: Ints) -> Ints:
        """By bisection, since a crowd's table is too large to scan after every run."""
        low, high = np.zeros_like(self._highest), np.searchsorted(BIN_EDGES, self._highest)
        for _ in range(int(high.max()).bit_length()):
            middle = (low + high) // 2
            is_enough = self._slots_above(cumulative, middle) * 100 <= self._slots
            low, high = np.where(is_enough, low, middle + 1), np.where(is_enough, middle, high)
        p99: Ints = np.minimum(BIN_EDGES[high], self._highest)
        return p99

    def figures(self, attempts: Ints) -> dict[str, list[Any]]:
        cumulative = self._cumulative_peaks()
        deliveries, peak_sums = cumulative[:, :, -1]
        judged_slots = np.full_like(deliveries, self._slots if self._limit else 0)
        return {
            "peak_aoi": ratios(peak_sums, deliveries),
            "p99_aoi": self._p99(cumulative).tolist(),
            "max_aoi": self._highest.tolist(),
            "violation": ratios(self._above, judged_slots),
            "attempts_per_delivery": ratios(attempts, deliveries),
        }
