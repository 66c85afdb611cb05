"""Decides whether the run in the write-ahead log is still there to go on with.

The log alone cannot tell a crash from a run whose other processes have all ended since. One message
from an agent of that run can, so the channel broker repeats its last outcomes and listens.
"""

from channel_broker.membership.roster import Roster
from shared.config.scenario import Scenario
from shared.protocol.messages import Up

_ANSWER_S = 5.0  # how long new agents are kept waiting for an old one to answer


class ResumeCheck:
    """In each method, `can_answer` says whether some agent of the run ought to answer."""

    def __init__(self, scenario: Scenario, roster: Roster, written_at: float) -> None:
        self._has_monitor = False
        self._scenario = scenario
        self._roster = roster
        self._written_at = written_at
        self._has_new_agents = False

    def heard_monitor(self) -> None:
        self._has_monitor = True

    def is_from_run(self, name: str, message: Up) -> bool:
        is_known = self._roster.holder(name, message.token) is not None
        self._has_new_agents |= not is_known and message.type == "join"
        return is_known

    def is_presumed_alive(self, can_answer: bool, now: float) -> bool:
        is_recent = now - self._written_at <= self._scenario.peer_timeout_s
        return not can_answer and (is_recent or self._has_monitor)

    def why_gone(self, can_answer: bool, listened_s: float, now: float) -> str | None:
        if not 0 <= now - self._written_at <= self._scenario.bounded(self._scenario.peer_timeout_s):
            return "its sources have given up by now"
        if listened_s <= _ANSWER_S or self.is_presumed_alive(can_answer, now):
            return None
        if can_answer:
            return "none of its sources answers" if self._has_new_agents else None
        return "its monitor does not answer"
