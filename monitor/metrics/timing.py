"""Running totals of a run's times, in bounded memory."""

from typing import Any

import numpy as np

from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.sums import BIN_EDGES
from shared.config.scenario import Scenario
from shared.kernel import Flags, Ints
from shared.limits import MAX_FEEDBACK_DELAY


class TimeHistogram:
    """The distribution of a time. Percentiles round up to three digits; the maximum is exact."""

    def __init__(self, columns: int) -> None:
        self._counts = np.zeros((columns, len(BIN_EDGES)), dtype=np.int64)
        self._largest = np.zeros(columns, dtype=np.int64)

    def add(self, microseconds: Ints) -> None:
        """A row per slot and a column per source. Negative values were not measured."""
        measured = microseconds >= 0
        self.add_to(np.nonzero(measured)[1], microseconds[measured])

    def add_to(self, columns: Ints, microseconds: Ints) -> None:
        bins = np.minimum(np.searchsorted(BIN_EDGES, microseconds), len(BIN_EDGES) - 1)
        np.add.at(self._counts, (columns, bins), 1)
        np.maximum.at(self._largest, columns, microseconds)

    def percentiles(self, columns: slice = slice(None)) -> dict[str, float] | None:
        largest = int(self._largest[columns].max())
        used = np.searchsorted(BIN_EDGES, largest) + 1
        below = self._counts[columns, :used].sum(axis=0).cumsum()
        if not below[-1]:
            return None
        bins = np.searchsorted(below * 100, [50 * below[-1], 99 * below[-1]])
        p50, p99 = BIN_EDGES[bins].tolist()
        if p99 == BIN_EDGES[-1]:  # the last bin has no upper edge
            p99 = largest
        times = {"p50": p50, "p99": p99, "max": largest}
        return {name: min(time, largest) / 1e3 for name, time in times.items()}

    def by_source(self) -> list[dict[str, float] | None]:
        return [self.percentiles(slice(index, index + 1)) for index in range(len(self._largest))]


class AgeInTime:
    """Converts a recorded age a in slot t to the time from slot t − a's opening to slot t's."""

    _KEPT_SLOTS = 4096

    def __init__(self, scenario: Scenario) -> None:
        self._slot_us = round((scenario.slot_ms or 0) * 1000)
        self._next_slot = 0
        self._opened = self._origins = self._origin_us = np.zeros(0, np.int64)

    def microseconds(self, block: SlotBlock) -> Ints:
        assert block.times
        opened, slots = block.times.opened[:, None], block.slots[:, None]
        origins = slots - block.aoi
        if block.first_slot != self._next_slot:  # the start, or the far side of a gap
            self._opened, self._origins = self._opened[:0], origins[0] - 1
            self._origin_us = np.zeros_like(self._origins)
        self._next_slot = block.first_slot + len(block)
        self._opened = np.append(self._opened[-self._KEPT_SLOTS :], opened)
        # A time is looked up when the origin changes. One that is not kept is estimated.
        places = origins - (self._next_slot - len(self._opened))
        is_kept = (places >= 0) & (block.aoi <= self._KEPT_SLOTS)
        slot_us = self._slot_us or opened // np.maximum(slots - 1, 1)
        times = np.where(is_kept, self._opened[places * is_kept], opened - block.aoi * slot_us)
        is_new = np.diff(origins, axis=0, prepend=self._origins[None]) != 0
        rows = np.maximum.accumulate(is_new * np.arange(1, len(block) + 1)[:, None])
        origin_us = np.take_along_axis(np.vstack([self._origin_us, times]), rows, axis=0)
        self._origins, self._origin_us = origins[-1], origin_us[-1]
        ages: Ints = opened - origin_us
        return ages


class AgeTimeMetrics:
    """Age in time. Lock-step has only the sums, since its times measure only the host."""

    def __init__(self, scenario: Scenario) -> None:
        self._clock = AgeInTime(scenario)
        self._histogram = TimeHistogram(scenario.sources) if scenario.slot_ms else None
        self.sums_us, self.peak_sums_us = np.zeros((2, scenario.sources))

    def add(self, block: SlotBlock) -> None:
        ages = self._clock.microseconds(block)
        self.sums_us += ages.sum(axis=0)
        if self._histogram:
            self._histogram.add(ages)
            self.peak_sums_us += (ages * block.success).sum(axis=0)

    def percentile(self, name: str) -> list[float | None]:
        """In milliseconds. `name` is p50, p99 or max."""
        assert self._histogram
        return [times[name] if times else None for times in self._histogram.by_source()]


