"""Takes an agent from its first join to its welcome.

Invariants:
- The first join takes the place, so one start of an agent is only ever sent one brief.
- The welcome waits until the agent holds its whole brief and has stated its whole label.
- The run begins only once every welcome has crossed its link, so that joining costs no slot.
- Only a welcomed agent is waited for, recorded as playing, or has its attempts counted.
"""

import logging
import math
from typing import NamedTuple

from channel_broker.membership.failure_detector import FailureDetector
from channel_broker.membership.roster import Member, Roster
from channel_broker.membership.welcome import WelcomeBuilder
from channel_broker.slots.runner import SlotRunner
from channel_broker.transport.source_transport import SourceTransport
from shared.config.scenario import Scenario
from shared.protocol.messages import Attempt, BadMessage, Join
from shared.protocol.records import EventKind
from shared.protocol.topics import Topics

log = logging.getLogger(__name__)

_UNHEARD_S = 10.0
_DEAF_S = 2.5  # two heartbeats, and well before the source counts as gone


class Admission:
    def __init__(
        self,
        scenario: Scenario,
        run: str,
        roster: Roster,
        transport: SourceTransport,
        slots: SlotRunner,
        detector: FailureDetector,
        hints: "JoinHints",
    ) -> None:
        self._run = run
        self._welcomes = WelcomeBuilder(scenario, run)
        self._roster = roster
        self._transport = transport
        self._slots = slots
        self._detector = detector
        self._hints = hints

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
        elif brief := self._welcomes.brief(member.number, join):
            for part in brief:
                self._transport.send(member, part, now)
        elif (label := member.label(join)) is not None:
            self._welcome(member, join, label, now)

    def is_welcomed(self, name: str, join: Join) -> bool:
        member = self._roster.holder(name, join.token)
        return bool(member and member.welcomed)

    def _hand_over(self, member: Member, name: str, join: Join, now: float) -> None:
        self._welcomes.check(member.number, join)
        self._roster.assign(name, member)
        member.hand_to(join.token)
        member.hear(now)
        if self._slots.has_started:
            self._slots.reset_session(member)
            self._detector.allow_time(member, now)
        else:
            member.set_present(False)

    def _welcome(self, member: Member, join: Join, label: str, now: float) -> None:
        member.welcome()
        label = self._welcomes.recorded_label(member.number, label, join)
        kind: EventKind = "restarted" if self._slots.has_started else "joined"
        self._slots.record_event(kind, now, member, label)
        self._send_welcome(member, join, now)
        if self._slots.has_started:
            log.info("%s restarted at slot %d", member, self._slots.closed + 1)
            self._detector.expect(member, now)

    def _send_welcome(self, member: Member, join: Join, now: float) -> None:
        def on_crossing(at: float) -> None:
            if not self._slots.has_started and member.token == join.token and not member.present:
                self._detector.expect(member, at)

        self._transport.welcome(
            member, self._welcomes.welcome(member.number, join), on_crossing, now
        )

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


class _JoinStreak(NamedTuple):
    """Joins in a row, with no attempt between."""

    stage: tuple[str, bool]  # the token, and whether it was welcomed
    first_at: float
    last_at: float


class JoinHints:
    """Suggests causes when an outside device is not heard, or does not seem to hear.

    These are guesses, so they are only logged: they go neither to a source nor into the record.
    """

    def __init__(
        self, scenario: Scenario, topics: Topics, roster: Roster, slots: SlotRunner
    ) -> None:
        self._devices = list(roster)[scenario.built_in :]
        self._built_in = scenario.built_in
        self._topics = topics
        self._slots = slots
        self._waiting_since = math.inf
        self._joins: dict[int, _JoinStreak] = {}
        self._logged: set[str] = set()

    def _log_once(self, hint: str) -> None:
        if hint not in self._logged:
            self._logged.add(hint)
            log.warning("%s", hint)

    def still_waiting(self, now: float) -> None:
        self._waiting_since = min(self._waiting_since, now)
        if now - self._waiting_since > _UNHEARD_S and not all(each.name for each in self._devices):
            self._log_once(
                "if a device is running but has not joined, check that it keeps sending joins to "
                f"{self._topics.up('NAME')}, with NAME as its MQTT user name"
            )

    def joins_again(self, member: Member, now: float) -> None:
        """Call before the member is marked as heard."""
        is_asked = self._slots.has_started and not self._slots.is_asleep(member)
        if member.number <= self._built_in or (member.welcomed and not is_asked):
            return
        stage, before = (member.token, member.welcomed), self._joins.get(member.number)
        first_at = now
        if before and before.stage == stage and member.heard_at <= before.last_at:
            first_at = before.first_at
        self._joins[member.number] = _JoinStreak(stage, first_at, now)
        if now - first_at > _DEAF_S:
            fault = "answers no outcome" if member.welcomed else "confirms no brief"
            self._log_once(
                f"{member} keeps joining, but {fault}. It may have kept an earlier run's welcome "
                f"in place of the newest, or not be subscribed to {self._topics.down(member.name)}"
            )
