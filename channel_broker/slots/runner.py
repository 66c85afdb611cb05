"""One slot after another: open, collect attempts, play them, record.

Invariants:
- An attempt counts only in the slot it names, only until that slot closes, and only once.
- While slot t is open, outcomes ask for slot t + `feedback_delay`. Lock-step waits for those
  answers, not for slot t's: an agent ignores an outcome once it has seen a newer one.
- A slot is in the journal's hands before any source is told of it.
- Between `close` and `open` nothing is open, and heartbeats repeat the outcome before.
- No slot waits for a source that sleeps through it.
- An attempt is noted as it comes only if it could not be asked for again: under `feedback_delay`.
- In real time, slots that an outage has overtaken close as scheduled, and nobody is asked for them.
  Every slot that it may have cost an attempt is recorded without a lateness.
"""

import math
from collections.abc import Iterable, Iterator
from typing import Any, get_args

from channel_broker.membership.roster import Member
from channel_broker.recording.batch_sender import BatchSender, SlotRecord
from channel_broker.recovery.write_ahead_log import Entry, WriteAheadLog
from channel_broker.slots.source_session import Answer, Choice, SourceSession, Transmit
from shared.config.scenario import Scenario
from shared.model.stepper import ModelStepper
from shared.protocol.messages import Attempt, BadMessage, Caveat, wrong_slot
from shared.protocol.records import NOT_MEASURED, Event, encode_states


def _microseconds(seconds: float) -> int:
    return round(seconds * 1e6)


def _decision_us(attempt: Attempt | Choice | None) -> int:
    return NOT_MEASURED if attempt is None or attempt.decision_us is None else attempt.decision_us


