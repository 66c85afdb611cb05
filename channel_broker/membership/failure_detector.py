"""Declares a silent source gone, and takes it back when it answers again.

Invariants:
- A source is timed only over a stretch in which the MQTT server is known to have worked.
- Nobody is timed in the last `feedback_delay` slots, whose outcomes ask for no answer.
- A new join restarts the timeout once per slot, so a rebooting device cannot hold a slot open.
"""

import logging
import math
from collections.abc import Callable

from channel_broker.membership.roster import Member, Roster
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from shared.config.scenario import Scenario
from shared.protocol.messages import Attempt
from shared.protocol.records import Presence

log = logging.getLogger(__name__)

_RETURN_S = 15.0  # for a process or container to start, or to find its connection again
_SLOTS_OF_SILENCE = 2  # a device may answer early in one slot, sleep, and answer late in the next


class FailureDetector:
    def __init__(
        self,
        scenario: Scenario,
        roster: Roster,
        slots: SlotRunner,
        stop: Callable[[str, float], None],
        wal: WriteAheadLog,
    ) -> None:
        self._log_change = wal.register(self._snapshot, timed_from=self._restore)
        self._scenario = scenario
        self._roster = roster
        self._slots = slots
        self._stop = stop
        self._timed_from = [-math.inf] * scenario.sources
        self._renewed_after = [-1] * scenario.sources

    def _snapshot(self) -> list[Entry]:
        return [("timed_from", *each) for each in enumerate(self._timed_from)]

    def _restore(self, index: int, since: float) -> None:
        self._timed_from[index] = since

    def allow_time(self, member: Member, now: float) -> None:
        index, slots = member.number - 1, self._slots
        if self._renewed_after[index] != slots.closed:
            self._renewed_after[index] = slots.closed if slots.has_started else -1
            self._timed_from[index] = now

    def expect(self, member: Member, now: float) -> None:
        member.set_present(True)
        self.allow_time(member, now)
        self._slots.expect(member, now)

    def expect_return(self, member: Member, now: float) -> None:
        self.expect(member, now)
        self._timed_from[member.number - 1] = now + _RETURN_S
        self._log_change(("timed_from", member.number - 1, now + _RETURN_S))

    def answered(self, member: Member, attempt: Attempt, now: float) -> None:
        if attempt.slot + self._slots.session(member).sleeps > self._slots.closed:  # in time
            self._timed_from[member.number - 1] = now
        if not member.present:
            log.info("%s is back at slot %d", member, self._slots.closed + 1)
            self._slots.record_event("back", now, member)
            self.expect(member, now)

    def left(self, member: Member, now: float) -> None:
        if not self._slots.has_started:
            self._roster.release(member)
        elif member.present:
            self._declare_gone(member, "it left", now)

    def check_timeouts(self, heard_since: float, now: float) -> None:
        """Call only when the MQTT server is known to have worked ever since `heard_since`."""
        scenario, timeout_s = self._scenario, self._scenario.source_timeout_s
        if not self._slots.asked:
            return
        granted_s = (scenario.feedback_delay + _SLOTS_OF_SILENCE) * (scenario.slot_ms or 0) / 1000
        for index, member in enumerate(self._roster):
            if self._slots.is_asleep(member):  # it has nothing to answer, so its time starts later
                self._timed_from[index] = max(self._timed_from[index], now)
                continue
            if scenario.slot_ms:
                since = member.heard_at
            elif member.number in self._slots.awaited:
                since = self._slots.opened_at
            else:
                continue
            waited_s = now - max(since, heard_since, self._timed_from[index]) - granted_s
            if member.present and waited_s > scenario.bounded(timeout_s):
                self._declare_gone(member, f"no answer for {timeout_s:g} s", now)
                if scenario.on_absence == "stop":
                    return

    def _declare_gone(self, member: Member, why: str, now: float) -> None:
        member.set_present(False)
        self._slots.stop_awaiting(member)
        self._slots.record_event("gone", now, member, why)
        message = f"{member} is gone at slot {self._slots.closed + 1}: {why}"
        if self._scenario.on_absence == "stop":
            self._stop(message, now)
        else:
            log.warning("%s; its slots count as missed", message)

    def presence(self, member: Member) -> Presence:
        if not member.present:
            return "gone" if self._slots.has_started else "awaited"
        return "late" if self._slots.session(member).missed_last else "connected"
