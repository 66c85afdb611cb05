"""When a slot may open and close: in lock-step, or in real time. Both clocks offer the same.

`wake_at` is when to ask again, and `deadline` is a moment that must be met precisely.
`can_stall` says whether the run now waits for others, rather than for the time.
"""

import logging
import math

from channel_broker.membership.fault_schedule import FaultSchedule
from channel_broker.membership.roster import Roster
from channel_broker.slots.runner import SlotRunner, microseconds
from channel_broker.transport.batch_sender import BatchSender
from shared.config.scenario import Scenario
from shared.protocol.records import NOT_MEASURED

log = logging.getLogger(__name__)


class LockStepClock:
    """A slot closes when every present source has answered."""

    deadline = math.inf
    can_stall = True

    def __init__(
        self, slots: SlotRunner, batches: BatchSender, roster: Roster, faults: FaultSchedule
    ) -> None:
        self._slots = slots
        self._batches = batches
        self._roster = roster
        self._faults = faults

    @property
    def wake_at(self) -> float:
        return self._slots.resend_at

    def may_open(self, now: float) -> bool:
        return not self._batches.is_full and not self._faults.are_pending

    def open(self, now: float) -> None:
        # Slots go by quickly without an absent source, so it gets only the heartbeats.
        self._slots.open(now, tells_absent=False)

    def may_close(self, now: float) -> bool:
        # With every source gone by accident, the remaining slots would be used up in a moment.
        return not self._slots.awaited and (not self._roster.is_empty or self._faults.hit_everyone)

    def close(self, now: float) -> None:
        self._slots.close(now, NOT_MEASURED, now)

    def resend(self, now: float) -> None:
        self._slots.resend(now, hurry=True, is_asking=True)

    def resume(self, now: float) -> None:
        self._slots.ask_again(now)


class RealTimeClock:
    """A slot closes at its deadline, whoever has answered.

    After an outage the clock catches up: slots whose time has passed close as scheduled, and nobody
    is asked for them. A slot that the outage may have cost an attempt is recorded with no lateness.
    """

    def __init__(self, scenario: Scenario, slots: SlotRunner, batches: BatchSender) -> None:
        self.deadline = math.inf
        self._scenario = scenario
        self._slot_s = (scenario.slot_ms or 0) / 1000
        self._slots = slots
        self._batches = batches
        self._is_catching_up = self._has_warned = False

    @property
    def wake_at(self) -> float:
        return self.deadline

    @property
    def can_stall(self) -> bool:
        return self._is_catching_up

    def _end_of(self, slot: int) -> float:
        """Counted from the start, so that lateness never adds up."""
        return self._slots.started_at + slot * self._slot_s

    def _set_deadline(self) -> None:
        self.deadline = self._end_of(self._slots.closed + 1) if self._slots.is_open else math.inf

    def _check_catching_up(self, now: float) -> None:
        slot = self._slots.closed + 1
        self._is_catching_up = slot <= self._scenario.slots and self._end_of(slot) <= now
        self._slots.excuse_open_slots()

    def may_open(self, now: float) -> bool:
        # More missed slots are better than a gap in the record.
        return not (self._is_catching_up and self._batches.is_full)

    def open(self, now: float) -> None:
        if self._is_catching_up:
            self._check_catching_up(now)
        if self._is_catching_up:
            self._slots.open_silently(self._end_of(self._slots.closed))
        else:
            self._slots.open(now, tells_absent=True)
        self._set_deadline()

    def may_close(self, now: float) -> bool:
        return now >= self.deadline

    def close(self, now: float) -> None:
        slot, late_s = self._slots.closed + 1, now - self.deadline
        if late_s > max(self._slot_s, 0.1) and not (self._is_catching_up or self._has_warned):
            self._has_warned = True
            log.warning("slot %d: this host is not keeping the pace; slots are closing late", slot)
        lateness_us = microseconds(late_s) if slot > self._slots.excused_until else NOT_MEASURED
        self._slots.close(self.deadline if self._is_catching_up else now, lateness_us, now)
        self.deadline = math.inf

    def resend(self, now: float) -> None:
        self._slots.resend(now, hurry=False, is_asking=not self._is_catching_up)

    def resume(self, now: float) -> None:
        if self._slots.has_started:
            self._check_catching_up(now)
        self._set_deadline()
        if not self._is_catching_up:
            self._slots.ask_again(now)