class SlotRunner:
    def __init__(
        self,
        scenario: Scenario,
        run: str,
        members: Iterable[Member],
        journal: BatchSender,
        transmit: Transmit,
        notebook: WriteAheadLog,
    ) -> None:
        self._jot = notebook.enrol(
            self._whole,
            slots=self._restore,
            exchange=lambda index, state: self._exchanges[index].restore(state),
            held=lambda index, *held: self._exchanges[index].hold(*held),
            open=self._open_quietly,
            close=self._close_again,
        )
        self.is_behind = False  # the schedule, after an outage
        self._excused_until = 0
        self.closed = 0
        self.is_open = False
        self.asked = 0  # the slot that the latest outcomes ask for; 0 once none is left
        self.opened_at = math.inf
        self.deadline = math.inf  # lock-step has none
        self._scenario = scenario
        self._slot_s = (scenario.slot_ms or 0) / 1000
        self._delay = scenario.feedback_delay
        self._last_asked = 0
        self._members = list(members)
        self._model = ModelStepper(scenario)
        world = self._model.world
        self._has_one_mu = world.has_one_mu
        self._exchanges = [SourceSession(run, member, world, transmit) for member in self._members]
        self._journal = journal
        self._started_at = self._resend_at = math.inf
        self._awaited: set[int] = set()  # present sources that owe the slot asked for

    def _whole(self) -> Iterator[Entry]:
        counts = (self.closed, self.is_open, self.asked, self._last_asked)
        yield ("slots", counts, self._started_at, self.opened_at, self._model.snapshot())
        yield from (("exchange", index, each.state()) for index, each in enumerate(self._exchanges))

    def _restore(self, counts: list[Any], started: float, opened: float, model: list[Any]) -> None:
        self.closed, self.is_open, self.asked, self._last_asked = counts
        self._started_at, self.opened_at = started, opened
        self._model.restore(model)

    @property
    def has_started(self) -> bool:
        return self._started_at < math.inf

    @property
    def wake_at(self) -> float:
        return self.deadline if self._slot_s else self._resend_at

    @property
    def is_answered(self) -> bool:
        return not self._awaited

    def awaits(self, member: Member) -> bool:
        return member.number in self._awaited

    def awaited(self) -> list[Member]:
        return [self._members[number - 1] for number in sorted(self._awaited)]

    def is_asleep(self, member: Member) -> bool:
        return self.closed < self._exchanges[member.number - 1].sleeps

    def is_in_time(self, member: Member, attempt: Attempt) -> bool:
        return attempt.slot + self._exchanges[member.number - 1].sleeps > self.closed

    def seconds_played(self, now: float) -> float:
        return max(now - self._started_at, 0.0)

    def _due_at(self, slot: int) -> float:
        """Counted from the start, so that lateness never adds up."""
        return self._started_at + slot * self._slot_s

    def _turn(self, now: float) -> int:
        """Returns the slot to ask for."""
        self._jot(("open", now))
        self._started_at = min(self._started_at, now)
        self.opened_at = now
        self.is_open = self.closed < self._scenario.slots
        next_slot = self.closed + 1 + self._delay
        if next_slot > self._scenario.slots:
            next_slot = 0
        self.asked, self._last_asked = next_slot, next_slot or self._last_asked
        if self._slot_s and self.is_open:
            self.deadline = self._due_at(self.closed + 1)
        return next_slot

    def _open_quietly(self, now: float) -> None:
        next_slot = self._turn(now)
        for exchange, age in zip(self._exchanges, self._model.state.told_ages, strict=True):
            exchange.begin(self.closed, next_slot, age)

    def _is_overtaken(self, now: float) -> bool:
        """Whether the next slot to close fell wholly into the outage. If not, that is over."""
        self.is_behind = self.closed < self._scenario.slots and self._due_at(self.closed + 1) <= now
        self._excused_until = self.closed + 1 + self._delay
        return self.is_behind

    def stand_by(self) -> None:
        """No slot closes before `come_back`."""
        self.deadline = math.inf

    def call_out(self, now: float) -> None:
        """Repeat the outcomes, only to hear who is there."""
        for exchange in self._exchanges:
            exchange.tell(False, now)

    def come_back(self, now: float) -> None:
        """Go on from the notes, with the slot that was open."""
        is_overtaken = self._slot_s and self.has_started and self._is_overtaken(now)
        if not self.is_open:
            return
        if self._slot_s:
            self.deadline = self._due_at(self.closed + 1)
        if is_overtaken:
            return
        ages = self._model.state.told_ages
        for member, exchange, age in zip(self._members, self._exchanges, ages, strict=True):
            exchange.begin(self.closed, self.asked, age)
            if exchange.has_answered:
                exchange.tell(False, now)
            elif member.present:
                self.expect(member, now)

    def open(self, now: float) -> None:
        """Send the outcomes of the slot that closed. Unless it was the last, they open the next."""
        if self.is_behind and self._is_overtaken(now):
            self._open_quietly(self._due_at(self.closed))
            return
        next_slot = self._turn(now)
        ages = self._model.state.told_ages
        for member, exchange, age in zip(self._members, self._exchanges, ages, strict=True):
            exchange.begin(self.closed, next_slot, age)
            # Lock-step races on without an absent source, which gets a heartbeat's worth only.
            if member.present or self._slot_s:
                overdue_at = exchange.tell(self.is_open, now)
                if overdue_at < self._resend_at:
                    self._resend_at = overdue_at
            if member.present and next_slot and self.closed >= exchange.sleeps:
                self._awaited.add(member.number)

    def take(self, member: Member, attempt: Attempt, now: float) -> bool:
        """Returns whether the attempt was news, in time or late, rather than a repeat."""
        if not 0 <= attempt.channel <= self._scenario.channels:
            detail = f"channel {attempt.channel} is not between 0 and {self._scenario.channels}"
            raise BadMessage("bad-channel", detail, attempt.token)
        exchange = self._exchanges[member.number - 1]
        latest = self._last_asked - exchange.sleeps  # by the source's own count
        if not self._delay < attempt.slot <= latest:
            raise self._wrong_slot(exchange, attempt, latest)
        slot = attempt.slot + exchange.sleeps
        in_time = slot > self.closed
        if not in_time and member.number > self._scenario.built_in and exchange.is_astray(slot):
            raise self._wrong_slot(exchange, attempt, latest)
        response_us = exchange.answer(attempt, in_time, now)
        if response_us is None:
            return False
        if attempt.caveat and not exchange.has_caveat and attempt.caveat in get_args(Caveat):
            exchange.has_caveat = True
            at_s = round(self.seconds_played(now), 6)
            who = {"source": member.number, "name": member.name, "detail": attempt.caveat}
            self._journal.add_event(Event(slot=self.closed + 1, at_s=at_s, kind="caveat", **who))
        if not in_time:
            if slot > self._excused_until:
                self._journal.add_late(slot, member.number, response_us, _decision_us(attempt))
            return True
        if self._delay:
            choice = (attempt.token, attempt.channel, attempt.decision_us, attempt.reading)
            self._jot(("held", member.number - 1, slot, choice, response_us))
        if slot == self.asked:
            self._awaited.discard(member.number)
        return True

    def _wrong_slot(self, exchange: SourceSession, attempt: Attempt, latest: int) -> BadMessage:
        if attempt.slot < latest:
            exchange.fall_behind()
        detail = wrong_slot(attempt.slot, latest if latest > self._delay else 0)
        return BadMessage("wrong-slot", detail, attempt.token)

    def close(self, now: float) -> None:
        slot = self.closed + 1
        is_timed = self._slot_s and slot > self._excused_until
        self._play(
            [exchange.release(slot) for exchange in self._exchanges],
            _microseconds((self.deadline if self.is_behind else now) - self._started_at),
            _microseconds(now - self.deadline) if is_timed else NOT_MEASURED,
            now,
        )

    def _close_again(
        self, closed_us: int, lateness_us: int, readings: list[Any], *columns: list[int]
    ) -> None:
        read = {source: value for _, source, value in readings}
        answers = [exchange.release(self.closed + 1) for exchange in self._exchanges]
        for member, channel, response_us, decision_us in zip(self._members, *columns, strict=True):
            if response_us != NOT_MEASURED and not answers[member.number - 1][0]:
                choice = Choice(member.token, channel, decision_us, read.get(member.number))
                answers[member.number - 1] = choice, response_us
        self._play(answers, closed_us, lateness_us, -math.inf)

    def _play(self, answers: list[Answer], closed_us: int, lateness_us: int, now: float) -> None:
        slot, exchanges = self.closed + 1, self._exchanges
        choices, responses, decisions = [], [], []
        for attempt, response_us in answers:
            choices.append(attempt.channel if attempt else 0)
            responses.append(response_us)
            decisions.append(_decision_us(attempt))
        states, result = self._model.play(choices)
        success, told_acquired = result.success, self._model.state.told_acquired
        record = SlotRecord(
            encode_states(states, self._has_one_mu),
            _microseconds(self.opened_at - self._started_at),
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
            exchanges[index].settle(attempt, told_acquired[index], success[index])
            if success[index] and attempt and attempt.reading is not None:
                readings.append((slot, index + 1, attempt.reading))
        self._jot(("close", closed_us, lateness_us, readings, choices, responses, decisions))
        self._journal.add_slot(slot, record, readings, now)
        self.closed = slot
        self.halt()

    def halt(self) -> None:
        """Take no more attempts for the open slot."""
        self.is_open, self.deadline = False, math.inf
        self._awaited.clear()

    def resend(self, now: float) -> None:
        """Repeat outcomes: soon where lock-step waits for one, and to everyone as a heartbeat."""
        is_asking = self.is_open and not self.is_behind
        self._resend_at = min(
            exchange.repeat(not self._slot_s and number in self._awaited, is_asking, now)
            for number, exchange in enumerate(self._exchanges, 1)
        )

    def expect(self, member: Member, now: float) -> None:
        """The source is here, or here again: tell it the latest outcome, and await any answer."""
        exchange = self._exchanges[member.number - 1]
        if self.is_open and not exchange.has_answered and not self.is_asleep(member):
            if self.asked:
                self._awaited.add(member.number)
            self._resend_at = min(self._resend_at, exchange.tell(self.is_open, now))

    def excuse(self, member: Member) -> None:
        self._awaited.discard(member.number)

    def start_afresh(self, member: Member) -> None:
        """A new agent holds the place. It inherits the age, but no observation."""
        exchange = self._exchanges[member.number - 1]
        exchange.start_afresh(self.asked)
        if self.is_open and not exchange.has_answered:
            exchange.begin(self.closed, self.asked, self._model.state.told_ages[member.number - 1])
        self._jot_exchange(member)

    def keep_out(self, member: Member, hears_next: bool) -> None:
        """Between slots: send it no outcome until `let_in`, but for the next if it `hears_next`.

        Heartbeats would wait in its socket, and its policy would then choose for each of them.
        """
        self._exchanges[member.number - 1].withhold_from(self.closed + hears_next)
        self._jot_exchange(member)

    def let_in(self, member: Member) -> None:
        self._exchanges[member.number - 1].withhold_until(self.closed)
        self._jot_exchange(member)

    def _jot_exchange(self, member: Member) -> None:
        self._jot(("exchange", member.number - 1, self._exchanges[member.number - 1].state()))

    def missed_last(self, member: Member) -> bool:
        return self._exchanges[member.number - 1].missed_last

    def may_still_answer(self) -> bool:
        return any(
            member.present and exchange.owes(self.closed)
            for member, exchange in zip(self._members, self._exchanges, strict=True)
        )
