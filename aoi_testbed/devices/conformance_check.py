"""Checks that an agent follows the protocol, by acting as a scripted channel broker to it."""

import math
import secrets
from collections import Counter, deque
from collections.abc import Callable, Generator
from typing import NamedTuple, TypeVar

from shared.errors import COMPLETE, FAILED, printable
from shared.model.slot import next_age
from shared.protocol.messages import (
    Attempt,
    BadMessage,
    Brief,
    End,
    Join,
    Leave,
    Outcome,
    Up,
    Welcome,
    read_up,
    wrong_slot,
)
from shared.protocol.node import Node, NodeExit
from shared.protocol.topics import Topics, is_name

_SOURCES, _CHANNELS = 3, 5
_ANSWER_S = 3.0
_QUIET_S = 0.7
_REPEATS = 12
_DELAY = 3
_TIMED_SLOTS, _TIMED_S = 500, 10.0
_BRIEF = ('{"horizon":10', '00,"unknown":true,"pol', 'icy":"dlf"}')

_NEW_TOKEN = "its token changed; draw one at the start, and keep it in every message"
_KEPT_WELCOME = "it kept an earlier run's welcome; take the newest until the first outcome"

_Result = TypeVar("_Result")
_Kind = TypeVar("_Kind", Join, Attempt, Leave)
# A step yields the time until which it waits, and is resumed with a message, or None at that time.
_Step = Generator[float, Up | None, _Result]


class Verdict(NamedTuple):
    check: str
    problem: str | None


class _Failed(Exception):
    pass


class _Fatal(_Failed):
    """The remaining checks would only say the same again."""


