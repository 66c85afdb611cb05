"""A whole run's ages, response times and faults, in bounded memory.

The run is cut into equal stretches, which double in length as it grows. Each keeps its highest
values, so no peak is lost, and the result does not depend on how the slots were batched.
"""

import numpy as np

from monitor.metrics.slot_block import SlotBlock
from shared.kernel import Ints
from shared.protocol.records import NOT_MEASURED, Event

_STRETCHES = 256
_MARKED = (
    "fault",
    "restarted",
    "gone",
    "back",
    "broker-back",
    "server-back",
    "gateway-gone",
    "gateway-back",
)


class DownsampledHistory:
    def __init__(self, sources: int) -> None:
        self.stretch = 1  # in slots
        # By stretch and kind: the first such event, and how many there were.
        self.marks: dict[tuple[int, str], tuple[Event, int]] = {}
        self._last_slot = 0
        # A row per stretch and a column per source; negative where nothing was recorded.
        self.ages, self.responses_us = np.full((2, _STRETCHES, sources), NOT_MEASURED, np.int64)

    def add(self, block: SlotBlock) -> None:
        assert block.times
        self._last_slot = block.first_slot + len(block) - 1
        self._reach(self._last_slot)
        rows, starts = np.unique((block.slots - 1) // self.stretch, return_index=True)
        for peaks, values in (self.ages, block.aoi), (self.responses_us, block.times.response):
            peaks[rows] = np.maximum(peaks[rows], np.maximum.reduceat(values, starts))

    def add_late(self, late: list[tuple[int, int, int, int]]) -> None:
        for slot, source, response_us, _ in late:
            cell = (slot - 1) // self.stretch, source - 1
            self.responses_us[cell] = max(self.responses_us[cell], response_us)

    def add_events(self, events: list[Event]) -> None:
        for event in events:
            if event.kind in _MARKED:
                self._reach(event.slot - 1)  # an event may name the slot after the last
                self._mark(event, 1)

    def _mark(self, event: Event, count: int) -> None:
        key = (event.slot - 1) // self.stretch, event.kind
        first, before = self.marks.get(key, (event, 0))
        self.marks[key] = first, before + count

    def _reach(self, slot: int) -> None:
        while slot > self.stretch * _STRETCHES:
            self.stretch *= 2
            for peaks in self.ages, self.responses_us:
                peaks[: _STRETCHES // 2] = np.maximum(peaks[::2], peaks[1::2])
                peaks[_STRETCHES // 2 :] = NOT_MEASURED
            marks, self.marks = self.marks, {}
            for event, count in marks.values():
                self._mark(event, count)

    def last_slots(self) -> Ints:
        """Where each stretch ends."""
        ends = np.arange(self.stretch, self._last_slot + self.stretch, self.stretch)
        return np.minimum(ends, self._last_slot)