class RequiredFeedbackDelays:
    """For each answer in real time, the smallest `feedback_delay` that would have let it count.

    An outcome that went out late leaves less time, so its lateness is added to the response.
    """

    _BEYOND = MAX_FEEDBACK_DELAY + 1

    def __init__(self, scenario: Scenario) -> None:
        self._slot_us = round((scenario.slot_ms or 0) * 1000)
        self._delay = scenario.feedback_delay
        self._counts = np.zeros((scenario.sources, self._BEYOND + 1), dtype=np.int64)
        self._slots: Ints = np.zeros(0, dtype=np.int64)  # the recent ones
        self._opened_late_us = self._slots

    def add(self, block: SlotBlock) -> None:
        times, kept = block.times, slice(-self._BEYOND - 1, None)
        assert times
        opened_late_us = times.opened - (block.slots - 1) * self._slot_us
        self._slots = np.concatenate([self._slots[kept], block.slots])
        self._opened_late_us = np.concatenate([self._opened_late_us[kept], opened_late_us])
        rows, columns = cells = np.nonzero(times.response >= 0)
        self.add_to(rows + block.first_slot, columns, times.response[cells], times.late[cells])

    def add_to(self, slots: Ints, columns: Ints, response_us: Ints, late: Flags | bool) -> None:
        if not len(slots):
            return
        # An answer to an outcome older than the slots kept is beyond any delay.
        sent_late_us = np.interp(
            slots - self._delay, self._slots, self._opened_late_us, self._BEYOND * self._slot_us
        )
        needed = (sent_late_us + response_us) // self._slot_us
        # Times are rounded, so at the deadline itself the channel broker's verdict decides.
        needed = np.where(
            late, needed.clip(self._delay + 1, self._BEYOND), needed.clip(0, self._delay)
        )
        np.add.at(self._counts, (columns, needed.astype(np.int64)), 1)

    def smallest(self, sources: list[int], share_late: float) -> int:
        """The least delay that leaves at most that share of answers late. It may be too large."""
        served = self._counts[np.subtract(sources, 1)].cumsum(axis=1)
        answers = served[:, -1:]
        return int((answers - served <= share_late * answers).all(axis=0).argmax())


class TimingMetrics:
    """Response and decision times, late attempts, and how well the host kept the pace."""

    def __init__(self, scenario: Scenario) -> None:
        self.response = TimeHistogram(scenario.sources)
        self.delays_needed = RequiredFeedbackDelays(scenario) if scenario.slot_ms else None
        self.decision = TimeHistogram(scenario.sources)
        self._lateness = TimeHistogram(1)
        self._half_slot_us = (scenario.slot_ms or 0) * 500
        self.late = np.zeros(scenario.sources, dtype=np.int64)
        self._last_slot = self._overruns = self._elapsed_us = 0

    def add(self, block: SlotBlock) -> None:
        times = block.times
        assert times
        self.response.add(times.response)
        if self.delays_needed:
            self.delays_needed.add(block)
        self.decision.add(times.decision)
        self._lateness.add(times.lateness[:, None])
        self.late += times.late.sum(axis=0)
        self._overruns += int((times.lateness > self._half_slot_us).sum())
        self._last_slot, self._elapsed_us = int(block.slots[-1]), int(times.closed[-1])

    def add_late(self, late: list[tuple[int, int, int, int]]) -> None:
        """Count attempts that arrived after their slots had been added as unanswered."""
        slot, source, response, decision = np.array(late, dtype=np.int64).reshape(-1, 4).T
        np.add.at(self.late, source - 1, 1)
        self.response.add_to(source - 1, response)
        if self.delays_needed:
            self.delays_needed.add_to(slot, source - 1, response, late=True)
        self.decision.add_to(source[decision >= 0] - 1, decision[decision >= 0])

    def as_dict(self) -> dict[str, Any]:
        seconds = self._elapsed_us / 1e6
        return {
            "seconds": seconds,
            "slots_per_second": self._last_slot / seconds if seconds else None,
            "late": self.late.tolist(),
            "timing": {
                "response_ms": self.response.percentiles(),
                "decision_ms": self.decision.percentiles(),
                "lateness_ms": self._lateness.percentiles(),
                "overrun_slots": self._overruns,
                "response_ms_by_source": self.response.by_source(),
                "decision_ms_by_source": self.decision.by_source(),
            },
        }
