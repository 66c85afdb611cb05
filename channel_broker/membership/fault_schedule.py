"""Says when the scenario's faults are due, and follows them once the injector has applied them.

Invariant: applied ≤ due ≤ scheduled, and each only grows, in the order of the schedule.
"""

import logging

from channel_broker.membership.failure_detector import FailureDetector
from channel_broker.membership.roster import Member, Roster
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.link_emulator import LinkEmulator
from shared.config.scenario import Fault, Scenario
from shared.protocol.records import FaultsApplied

log = logging.getLogger(__name__)


class FaultSchedule:
    def __init__(
        self,
        scenario: Scenario,
        roster: Roster,
        links: LinkEmulator,
        slots: SlotRunner,
        detector: FailureDetector,
        wal: WriteAheadLog,
    ) -> None:
        self._log_change = wal.register(lambda: [self._entry()], faults=self._restore)
        self.due = 0
        self.lacks_injector = bool(scenario.faults)
        self._scenario = scenario
        self._schedule = scenario.schedule
        self._roster = roster
        self._links = links
        self._slots = slots
        self._detector = detector
        self._applied = 0
        self._disabled: set[int] = set()
        self._replaced: set[str] = set()  # tokens of agents that are to be restarted

    def _entry(self) -> Entry:
        return ("faults", self.due, self._applied, [*self._disabled], [*self._replaced])

    def _restore(self, due: int, applied: int, disabled: list[int], replaced: list[str]) -> None:
        self.due, self._applied = due, applied
        self._disabled, self._replaced = set(disabled), set(replaced)

    @property
    def are_pending(self) -> bool:
        return self._applied < self.due

    @property
    def hit_everyone(self) -> bool:
        return len(self._disabled) == self._scenario.sources

    def can_answer(self, member: Member) -> bool:
        """Whether the faults so far leave a present agent in this place that can send."""
        pending = self._schedule[self._applied : self.due]
        is_hit = member.number in self._disabled or any(f.source == member.number for f in pending)
        return member.present and bool(member.token) and not is_hit

    def reach(self, slot: int) -> bool:
        """The slot is about to open. Returns whether more faults have fallen due."""
        before = self.due
        while self.due < len(self._schedule) and (fault := self._schedule[self.due]).slot <= slot:
            if fault.action == "restart":
                self._replaced.add(self._roster.numbered(fault.source).token)
            self.due += 1
            self._log_change(self._entry())
        return self.due > before

    def confirm(self, report: FaultsApplied, now: float) -> None:
        self.lacks_injector = False
        while self._applied < min(report.count, self.due):
            self._follow(self._schedule[self._applied], report.cuts_links, now)
            self._applied += 1
            self._log_change(self._entry())

    def _follow(self, fault: Fault, is_cut_outside: bool, now: float) -> None:
        member = self._roster.numbered(fault.source)
        log.info("fault at slot %d: %s %s", self._slots.closed + 1, fault.action, member)
        self._slots.record_event("fault", now, member, fault.action)
        is_device = fault.source > self._scenario.built_in
        if fault.action == "cut-off" and (is_device or not is_cut_outside):
            self._links.cut(fault.source)
        elif fault.action == "reconnect":
            self._links.reconnect(fault.source)
        elif fault.action == "restart" and member.token in self._replaced:
            member.hand_to("")  # unless its successor was quick enough to have joined already
        if fault.action in ("kill", "pause", "cut-off"):
            self._disabled.add(fault.source)
            if not self._scenario.slot_ms and fault.action != "kill":
                self._slots.withhold_outcomes(member, hears_next=fault.action == "pause")
            return
        self._disabled.discard(fault.source)
        if not self._scenario.slot_ms:
            self._slots.stop_withholding(member)
            # Lock-step waits for the source, so that it plays again from the very slot named.
            if not member.present and fault.action != "restart":
                self._slots.record_event("back", now, member)
            self._detector.expect_return(member, now)
