"""Opens a slot, collects its attempts, plays them and records the result. A clock says when.

Invariants:
- An attempt counts only in the slot it names, only until that slot closes, and only once.
- While slot t is open, outcomes ask for slot t + `feedback_delay`. Lock-step waits for those
  answers, not for slot t's: an agent ignores an outcome once it has seen a newer one.
- The batch sender has a slot before any source is told of it.
- Between `close` and `open` nothing is open, and heartbeats repeat the outcome before.
- No slot waits for a source that sleeps through it.
- An attempt is logged on arrival only if it could not be asked for again: under `feedback_delay`.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from channel_broker.membership.roster import Member
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.source_session import Answer, Choice, SourceSession, Transmit
from channel_broker.transport.batch_sender import BatchSender, SlotRecord
from shared.config.scenario import Scenario
from shared.model.slot import Reception
from shared.model.stepper import ModelStepper
from shared.protocol.messages import Attempt, BadMessage, Caveat, wrong_slot
from shared.protocol.records import NOT_MEASURED, Event, EventKind, encode_states


def microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _decision_us(attempt: Attempt | Choice | None) -> int:
    return NOT_MEASURED if attempt is None or attempt.decision_us is None else attempt.decision_us


class SlotRunner:
    def __init__(
        self,
        scenario: Scenario,
        run: str,
        members: Iterable[Member],
        batches: BatchSender,
        transmit: Transmit,
        wal: WriteAheadLog,
        medium: Reception | None,
    ) -> None:
        self.closed = 0
        self.is_open = False
        self.asked = 0  # the slot that the latest outcomes ask for; 0 once none is left
        self.last_asked = 0
        self.awaited: set[int] = set()  # present sources that have not answered for `asked`
        self.excused_until = 0  # up to this slot, an attempt is late because of an outage
        self.started_at = self.opened_at = self.resend_at = math.inf
        self._model = model = ModelStepper(scenario)
        self._state = model.state
        self._medium = medium
        self._sessions = [SourceSession(run, each, model.world, transmit) for each in members]
        self._scenario = scenario
        self._delay = scenario.feedback_delay
        self._has_one_mu = model.world.has_one_mu
        self._with_caveat: set[int] = set()
        self._batches = batches
        self._log_change = wal.register(
            self._snapshot,
            slots=self._restore,
            session=lambda index, *state: self._sessions[index].restore(*state),
            held=lambda index, *held: self._sessions[index].hold(*held),
            open=self.open_silently,
            close=self._replay,
        )

    def _snapshot(self) -> Iterator[Entry]:
        counts = (self.closed, self.is_open, self.asked, self.last_asked)
        yield ("slots", counts, self.started_at, self.opened_at, self._model.snapshot())
        yield from (session.entry() for session in self._sessions)

    def _restore(self, counts: list[Any], started: float, opened: float, model: list[Any]) -> None:
        self.closed, self.is_open, self.asked, self.last_asked = counts
        self.started_at, self.opened_at = started, opened
        self._model.restore(model)
        self._state = self._model.state

    def _replay(
        self,
        closed_us: int,
        late_us: int,
        read: list[Any],
        success: list[bool] | None,
        *columns: list[int],
    ) -> None:
        reading_of = {source: value for _, source, value in read}
        answers = []
        for session, channel, response_us, decision_us in zip(
            self._sessions, *columns, strict=True
        ):
            member, answer = session.member, session.pop_answer(self.closed + 1)
            if response_us != NOT_MEASURED and not answer[0]:  # it was not logged on arrival
                choice = Choice(member.token, channel, decision_us, reading_of.get(member.number))
                answer = choice, response_us
            answers.append(answer)
        received = {m for m, delivered in enumerate(success or (), 1) if delivered}
        logged = (
            (lambda slot, choices: received) if success else None
        )  # a medium is asked only once
        self._play(answers, logged, closed_us, late_us, -math.inf)

    @property
    def has_started(self) -> bool:
        return self.started_at < math.inf

    def session(self, member: Member) -> SourceSession:
        return self._sessions[member.number - 1]

    def is_asleep(self, member: Member) -> bool:
        return self.closed < self.session(member).sleeps

    def has_asked(self, member: Member, slot: int) -> bool:
        """Whether outcomes have reached this slot, which is by the source's own count."""
        return self._delay < slot <= self.last_asked - self.session(member).sleeps

    def may_still_answer(self) -> bool:
        return any(each.member.present and each.owes(self.closed) for each in self._sessions)

    def record_event(
        self,
        kind: EventKind,
        now: float,
        member: Member | None = None,
        detail: str = "",
        slot: int | None = None,
    ) -> None:
        """`slot` is the first that the event affects, if that is not the next to close."""
        event = Event(
            slot=slot or self.closed + 1,
            at_s=round(max(now - self.started_at, 0.0), 6),
            kind=kind,
            source=member.number if member else None,
            name=member.name if member else None,
            detail=detail,
        )
        self._batches.add_event(event)

    def open_silently(self, now: float) -> None:
        """Open the next slot, if one is left, and prepare the outcomes without sending them."""
        self._log_change(("open", now))
        self.started_at, self.opened_at = min(self.started_at, now), now
        self.is_open = self.closed < self._scenario.slots
        next_slot = self.closed + 1 + self._delay
        self.asked = next_slot if next_slot <= self._scenario.slots else 0
        self.last_asked = self.asked or self.last_asked
        self._prepare_outcomes()

    def _prepare_outcomes(self) -> None:
        for session, age in zip(self._sessions, self._state.told_ages, strict=True):
            session.prepare_outcome(self.closed, self.asked, age)

    def open(self, now: float, tells_absent: bool) -> None:
        """Send the outcomes of the slot that closed. Unless it was the last, they open the next."""
        self.open_silently(now)
        for session in self._sessions:
            member = session.member
            if member.present or tells_absent:
                overdue_at = session.send_outcome(self.is_open, now)
                if overdue_at < self.resend_at:
                    self.resend_at = overdue_at
            if member.present and self.asked and self.closed >= session.sleeps:
                self.awaited.add(member.number)

    def take(self, member: Member, attempt: Attempt, now: float) -> bool:
        """Returns whether the attempt is new, in time or late, rather than a repeat."""
        if not 0 <= attempt.channel <= self._scenario.channels:
            detail = f"channel {attempt.channel} is not between 0 and {self._scenario.channels}"
            raise BadMessage("bad-channel", detail, attempt.token)
        session = self._sessions[member.number - 1]
        latest = self.last_asked - session.sleeps  # by the source's own count
        slot = attempt.slot + session.sleeps
        in_time = slot > self.closed
        if not self._delay < attempt.slot <= latest or (
            not in_time and member.number > self._scenario.built_in and session.is_miscounted(slot)
        ):
            if attempt.slot < latest:
                session.fell_behind()
            detail = wrong_slot(attempt.slot, latest if latest > self._delay else 0)
            raise BadMessage("wrong-slot", detail, attempt.token)
        response_us = session.answer(attempt, in_time, now)
        if response_us is None:
            return False
        caveat = attempt.caveat
        if caveat and caveat in get_args(Caveat) and member.number not in self._with_caveat:
            self._with_caveat.add(member.number)
            self.record_event("caveat", now, member, caveat)
        if not in_time:
            if slot > self.excused_until:
                self._batches.add_late(slot, member.number, response_us, _decision_us(attempt))
            return True
        if self._delay:
            choice = (attempt.token, attempt.channel, attempt.decision_us, attempt.reading)
            self._log_change(("held", member.number - 1, slot, choice, response_us))
        if slot == self.asked:
            self.awaited.discard(member.number)
        return True

    def close(self, closed_at: float, lateness_us: int, now: float) -> None:
        answers = [session.pop_answer(self.closed + 1) for session in self._sessions]
        self._play(
            answers, self._medium, microseconds(closed_at - self.started_at), lateness_us, now
        )

    def _play(
        self,
        answers: list[Answer],
        medium: Reception | None,
        closed_us: int,
        lateness_us: int,
        now: float,
    ) -> None:
        slot, sessions = self.closed + 1, self._sessions
        choices, responses, decisions = [], [], []
        for attempt, response_us in answers:
            choices.append(attempt.channel if attempt else 0)
            responses.append(response_us)
            decisions.append(_decision_us(attempt))
        states, result = self._model.play(choices, medium)
        success, told_acquired = result.success, self._state.told_acquired
        record = SlotRecord(
            encode_states(states, self._has_one_mu),
            microseconds(self.opened_at - self.started_at),
            closed_us,
            lateness_us,
            result.channel,
            result.acquired,
            success,
            result.aoi,
            responses,
            decisions,
        )
        readings = []
        for index, (attempt, _) in enumerate(answers):
            sessions[index].set_result(attempt, told_acquired[index], success[index])
            if success[index] and attempt and attempt.reading is not None:
                readings.append((slot, index + 1, attempt.reading))
        columns = success if medium else None, choices, responses, decisions
        self._log_change(("close", closed_us, lateness_us, readings, *columns))
        self._batches.add_slot(slot, record, readings, now)
        self.closed = slot
        self.halt()

    def stop_awaiting(self, member: Member) -> None:
        self.awaited.discard(member.number)

    def excuse_open_slots(self) -> None:
        self.excused_until = self.closed + 1 + self._delay

    def halt(self) -> None:
        """Take no more attempts for the open slot."""
        self.is_open = False
        self.awaited.clear()

    def resend(self, now: float, hurry: bool, is_asking: bool) -> None:
        """Repeat outcomes to everyone as a heartbeat, and in a `hurry` sooner to those awaited."""
        self.resend_at = min(
            session.resend(hurry and number in self.awaited, is_asking and self.is_open, now)
            for number, session in enumerate(self._sessions, 1)
        )

    def repeat_outcomes(self, now: float) -> None:
        """Send the outcomes again, only to hear who is there."""
        for session in self._sessions:
            session.send_outcome(False, now)

    def ask_again(self, now: float) -> None:
        """After a crash, ask for the attempts that the open slot still lacks."""
        if not self.is_open:
            return
        self._prepare_outcomes()
        for session in self._sessions:
            if session.has_answered:
                session.send_outcome(False, now)
            elif session.member.present:
                self.expect(session.member, now)

    def expect(self, member: Member, now: float) -> None:
        """The source is here, or here again: send it the latest outcome, and await any answer."""
        session = self.session(member)
        if self.is_open and not session.has_answered and not self.is_asleep(member):
            if self.asked:
                self.awaited.add(member.number)
            self.resend_at = min(self.resend_at, session.send_outcome(self.is_open, now))

    def reset_session(self, member: Member) -> None:
        """A new agent holds the place. It inherits the age, but no observation."""
        session, age = self.session(member), self._state.told_ages[member.number - 1]
        session.reset(self.asked)
        if self.is_open and not session.has_answered:
            session.prepare_outcome(self.closed, self.asked, age)
        self._log_change(session.entry())

    def withhold_outcomes(self, member: Member, hears_next: bool) -> None:
        """Between slots: send the source no more outcomes, except the next if it `hears_next`.

        Heartbeats would wait in its socket, and its policy would then choose for each of them.
        """
        self.session(member).withhold_from(self.closed + hears_next)
        self._log_change(self.session(member).entry())

    def stop_withholding(self, member: Member) -> None:
        self.session(member).withhold_until(self.closed)
        self._log_change(self.session(member).entry())
