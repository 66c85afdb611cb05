"""Messages between the channel broker and its sources: read, sent, or refused.

Invariants:
- Whatever a member sends or is sent crosses its link, but for refusals.
- Every bad message is counted. The first of its kind is noted, and answers are rationed.
"""

import logging
from collections.abc import Callable

from channel_broker.membership.roster import Member, RecordEvent, Roster
from channel_broker.recovery.write_ahead_log import WriteAheadLog
from channel_broker.transport.link_emulator import LinkEmulator
from channel_broker.transport.rate_limits import STRANGERS, ErrorRateLimiter
from shared.errors import printable
from shared.protocol.messages import BadMessage, Brief, End, Up, Welcome, read_up
from shared.protocol.topics import NAME_RULE, Topics, is_name

log = logging.getLogger(__name__)

_LONGEST_NAME_ANSWERED = 40


class SourceTransport:
    def __init__(
        self,
        topics: Topics,
        roster: Roster,
        links: LinkEmulator,
        publish: Callable[[str, bytes], None],
        handle: Callable[[str, Up, float], None],
        note: RecordEvent,
        notebook: WriteAheadLog,
    ) -> None:
        """`handle` gets each message that arrives, and may raise BadMessage to refuse it."""
        self._topics = topics
        self._roster = roster
        self._links = links
        self._publish = publish
        self._handle = handle
        self._note = note
        self._complaints = ErrorRateLimiter(notebook)

    def rejected(self) -> dict[str, dict[str, int]]:
        return self._complaints.totals()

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
        self._publish(self._topics.down(name), payload)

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

    def _arrive(self, name: str, message: Up, now: float) -> None:
        try:
            self._handle(name, message, now)
        except BadMessage as problem:
            self._refuse(name, problem, now)

    def _refuse(self, name: str, problem: BadMessage, now: float) -> None:
        member = self._roster.named(name)
        sender = str(member.number) if member else STRANGERS
        reply = problem.reply()
        if self._complaints.count(sender, problem.reason):
            detail = f"{problem.reason}: {reply.detail}"
            who = str(member or f"'{printable(name)}'")
            log.warning("refused a message from %s: %s", who, detail)
            self._note("rejected", now, member, detail if member else f"{who}: {detail}")
        answerable = 0 < len(name) <= _LONGEST_NAME_ANSWERED
        if answerable and self._complaints.may_reply(sender, problem.reason, now):
            self._deliver(name, reply.encode(), now)
