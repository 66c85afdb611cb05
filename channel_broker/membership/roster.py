"""Keeps track of which agent holds each of the M places.

A name holds a place for the whole run. A token tells one start of an agent from the next, and so a
restart (the old token has fallen silent) from a second device with the same name (it has not).
"""

import math
import operator
from collections import deque
from collections.abc import Iterator, Sequence
from typing import Any

from channel_broker.recovery.write_ahead_log import AppendEntry, Entry, WriteAheadLog
from shared.config.scenario import Scenario
from shared.model.seeds import digest
from shared.protocol.messages import BadMessage, Join, Parts
from shared.protocol.topics import built_in_name, describe_source

_TAKEOVER_S = 2.5  # two heartbeats unanswered
_IN_FLIGHT_S = 0.5  # a message heard this soon after another token's join may predate a crash
_REPEATS_EARNED = 4  # by each message sent: links may duplicate it, and its answer too
_MANY_TOKENS = 3  # that ask for one place while it is held
_is_present = operator.attrgetter("present")


class TokenBucket:
    """Limits how often something may happen."""

    def __init__(self, per_second: float, burst: float) -> None:
        self._per_second = per_second
        self._burst = self._left = burst
        self._at = -math.inf

    def grant(self, amount: float) -> None:
        left = self._left + amount
        self._left = left if left < self._burst else self._burst  # quicker than min(), every slot

    def spend(self, now: float) -> bool:
        self.grant((now - self._at) * self._per_second)
        self._at = now
        if self._left < 1:
            return False
        self._left -= 1
        return True


class Member:
    """One source's place, and the agent that holds it."""

    def __init__(self, number: int, log_change: AppendEntry) -> None:
        self.number = number
        self._log_change = log_change
        self.name = self.token = ""
        self.welcomed = self.present = False
        self.heard_at = -math.inf
        self.label_parts = Parts()
        self._retired: deque[str] = deque(maxlen=16)
        self._claims: dict[str, float] = {}  # other tokens, and when each first asked for the place
        # Messages that change nothing: repeated joins and attempts. Each message sent earns some.
        self._repeats = TokenBucket(per_second=50, burst=500)

    def __str__(self) -> str:
        return describe_source(self.number, self.name)

    def entry(self) -> Entry:
        state = (self.name, self.token, self.welcomed, self.present, [*self._retired])
        return ("member", self.number, state)

    def restore(self, state: list[Any]) -> None:
        """A label's parts are not logged: an agent sends them all with each join."""
        self.name, self.token, self.welcomed, self.present, retired = state
        self._retired = deque(retired, self._retired.maxlen)

    def rename(self, name: str) -> None:
        self.name = name
        self._log_change(self.entry())

    def welcome(self) -> None:
        self.welcomed = True
        self._log_change(self.entry())

    def set_present(self, present: bool) -> None:
        self.present = present
        self._log_change(self.entry())

    def hear(self, now: float) -> None:
        self.heard_at = now

    def earn_repeats(self) -> None:
        self._repeats.grant(_REPEATS_EARNED)

    def spend_repeat(self, now: float) -> None:
        if not self._repeats.spend(now):
            raise BadMessage("too-frequent", "send one attempt per outcome", self.token)

    def label(self, join: Join) -> str | None:
        """What the agent says that it plays. None while a part of that is missing."""
        return self.label_parts.whole() if join.long_label else join.policy or ""

    def yields_to(self, token: str, now: float) -> bool:
        """Whether a new token may take the place yet. Raises if it never may."""
        if len(self._claims) > 16:
            del self._claims[next(iter(self._claims))]
        is_new = token not in self._claims
        asked_at = self._claims.setdefault(token, now)
        self.refuse_if_retired(token)
        if self.present and self.heard_at > asked_at + _IN_FLIGHT_S:
            raise self._name_taken(token)
        if not self.present or not self.token or now - asked_at > _TAKEOVER_S:
            return True
        if is_new and len(self._claims) == _MANY_TOKENS:
            detail = "its joins keep changing their token; draw one at the start, and keep it"
            raise BadMessage("malformed", detail, token)
        return False

    def refuse_if_retired(self, token: str) -> None:
        if token in self._retired:
            raise self._name_taken(token)

    def _name_taken(self, token: str) -> BadMessage:
        detail = f"another agent is running under the name {self.name}; give each its own"
        return BadMessage("name-taken", detail, token)

    def hand_to(self, token: str) -> None:
        """An empty token leaves the place to the next agent of this name."""
        if self.token:
            self._retired.append(self.token)
        self.token, self.welcomed, self.label_parts = token, False, Parts()
        self._claims.clear()
        self._log_change(self.entry())