class ConformanceCheck(Node):
    sets_the_pace = True

    def __init__(self, topics: Topics, wait_s: float, report: Callable[[Verdict], None]) -> None:
        super().__init__(topics.up("#"))
        self.response_ms: list[float] = []
        self._topics = topics
        self._wait_s = wait_s
        self._report = report
        self._run = secrets.token_hex(4)
        self._name = self._token = ""
        self._takes_brief = False
        self._now = 0.0
        self._slot = self._channel = self._delay = 0
        self._chosen: deque[int] = deque()  # with late feedback, for this slot and those to come
        self._picks: Counter[int] = Counter()
        self._first_attempt: Attempt | None = None
        self._age = 1
        self._bad_message: str | None = None
        self._script: _Step[None] | None = None

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        name = self._topics.sender(topic)
        if not self._script or not is_name(name) or self._name not in ("", name):
            return
        self._name = name
        try:
            self._resume(read_up(topic, payload), now)
        except BadMessage as problem:
            self._bad_message = self._bad_message or f"{problem.reason}: {printable(problem, 200)}"
            if not self._token:
                self._resume(None, now)

    def tick(self, now: float) -> None:
        self._script = self._script or self._run_checks()
        self._resume(None, now)

    def connected(self, now: float) -> None:
        """Nothing to do: a tick now would cut a wait short."""

    def _resume(self, message: Up | None, now: float) -> None:
        assert self._script
        self._now = now
        try:
            self.wake_at = self._script.send(message)
        except StopIteration:
            self.wake_at = math.inf

    def _run_checks(self) -> _Step[None]:
        passed = True
        for check, step in (
            ("joining", self._joining),
            ("a brief in parts", self._brief_in_parts),
            ("a lost welcome", self._lost_welcome),
            ("a newer welcome", self._newer_welcome),
            ("normal slots", self._normal_slots),
            ("channel numbers", self._channel_numbers),
            ("a repeated outcome", self._repeated_outcome),
            ("a lost outcome", self._lost_outcome),
            ("a skipped slot", self._skipped_slot),
            ("late feedback", self._late_feedback),
            ("the end of a run", self._end),
        ):
            if step == self._brief_in_parts and not self._takes_brief:
                continue
            self._bad_message = problem = None
            is_fatal = False
            try:
                yield from step()
            except _Failed as failure:
                problem, is_fatal = str(failure), isinstance(failure, _Fatal)
            problem = self._bad_message or problem
            self._report(Verdict(check, problem))
            passed &= not problem
            if is_fatal or (problem and step in (self._joining, self._normal_slots)):
                break
        self.ending = NodeExit(COMPLETE if passed else FAILED)

    def _next(self, kind: type[_Kind], seconds: float) -> _Step[_Kind | None]:
        until = self._now + seconds
        while (message := (yield until)) is not None:
            if isinstance(message, kind):
                return message
        return None

    def _send_down(self, message: Brief | Welcome | Outcome | End) -> None:
        self.send(self._topics.down(self._name), message)

    def _joining(self) -> _Step[None]:
        join = yield from self._next(Join, self._wait_s)
        if join is None:
            raise _Failed(
                self.server_trouble
                or f"no agent joined within {self._wait_s:g} s. If one is running, check that it "
                f"sends joins to {self._topics.up('NAME')}, with NAME as its MQTT user name"
            )
        self._token, self._takes_brief = join.token, bool(join.takes_brief)

    def _confirms(self, parts: tuple[int, ...], seconds: float) -> _Step[bool]:
        for part in parts:
            text, count = _BRIEF[part - 1], len(_BRIEF)
            self._send_down(
                Brief(run=self._run, token=self._token, part=part, parts=count, text=text)
            )
        until = self._now + seconds
        while join := (yield from self._next(Join, until - self._now)):
            if join.briefed == self._run:
                return True
        return False

    def _brief_in_parts(self) -> _Step[None]:
        too_soon = yield from self._confirms((3, 1, 3), _QUIET_S)
        if not (yield from self._confirms((2,), _ANSWER_S)):
            raise _Failed("once it holds every part, its joins must name the run in 'briefed'")
        if too_soon:
            raise _Failed("it confirmed a brief of which a part was missing")

    def _welcome(self) -> None:
        self._send_down(
            Welcome(
                run=self._run,
                token=self._token,
                source=1,
                sources=_SOURCES,
                channels=_CHANNELS,
                policy="dlf",
                seed=1,
                slot_ms=None,
                timeout_s=30,
            )
        )

    def _lost_welcome(self) -> _Step[None]:
        again = yield from self._next(Join, _ANSWER_S)
        if again and again.token != self._token:
            raise _Fatal(_NEW_TOKEN)
        self._welcome()
        if again is None:
            raise _Failed("an unanswered join must be repeated, with the same token")

    def _answers_first_outcome(self) -> _Step[bool]:
        """Whether the first outcome gets an attempt for this run, right or wrong."""
        self._slot = 0
        self._send_down(self._close_slot(0))
        self._first_attempt = attempt = yield from self._next(Attempt, _ANSWER_S)
        return attempt is not None and attempt.run == self._run

    def _newer_welcome(self) -> _Step[None]:
        """The run that welcomed it is killed before its first slot, and another starts."""
        killed, problem = self._run, "it must go on joining until the first outcome"
        if (yield from self._next(Join, _ANSWER_S)):
            self._run, problem = secrets.token_hex(4), _KEPT_WELCOME
            if not self._takes_brief or (yield from self._confirms((1, 2, 3), _ANSWER_S)):
                self._welcome()
                if (yield from self._answers_first_outcome()):
                    return
        self._run = killed  # the other checks can go on in that run
        if (yield from self._answers_first_outcome()):
            raise _Failed(problem)
        if self._first_attempt:
            raise _Fatal("an attempt must hold the welcome's run")
        topic = self._topics.down(self._name)
        raise _Fatal(f"it answers no outcome; check that it subscribes to {topic}")

    def _close_slot(self, channel: int, is_last: bool = False) -> Outcome:
        """Return the current slot's outcome, and move on to the next slot."""
        acquired = channel > 0 and self._slot % 7 > 0
        success = acquired and self._slot % (_CHANNELS + 1) < channel  # the last is the best
        self._age = next_age(self._age, success) if self._slot else 1
        self._slot += 1
        return Outcome(
            run=self._run,
            slot=self._slot - 1,
            channel=channel,
            acquired=acquired,
            success=success,
            age=self._age,
            next=0 if is_last else self._slot + self._delay,
        )

    def _answer_to(self, outcome: Outcome) -> _Step[int]:
        self._send_down(outcome)
        return (yield from self._attempt_for(outcome.next))

    def _attempt_for(self, slot: int, attempt: Attempt | None = None) -> _Step[int]:
        """Returns its channel. An `attempt` that has come already is looked at first."""
        until, problem = self._now + _ANSWER_S, f"no attempt for slot {slot} within {_ANSWER_S:g} s"
        while attempt := attempt or (yield from self._next(Attempt, until - self._now)):
            if attempt.token != self._token:
                raise _Failed(_NEW_TOKEN)
            if attempt.run != self._run:
                raise _Failed("an attempt must hold the welcome's run")
            if not 0 <= attempt.channel <= _CHANNELS:
                raise _Failed(f"channel {attempt.channel} is not between 0 and {_CHANNELS}")
            if attempt.slot == slot:
                self._channel = attempt.channel
                self._picks[attempt.channel] += 1
                return attempt.channel
            problem, attempt = f"it {wrong_slot(attempt.slot, slot)}", None
        raise _Failed(problem)

    def _normal_slots(self) -> _Step[None]:
        yield from self._attempt_for(1, self._first_attempt)  # not timed: it was still setting up
        until = self._now + _TIMED_S
        while len(self.response_ms) < _TIMED_SLOTS and self._now < until:
            asked_at = self._now
            yield from self._answer_to(self._close_slot(self._channel))
            self.response_ms.append((self._now - asked_at) * 1000)

    def _channel_numbers(self) -> _Step[None]:
        """An agent that sends 0 and never the last, best channel probably counts from 0."""
        for _ in range(_REPEATS):  # a slow agent has played few slots so far
            if self._picks[_CHANNELS]:
                return
            yield from self._answer_to(self._close_slot(self._channel))
        if self._picks[0] and not self._picks[_CHANNELS]:
            raise _Failed(
                f"it chose channel 0 in {self._picks[0]} slots and never channel {_CHANNELS}, so "
                "it seems to count channels from 0. They count from 1, and 0 sends nothing"
            )

    def _repeated_outcome(self) -> _Step[None]:
        for _ in range(_REPEATS):
            outcome = self._close_slot(self._channel)
            first = yield from self._answer_to(outcome)
            if (second := (yield from self._answer_to(outcome))) != first:
                raise _Failed(f"it chose channel {first}, then {second}: repeat the same attempt")

    def _expect_no_new_slot(self, latest_slot: int) -> _Step[None]:
        until = self._now + _QUIET_S
        while attempt := (yield from self._next(Attempt, until - self._now)):
            if not 1 <= attempt.slot <= latest_slot:
                raise _Failed(f"it sent an attempt for slot {attempt.slot}, which was not opened")

    def _lost_outcome(self) -> _Step[None]:
        yield from self._expect_no_new_slot(self._slot)
        yield from self._answer_to(self._close_slot(self._channel))

    def _skipped_slot(self) -> _Step[None]:
        self._close_slot(self._channel)
        yield from self._answer_to(self._close_slot(0))

    def _late_feedback(self) -> _Step[None]:
        self._delay = _DELAY
        self._chosen += [self._channel, *[0] * _DELAY]
        for _ in range(_REPEATS):
            outcome = self._close_slot(self._chosen.popleft())
            self._chosen.append((yield from self._answer_to(outcome)))

    def _end(self) -> _Step[None]:
        """With late feedback, several outcomes ask for nothing before the run is over."""
        latest = self._slot + self._delay
        try:
            while self._chosen:
                self._send_down(self._close_slot(self._chosen.popleft(), is_last=True))
            yield from self._expect_no_new_slot(latest)
        finally:
            self._send_down(End(run=self._run, complete=True))
        if not (yield from self._next(Leave, _ANSWER_S)):
            raise _Failed("it must answer 'end' with 'leave'")
