"""Reads, sends and refuses the messages between the channel broker and its sources or gateway.

Invariants:
- Whatever a member sends or is sent crosses its emulated link, except refusals.
- Every bad message is counted. The first of its kind is recorded, and replies are rate-limited.
"""

import logging
from collections import defaultdict
from collections.abc import Callable

from channel_broker.membership.roster import Member, Roster, TokenBucket
from channel_broker.transport.batch_sender import BatchSender
from channel_broker.transport.link_emulator import LinkEmulator
from shared.config.policy_spec import GATEWAY
from shared.errors import printable
from shared.protocol.messages import (
    BadMessage,
    Brief,
    End,
    Report,
    Up,
    Welcome,
    read_report,
    read_up,
)
from shared.protocol.topics import NAME_RULE, Topics, is_name

log = logging.getLogger(__name__)

_LONGEST_NAME_ANSWERED = 40
_STRANGERS = "strangers"  # counted as one sender, so that made-up names take no memory


class SourceTransport:
    def __init__(
        self,
        topics: Topics,
        roster: Roster,
        links: LinkEmulator,
        batches: BatchSender,
        publish: Callable[[tuple[str, bytes]], None],
        handle: Callable[[str, Up, float], None],
        record_refusal: Callable[[Member | None, str, float], None],
    ) -> None:
        """`handle` gets each message that arrives, and may raise BadMessage to refuse it."""
        self._topics = topics
        self._roster = roster
        self._links = links
        self._publish = publish
        self._handle = handle
        self._batches = batches
        self._record_refusal = record_refusal
        # One limit per sender and reason, so that a flood of one kind does not hide a rarer reply.
        self._reply_limits: defaultdict[tuple[str, str], TokenBucket] = defaultdict(
            lambda: TokenBucket(per_second=2, burst=5)
        )

    def send(self, member: Member, message: Brief | End, now: float) -> None:
        self.transmit(member, message.encode(), message.type, now)

    def welcome(
        self, member: Member, welcome: Welcome, on_crossing: Callable[[float], None], now: float
    ) -> None:
        """`on_crossing` is called with the time for each copy that gets over the link."""

        def deliver(name: str, payload: bytes, at: float) -> None:
            self._deliver(name, payload, at)
            on_crossing(at)

        self.transmit(member, welcome.encode(), welcome.type, now, deliver)

    def transmit(
        self,
        member: Member,
        payload: bytes,
        label: int | str,
        now: float,
        deliver: Callable[[str, bytes, float], None] | None = None,
    ) -> None:
        member.earn_repeats()
        deliver = deliver or self._deliver
        self._links.carry(member.number, "down", deliver, member.name, payload, label, now)

    def _deliver(self, name: str, payload: bytes, now: float) -> None:
        self._publish((self._topics.down(name), payload))

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        name = self._topics.sender(topic)
        member = self._roster.named(name)
        try:
            if not member and not is_name(name):
                raise BadMessage("bad-name", NAME_RULE)
            message = read_up(topic, payload)
        except BadMessage as problem:
            self._refuse(name, problem, now)
            return
        if member:
            label = message.slot if message.type == "attempt" else message.type
            self._links.carry(member.number, "up", self._arrive, name, message, label, now)
        else:
            self._arrive(name, message, now)

    def read_report(self, topic: str, payload: bytes, now: float) -> Report | None:
        """The gateway's message, or None if it was refused."""
        try:
            return read_report(topic, payload)
        except BadMessage as problem:
            self._refuse(GATEWAY, problem, now, counted_as=GATEWAY)
            return None

    def _arrive(self, name: str, message: Up, now: float) -> None:
        try:
            self._handle(name, message, now)
        except BadMessage as problem:
            self._refuse(name, problem, now)

    def _refuse(
        self, name: str, problem: BadMessage, now: float, counted_as: str = _STRANGERS
    ) -> None:
        member = self._roster.named(name)
        sender = str(member.number) if member else counted_as
        reply = problem.reply()
        if self._batches.count_rejected(sender, problem.reason) == 1:
            detail = f"{problem.reason}: {reply.detail}"
            who = str(member or f"'{printable(name)}'")
            log.warning("refused a message from %s: %s", who, detail)
            self._record_refusal(member, detail if member else f"{who}: {detail}", now)
        answerable = 0 < len(name) <= _LONGEST_NAME_ANSWERED
        if answerable and self._reply_limits[sender, problem.reason].spend(now):
            self._deliver(name, reply.encode(), now)
