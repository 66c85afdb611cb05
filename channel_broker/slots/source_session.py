"""One source's session: the outcomes that go out, and the attempts that wait for their slots.

Invariants:
- An outcome holds this source's own result and nothing about the others.
- Every copy of an outcome is the same, and a slot's first answer is the only one that counts.
- A new agent is never told the result of its predecessor's attempt.
- An agent whose own count has fallen behind is not taken for a slow one.
- A message counts slots as its source does, all else as the run does. A sleeping source gets none.
- In lock-step, what a source hears around a scheduled fault depends on slots, and not on time.
"""

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import Any, NamedTuple

from channel_broker.membership.roster import Member
from channel_broker.recovery.write_ahead_log import Entry
from shared.limits import MAX_SLOTS
from shared.model.world import World
from shared.protocol.messages import Attempt, Reading, encode_outcome
from shared.protocol.records import NOT_MEASURED

HEARTBEAT_S = 1.0
_SHORTEST_S = 0.01
_FIRST_S = 0.1
_UNANSWERED_KEPT = 8192
_NO_RESULT = (0, False, False)  # channel, acquired, success
_NO_ANSWER = (None, NOT_MEASURED)

Transmit = Callable[[Member, bytes, int, float], None]


class ResendTimer:
    """How long to wait for an answer, estimated from round trips as TCP does."""

    def __init__(self) -> None:
        self.wait_s = _FIRST_S
        self._mean = self._spread = 0.0

    def answered_in(self, seconds: float) -> None:
        """Call only for an outcome sent once: after a resend, nobody knows which was answered."""
        self._mean = self._mean or seconds
        self._spread += (abs(seconds - self._mean) - self._spread) / 4
        self._mean += (seconds - self._mean) / 8
        self.wait_s = min(max(2 * self._mean + 4 * self._spread, _SHORTEST_S), HEARTBEAT_S)

    def expired(self) -> None:
        self.wait_s = min(2 * self.wait_s, HEARTBEAT_S)


class Choice(NamedTuple):
    """The part of an attempt that the write-ahead log keeps."""

    token: str
    channel: int
    decision_us: int | None
    reading: Reading | None


Answer = tuple[Attempt | Choice | None, int]  # with the response time


class SourceSession:
    def __init__(self, run: str, member: Member, world: World, transmit: Transmit) -> None:
        self.sleeps = world.sleeps[member.number - 1]
        self.missed_last = False
        self._run = run
        self.member = member
        self._idle_slots = self.sleeps + world.scenario.feedback_delay  # before its first attempt
        self._transmit = transmit
        self._result = _NO_RESULT
        self._outcome = b""
        self._outcome_slot = self._asked = self._sends = 0
        self._first_asked = 0  # of the agent that holds the place now
        self._counts_behind = False
        self._has_delay = world.scenario.feedback_delay > 0
        self._withheld = range(0)  # outcomes, by slot
        self._sent_at = -math.inf
        self._timer = ResendTimer()
        self._unanswered: OrderedDict[int, float] = OrderedDict()  # slot: when it was offered
        self._held: dict[int, tuple[Attempt | Choice, int]] = {}  # by slot

    def entry(self) -> Entry:
        held = [
            (slot, Choice(each.token, each.channel, each.decision_us, each.reading), response_us)
            for slot, (each, response_us) in self._held.items()
        ]
        withheld = self._withheld.start, self._withheld.stop
        state = [self._result, self._outcome, self._outcome_slot, self._asked, held, withheld]
        return ("session", self.member.number - 1, state)

    def restore(self, state: list[Any]) -> None:
        result, outcome, self._outcome_slot, self._asked, held, withheld = state
        self._withheld = range(*withheld)
        self._result, self._outcome = tuple(result), outcome.encode()
        for each in held:
            self.hold(*each)

    def hold(self, slot: int, choice: list[Any], response_us: int) -> None:
        self._held[slot] = Choice(*choice), response_us

    @property
    def has_answered(self) -> bool:
        """Whether the latest outcome has its attempt."""
        return self._asked in self._held

    def prepare_outcome(self, closed: int, next_slot: int, age: int) -> None:
        self._outcome_slot, self._asked, self._sends = closed, next_slot, 0
        if self.sleeps:
            closed, next_slot = closed - self.sleeps, next_slot and next_slot - self.sleeps
        if closed >= 0:
            self._outcome = encode_outcome(self._run, closed, *self._result, age, next_slot)

    def send_outcome(self, is_open: bool, now: float) -> float:
        """Returns when an answer would be overdue."""
        if not self._outcome or self._outcome_slot in self._withheld:
            return math.inf
        if self._sends == 0 and is_open and self._asked and not self._is_last_before_pause():
            self._unanswered.setdefault(self._asked, now)
            if len(self._unanswered) > _UNANSWERED_KEPT:
                self._unanswered.popitem(last=False)
        self._sends += 1
        self._sent_at = now
        self._transmit(self.member, self._outcome, self._outcome_slot, now)
        return now + self._timer.wait_s

    def _is_last_before_pause(self) -> bool:
        """The source reads this outcome when it resumes. An answer then must not count."""
        return self._has_delay and self._outcome_slot + 1 in self._withheld

    def withhold_from(self, slot: int) -> None:
        if self._withheld.stop <= MAX_SLOTS:  # else an earlier fault is still in force
            self._withheld = range(slot, MAX_SLOTS + 1)

    def withhold_until(self, slot: int) -> None:
        if self._withheld.stop > MAX_SLOTS:
            self._withheld = range(self._withheld.start, slot)

    def resend(self, hurry: bool, is_open: bool, now: float) -> float:
        """Send again if it is time: by the resend timer in a `hurry`, and else as a heartbeat."""
        due_at = self._sent_at + (self._timer.wait_s if hurry else HEARTBEAT_S)
        if now < due_at:
            return due_at if hurry else math.inf
        if hurry:
            self._timer.expired()
        return self.send_outcome(is_open, now)

    def owes(self, slot: int) -> bool:
        return slot in self._unanswered

    def fell_behind(self) -> None:
        self._counts_behind = True

    def is_miscounted(self, slot: int) -> bool:
        """Whether an attempt for this closed slot is miscounted, rather than late."""
        return self._counts_behind or slot < self._first_asked

    def answer(self, attempt: Attempt, in_time: bool, now: float) -> int | None:
        """The response time in microseconds, or None if the attempt is a repeat."""
        slot = attempt.slot + self.sleeps
        offered_at = self._unanswered.pop(slot, None)
        if offered_at is None:
            return None
        response_us = round((now - offered_at) * 1e6)
        if in_time:
            self._held[slot] = attempt, response_us
            self._counts_behind = False
            if self._sends == 1 and slot == self._asked:
                self._timer.answered_in(now - offered_at)
        return response_us

    def pop_answer(self, slot: int) -> Answer:
        """The attempt for the slot that is closing, and its response time."""
        return self._held.pop(slot, _NO_ANSWER)

    def set_result(self, attempt: Attempt | Choice | None, acquired: bool, success: bool) -> None:
        self.missed_last = attempt is None and self._outcome_slot >= self._idle_slots
        if attempt is None or attempt.token != self.member.token:
            self._result = _NO_RESULT
        else:
            self._result = attempt.channel, acquired, success

    def reset(self, asked: int) -> None:
        self._first_asked, self._counts_behind = asked, False
        self._result, self._outcome = _NO_RESULT, b""
        self._unanswered.clear()
