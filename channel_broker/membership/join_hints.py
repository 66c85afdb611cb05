"""What the log suggests when an outside device is unheard, or does not seem to hear.

These are guesses from silence, so they go to the log alone: not to a source, nor into the record.
"""

import logging
import math
from typing import NamedTuple

from channel_broker.membership.roster import Member, Roster
from channel_broker.slots.runner import SlotRunner
from shared.config.scenario import Scenario
from shared.protocol.topics import Topics

log = logging.getLogger(__name__)

_UNHEARD_S = 10.0
_UNHEEDED_S = 2.5  # two heartbeats, and well before the source counts as gone


class _Joins(NamedTuple):
    """Joins in a row, with no attempt between."""

    stage: tuple[str, bool]  # the token, and whether it was welcomed
    first_at: float
    last_at: float


class JoinHints:
    def __init__(
        self, scenario: Scenario, topics: Topics, roster: Roster, slots: SlotRunner
    ) -> None:
        self._devices = list(roster)[scenario.built_in :]
        self._built_in = scenario.built_in
        self._topics = topics
        self._slots = slots
        self._waiting_since = math.inf
        self._joins: dict[int, _Joins] = {}
        self._given: set[str] = set()

    def _give(self, hint: str) -> None:
        if hint not in self._given:
            self._given.add(hint)
            log.warning("%s", hint)

    def still_waiting(self, now: float) -> None:
        self._waiting_since = min(self._waiting_since, now)
        if now - self._waiting_since > _UNHEARD_S and not all(each.name for each in self._devices):
            self._give(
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
        self._joins[member.number] = _Joins(stage, first_at, now)
        if now - first_at > _UNHEEDED_S:
            fault = "answers no outcome" if member.welcomed else "confirms no brief"
            self._give(
                f"{member} keeps joining, but {fault}. It may have kept an earlier run's welcome "
                f"in place of the newest, or not be subscribed to {self._topics.down(member.name)}"
            )
