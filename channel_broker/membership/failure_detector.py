"""Which sources the run still waits for: timeouts, absences and returns.

Invariants:
- A source is timed only over a stretch in which the MQTT server is known to have worked.
- Nobody is timed in the last `feedback_delay` slots, whose outcomes ask for no answer.
- Joining anew earns more time once a slot, or a device that keeps rebooting would hold it open.
"""

import logging
import math
from collections.abc import Callable

from channel_broker.membership.roster import Member, RecordEvent, Roster
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from shared.config.scenario import Scenario
from shared.protocol.messages import Attempt
from shared.protocol.records import Presence

log = logging.getLogger(__name__)

_COMEBACK_S = 15.0  # for a process or container to start, or to find its connection again
_SLOTS_OF_SILENCE = 2  # a device may answer early in one slot, sleep, and answer late in the next


class FailureDetector:
    def __init__(
        self,
        scenario: Scenario,
        roster: Roster,
        slots: SlotRunner,
        note: RecordEvent,
        stop: Callable[[str, float], None],
        notebook: WriteAheadLog,
    ) -> None:
        self._jot = notebook.enrol(self._whole, patience=self._restore)
        self._scenario = scenario
        self._roster = roster
        self._slots = slots
        self._note = note
        self._stop = stop
        self._patient_since = [-math.inf] * scenario.sources
        self._renewed_after = [-1] * scenario.sources

    def _whole(self) -> list[Entry]:
        return [("patience", *each) for each in enumerate(self._patient_since)]

    def _restore(self, index: int, since: float) -> None:
        self._patient_since[index] = since

    def allow_time(self, member: Member, now: float) -> None:
        index, slots = member.number - 1, self._slots
        if self._renewed_after[index] != slots.closed:
            self._renewed_after[index] = slots.closed if slots.has_started else -1
            self._patient_since[index] = now

    def expect(self, member: Member, now: float) -> None:
        member.arrive()
        self.allow_time(member, now)
        self._slots.expect(member, now)

    def expect_comeback(self, member: Member, now: float) -> None:
        self.expect(member, now)
        self._patient_since[member.number - 1] = now + _COMEBACK_S
        self._jot(("patience", member.number - 1, now + _COMEBACK_S))

    def answered(self, member: Member, attempt: Attempt, now: float) -> None:
        if self._slots.is_in_time(member, attempt):
            self._patient_since[member.number - 1] = now
        if not member.present:
            log.info("%s is back at slot %d", member, self._slots.closed + 1)
            self._note("back", now, member, "")
            self.expect(member, now)

    def left(self, member: Member, now: float) -> None:
        if not self._slots.has_started:
            self._roster.unseat(member)
        elif member.present:
            self._declare_gone(member, "it left", now)

    def find_absentees(self, heard_since: float, now: float) -> None:
        """Call only when the MQTT server is known to have worked ever since `heard_since`."""
        scenario, timeout_s = self._scenario, self._scenario.source_timeout_s
        if not self._slots.asked:
            return
        granted_s = (scenario.feedback_delay + _SLOTS_OF_SILENCE) * (scenario.slot_ms or 0) / 1000
        for index, member in enumerate(self._roster):
            if self._slots.is_asleep(member):  # it has nothing to answer, so its time starts later
                self._patient_since[index] = max(self._patient_since[index], now)
                continue
            if scenario.slot_ms:
                since = member.heard_at
            elif self._slots.awaits(member):
                since = self._slots.opened_at
            else:
                continue
            waited_s = now - max(since, heard_since, self._patient_since[index]) - granted_s
            if member.present and waited_s > scenario.bounded(timeout_s):
                self._declare_gone(member, f"no answer for {timeout_s:g} s", now)
                if scenario.on_absence == "stop":
                    return

    def _declare_gone(self, member: Member, why: str, now: float) -> None:
        member.depart()
        self._slots.excuse(member)
        self._note("gone", now, member, why)
        news = f"{member} is gone at slot {self._slots.closed + 1}: {why}"
        if self._scenario.on_absence == "stop":
            self._stop(news, now)
        else:
            log.warning("%s; its slots count as missed", news)

    def presence(self, member: Member) -> Presence:
        if not member.present:
            return "gone" if self._slots.has_started else "awaited"
        return "late" if self._slots.missed_last(member) else "connected"