def _default_places(scenario: Scenario, names: Sequence[str]) -> dict[str, int]:
    """The place that each expected name gets, so that start order decides nothing."""
    every = range(1, scenario.sources + 1)
    places = list(every)
    if "number" in scenario.hide:  # a name that counts, such as device-2, must not tell its place
        places.sort(key=lambda m: (m > scenario.built_in, digest(scenario.seed, f"place/{m}")))
    counted = dict(zip(map(built_in_name, every), places, strict=True))
    if names:
        counted = {name: m for name, m in counted.items() if m > scenario.built_in}
    outside = (every if scenario.devices else places)[scenario.built_in :]
    devices = dict(zip(scenario.device_names, outside, strict=True))
    return counted | {name: m for m, name in enumerate(names, 1)} | devices


class Roster:
    def __init__(
        self, scenario: Scenario, reserve: bool, names: Sequence[str], wal: WriteAheadLog
    ) -> None:
        """With `reserve`, the first places are kept for the sources that the testbed starts."""
        log_change = wal.register(lambda: map(Member.entry, self), member=self._restore)
        self._members = [Member(number, log_change) for number in range(1, scenario.sources + 1)]
        self._by_name: dict[str, Member] = {}
        self._reserved = scenario.built_in if reserve else 0
        self._hides_numbers = "number" in scenario.hide
        self._default_place = {
            name: self.numbered(m) for name, m in _default_places(scenario, names).items()
        }

    def _restore(self, number: int, state: list[Any]) -> None:
        member = self.numbered(number)
        self._by_name.pop(member.name, None)
        member.restore(state)
        if member.name:
            self._by_name[member.name] = member

    def __iter__(self) -> Iterator[Member]:
        return iter(self._members)

    def numbered(self, number: int) -> Member:
        return self._members[number - 1]

    def named(self, name: str) -> Member | None:
        return self._by_name.get(name)

    def holder(self, name: str, token: str) -> Member | None:
        """The member of this name, if the agent with this token holds its place."""
        member = self._by_name.get(name)
        return member if member and member.token == token else None

    @property
    def is_empty(self) -> bool:
        return not any(map(_is_present, self._members))

    @property
    def is_complete(self) -> bool:
        return all(map(_is_present, self._members))

    def place_for(self, name: str, join: Join) -> Member:
        open_to = [
            member
            for member in self._members
            if not member.name
            and (member.number > self._reserved or self._default_place.get(name) is member)
        ]
        if not open_to:
            raise BadMessage("run-full", "every place open to this name is taken", join.token)
        default = self._default_place.get(name)
        wanted = join.source if join.source is not None else default and default.number
        member = next((member for member in open_to if member.number == wanted), None)
        if member is None and join.source is not None:
            free = ", ".join(str(member.number) for member in open_to[:10])
            detail = f"source {wanted} is not free" + f"; free: {free}" * (not self._hides_numbers)
            raise BadMessage("place-taken", detail, join.token)
        return member or open_to[0]

    def assign(self, name: str, member: Member) -> None:
        member.rename(name)
        self._by_name[name] = member

    def release(self, member: Member) -> None:
        del self._by_name[member.name]
        member.rename("")
        member.set_present(False)
        member.hand_to("")

    def missing(self) -> list[str]:
        return [
            str(member) + (" (an outside device)" if 0 < self._reserved < member.number else "")
            for member in self._members
            if not member.present
        ]
