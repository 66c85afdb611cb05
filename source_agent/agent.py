"""One source's core. It joins, then answers each outcome with an attempt.

The channel broker does all the resending. A source learns from an outcome once, and answers a
repeated outcome with the same attempt. It resends only its join and its report of a failure.
"""

import logging
import math
import time
from collections.abc import Callable

from shared.errors import COMPLETE, FAILED, InputError, printable
from shared.protocol.messages import (
    DOWN,
    Down,
    End,
    Error,
    Leave,
    Outcome,
    Welcome,
    encode_attempt,
    wire_text,
)
from shared.protocol.node import Node, NodeExit, SilenceTimer
from shared.protocol.topics import NAME_RULE, Topics, is_name
from source_agent.checked_policy import CheckedPolicy, PolicyError
from source_agent.join_handshake import JoinHandshake
from source_agent.policy_lookup import Process

log = logging.getLogger(__name__)

_JOIN_EVERY_S = 0.25
_JOIN_AGAIN_S = 0.5  # after the welcome, since a hidden clock may keep a source waiting
_TOTAL_TICKS_PER_S = 500  # of all sources, so that a thousand leave CPU time for the slots
_LONGEST_TICK_S = 2.0  # after a longer silence, another agent with this name may take its place
_REMIND_EVERY_S = 10.0
_END_WAIT_S = 5.0
_FATAL = ("name-taken", "place-taken", "run-full")


