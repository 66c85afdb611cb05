"""From an agent's first join to its welcome.

Invariants:
- The first join takes the place, so one start of an agent is only ever sent one brief.
- The welcome waits until the agent holds its whole brief and has stated its whole label.
- The run begins only once every welcome has crossed its link, so that joining costs no slot.
- Only a welcomed agent is waited for, recorded as playing, or has its attempts counted.
"""

import logging

from channel_broker.membership.failure_detector import FailureDetector
from channel_broker.membership.join_hints import JoinHints
from channel_broker.membership.roster import Member, RecordEvent, Roster
from channel_broker.membership.welcome import WelcomeBuilder
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.source_transport import SourceTransport
from shared.config.scenario import Scenario
from shared.protocol.messages import Attempt, BadMessage, Join

log = logging.getLogger(__name__)


class Admission:
    def __init__(
        self,
        scenario: Scenario,
        run: str,
        roster: Roster,
        post: SourceTransport,
        slots: SlotRunner,
        attendance: FailureDetector,
        hints: JoinHints,
        note: RecordEvent,
    ) -> None:
        self._run = run
        self._terms = WelcomeBuilder(scenario, run)
        self._roster = roster
        self._post = post
        self._slots = slots
        self._attendance = attendance
        self._hints = hints
        self._note = note

    def join(self, name: str, join: Join, now: float) -> None:
        member = self._roster.named(name)
        if member and member.token == join.token:
            self._hints.joins_again(member, now)
            member.hear(now)
            member.spend_repeat(now)
        elif member and not member.yields_to(join.token, now):
            return
        else:
            member = member or self._roster.place_for(name, join)
            self._hand_over(member, name, join, now)
        if member.welcomed:
            self._send_welcome(member, join, now)
        elif brief := self._terms.brief(member.number, join):
            for part in brief:
                self._post.send(member, part, now)
        elif (label := member.label(join)) is not None:
            self._welcome(member, join, self._terms.recorded(member.number, label, join), now)

    def is_welcomed(self, name: str, join: Join) -> bool:
        member = self._roster.named(name)
        return bool(member and member.welcomed and member.token == join.token)

    def _hand_over(self, member: Member, name: str, join: Join, now: float) -> None:
        self._terms.check(member.number, join)
        self._roster.seat(name, member)
        member.hand_to(join.token)
        member.hear(now)
        if self._slots.has_started:
            self._slots.start_afresh(member)
            self._attendance.allow_time(member, now)
        else:
            member.depart()

    def _welcome(self, member: Member, join: Join, label: str, now: float) -> None:
        member.welcome()
        self._note("restarted" if self._slots.has_started else "joined", now, member, label)
        self._send_welcome(member, join, now)
        if self._slots.has_started:
            log.info("%s restarted at slot %d", member, self._slots.closed + 1)
            self._attendance.expect(member, now)

    def _send_welcome(self, member: Member, join: Join, now: float) -> None:
        def on_crossing(at: float) -> None:
            if not self._slots.has_started and member.token == join.token and not member.present:
                self._attendance.expect(member, at)

        self._post.welcome(member, self._terms.welcome(member.number, join), on_crossing, now)

    def sender_of(self, name: str, attempt: Attempt) -> Member:
        """Raises BadMessage unless the attempt is from an agent that was admitted to this run."""
        if attempt.run != self._run:
            detail = f"run {attempt.run} is over; join again for run {self._run}"
            raise BadMessage("wrong-run", detail, attempt.token)
        member = self._roster.named(name)
        if member is None:
            raise BadMessage("unknown-sender", "this name has not joined", attempt.token)
        if attempt.token != member.token or not member.welcomed:
            member.refuse_if_retired(attempt.token)
            detail = "this token has not joined; keep the join's token in every message"
            raise BadMessage("unknown-sender", detail, attempt.token)
        return member
