"""Applies a scenario's scheduled faults when the channel broker's status says they are due."""

from collections.abc import Callable

from shared.config.scenario import Fault, Scenario
from shared.errors import COMPLETE
from shared.protocol.node import Node, NodeExit, SilenceTimer
from shared.protocol.records import FROM_CHANNEL_BROKER, FaultsApplied, Status
from shared.protocol.topics import Topics


class FaultInjector(Node):
    def __init__(
        self,
        scenario: Scenario,
        topics: Topics,
        apply: Callable[[Fault], None],
        cuts_links: bool,
        run: str | None = None,
    ) -> None:
        """Without `run`, it follows the first run whose status arrives."""
        super().__init__(topics.status)
        self.status: Status | None = None
        self._run = run
        self._scenario = scenario
        self._control = topics.control
        self._schedule = scenario.schedule
        self._apply = apply
        self._cuts_links = cuts_links
        self._applied = 0
        self._silence = SilenceTimer()

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        status = FROM_CHANNEL_BROKER.read_or_none(payload)
        if not isinstance(status, Status) or status.phase == "starting":
            return
        self._run = self._run or status.run
        if status.run != self._run:
            return
        if self.status is None and status.slot and self._schedule:
            self.fail("the run is already under way; it is too late to apply its faults")
            return
        self.status = status
        self._silence.broken(now)
        while self._applied < min(status.faults_due, len(self._schedule)):
            self._apply(self._schedule[self._applied])
            self._applied += 1
        if self._schedule:
            done = FaultsApplied(run=status.run, count=self._applied, cuts_links=self._cuts_links)
            self.send(self._control, done)
        if status.phase == "ended":
            self.ending = NodeExit(COMPLETE)

    def tick(self, now: float) -> None:
        self.wake_at = now + 1
        scenario = self._scenario
        timeout_s = scenario.peer_timeout_s if self.status else scenario.join_timeout_s
        if self._silence.seconds(now) > scenario.bounded(timeout_s):
            self.fail(self.server_trouble or "nothing heard from the channel broker")
