"""Whether the run in the notes is still there to go on with.

Notes alone cannot tell a crash from a run whose other processes have all ended since. One word
from an agent of that run can, so the channel broker repeats its last outcomes and listens.
"""

from channel_broker.membership.roster import Roster
from shared.config.scenario import Scenario
from shared.protocol.messages import Up
from shared.protocol.records import Phase

_ANSWER_S = 5.0  # how long new agents are kept waiting for an old one to speak


class Recovery:
    def __init__(self, scenario: Scenario, roster: Roster, phase: Phase, noted_at: float) -> None:
        self.phase = phase
        self.noted_at = noted_at
        self.is_certain = False
        self._scenario = scenario
        self._roster = roster
        self._has_newcomers = self._monitor_waits = False

    def confirm(self) -> None:
        self.is_certain = True

    def hear(self, name: str, message: Up) -> None:
        member = self._roster.named(name)
        if member and member.token == message.token:
            self.confirm()
        elif message.type == "join":
            self._has_newcomers = True

    def hear_monitor(self) -> None:
        self._monitor_waits = True

    def review(self, can_answer: bool, listened_s: float, now: float) -> str | None:
        """Why the run is not to go on, once that is known. `can_answer`: some agent should."""
        if self.is_certain:
            return None
        away_s, patience_s = now - self.noted_at, self._scenario.peer_timeout_s
        if not 0 <= away_s <= self._scenario.bounded(patience_s):
            return "its sources have given up by now"
        if can_answer:
            is_over = self._has_newcomers and listened_s > _ANSWER_S
            return "none of its sources answers" if is_over else None
        if away_s <= patience_s or self._monitor_waits:
            self.confirm()
        elif listened_s > _ANSWER_S:
            return "its monitor does not answer"
        return None