class SourceAgent(Node):
    def __init__(
        self,
        topics: Topics,
        name: str,
        number: int | None = None,
        policy: str | None = None,
        join_timeout_s: float = math.inf,
        decided: Callable[[], int] | None = None,
        process: Process = "own",
    ) -> None:
        """`policy` overrides the scenario's. Code is never loaded because a message names it.

        On a virtual clock, `decided` is called after each choice, and returns its time in µs.
        """
        if not is_name(name):
            raise InputError(f"'{printable(name)}' cannot be a source's name: {NAME_RULE}")
        super().__init__(topics.down(name))
        self.failure: NodeExit | None = None  # the policy's error, kept until the run has ended
        self._name = name
        self._up = topics.up(name)
        self._handshake = JoinHandshake(number, policy, process)
        self._token = self._handshake.token
        self._timeout_s = join_timeout_s
        self._decided = decided
        self._silence = SilenceTimer()
        self._remind_at_s = _REMIND_EVERY_S
        self._shortest_tick_s = 0.0
        self._run: str | None = None
        self._policy: CheckedPolicy | None = None
        self._last: Outcome | None = None
        self._early: Outcome | None = None  # the opening one, if it overtook the welcome
        self._attempt = b""
        self._chosen_for = 0  # with a feedback delay, outcomes go on after the last choice

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        message = DOWN.read_or_none(payload)
        if message is None:
            return
        if self.failure:
            self._after_failure(message, now)
            return
        try:
            if message.type == "outcome" and message.run == self._run:
                self._silence.broken(now)
                self._on_outcome(message)
            elif message.type == "outcome" and not message.slot:
                self._early = message
            elif message.type == "welcome" and message.token == self._token:
                self._on_welcome(message, now)
            elif message.type == "brief" and message.token == self._token:
                if self._handshake.take(message):
                    self._ask_to_join()
            elif message.type == "end" and self._belongs_to(message.run):
                self._on_end(message)
            elif message.type == "error" and message.token == self._token:
                self._on_error(message)
        except PolicyError as error:
            self.failure = NodeExit(error.exit_status, str(error))
            if message.type == "welcome":
                self._run, self._timeout_s = message.run, message.timeout_s or math.inf
            self._report_failure()

    def _report_failure(self) -> None:
        """Without this report, the source would count as absent and the run as complete."""
        assert self.failure and self.failure.error
        self.send(self._up, Leave(token=self._token, error=wire_text(self.failure.error)))

    def _after_failure(self, message: Down, now: float) -> None:
        if message.type == "end" and message.run == self._run:
            self._report_failure()
            self.ending = self.failure
        elif message.type == "outcome" and message.run == self._run:
            self._silence.broken(now)

    def _belongs_to(self, run: str) -> bool:
        return run == self._run if self._run else self._handshake.has_heard_of(run)

    def _ask_to_join(self) -> None:
        if self._last is None:
            for request in self._handshake.requests():
                self.send(self._up, request)

    def _on_welcome(self, welcome: Welcome, now: float) -> None:
        if self._last:
            return
        self._silence.broken(now)
        if welcome.run == self._run or not (started := self._handshake.start(welcome)):
            return
        name, self._policy = started
        self._run, self._timeout_s = welcome.run, welcome.timeout_s or math.inf
        self._shortest_tick_s = min(
            welcome.sources / _TOTAL_TICKS_PER_S, _LONGEST_TICK_S, self._timeout_s / 4
        )
        log.info("%s: joined as source %d, playing %s", self._name, welcome.source, name)
        if self._early and self._early.run == self._run:
            self._on_outcome(self._early)

    def _on_outcome(self, outcome: Outcome) -> None:
        if self._last is None or outcome.slot > self._last.slot:
            self._last = outcome
            self._attempt = self._decide(outcome)
        if outcome.slot == self._last.slot and self._attempt:
            self.outbox.append((self._up, self._attempt))

    def _decide(self, outcome: Outcome) -> bytes:
        assert self._policy
        began = time.perf_counter_ns()
        if outcome.channel:
            self._policy.observe(outcome.slot, outcome.channel, outcome.acquired, outcome.success)
        if not outcome.next:
            return b""
        self._chosen_for = outcome.next
        channel = self._policy.choose(outcome.next, outcome.age) or 0
        spent_us = self._decided() if self._decided else (time.perf_counter_ns() - began) // 1000
        reading = self._policy.reading(outcome.next) if channel else None
        return encode_attempt(
            outcome.run, self._token, outcome.next, channel, spent_us, reading, self._policy.caveat
        )

    def _on_end(self, end: End) -> None:
        self.send(self._up, Leave(token=self._token))
        log.info("%s: the run %s", self._name, "is complete" if end.complete else "was stopped")
        self.ending = NodeExit(COMPLETE if end.complete else FAILED)

    def _on_error(self, error: Error) -> None:
        text = f"{self._name} was refused: {printable(error.detail, 200)}"
        if error.reason in _FATAL:
            self.fail(text)
        elif error.reason != "too-frequent":
            log.warning("%s", text)

    def tick(self, now: float) -> None:
        usual_s = _JOIN_AGAIN_S if self._run and not self._last else _JOIN_EVERY_S
        self.wake_at = now + max(usual_s, self._shortest_tick_s)
        silent_s = self._silence.seconds(now)
        if self.failure:
            self._report_failure()
            if silent_s > self._timeout_s:
                self.ending = self.failure
            elif silent_s > self._remind_at_s:
                self._remind_at_s = math.inf
                log.warning("%s; waiting to tell the channel broker", self.failure.error)
            return
        self._ask_to_join()
        has_played = self._last and not self._last.next and self._last.slot >= self._chosen_for
        if has_played and silent_s > _END_WAIT_S:
            self.ending = NodeExit(COMPLETE)  # every slot was played; only `end` was lost
        elif silent_s > self._timeout_s:
            cause = self.server_trouble or "nothing heard from the channel broker"
            self.fail(f"{self._name} gave up after {silent_s:.0f} s: {cause}")
        elif silent_s > self._remind_at_s:
            self._remind_at_s *= 2
            log.info("%s: waiting for the channel broker", self._name)

    def stop(self, reason: str, now: float) -> None:
        if self.failure:
            self._report_failure()
            self.ending = self.failure
            return
        self.send(self._up, Leave(token=self._token))
        self.fail(f"{self._name}: {reason}")
