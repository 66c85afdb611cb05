"""Simulates the sources' processes and the MQTT server's delay on the virtual clock."""

import math
from collections import deque
from collections.abc import Iterable
from typing import Any

from aoi_testbed.launch.in_memory_bus import InMemoryBus
from shared.config.scenario import Action, Scenario
from shared.protocol.node import Node, NodeExit
from shared.protocol.topics import Topics
from source_agent.agent import SourceAgent

# A source's messages take at least this long. So a fault comes before the outcome that opens its
# slot, and an answer that is due at the very deadline is always late, however the sum is rounded.
_INSTANT_S = 1e-8
_MAX_UNREAD = 100_000  # a real server also drops messages that stay unread


class VirtualSource(Node):
    """Does one thing at a time: messages wait while its agent decides or is paused.

    It has an `ending` only if the agent failed. One that left or gave up can be restarted.
    """

    def __init__(self, topics: Topics, arguments: dict[str, Any], decision_ms: float) -> None:
        super().__init__(topics.down(arguments["name"]))
        self.failure: NodeExit | None = None  # of a policy, even one that was restarted since
        self._topics = topics
        self._arguments: dict[str, Any] = arguments | {"process": "shared"}
        self._decision_us = round(decision_ms * 1000)
        self._unread: deque[bytes] = deque()
        self._now = self._busy_until = -math.inf
        self._is_paused = False
        self._agent: SourceAgent | None = None
        self.apply_fault("restart", self._now)

    def apply_fault(self, action: Action, now: float) -> None:
        """The channel broker itself applies a cut-off."""
        if action in ("pause", "resume"):
            self._is_paused = action == "pause"
        elif action in ("kill", "restart"):
            self._agent, self._is_paused, self._busy_until = None, False, now
            self._unread.clear()
        if action == "restart":
            self._agent = SourceAgent(self._topics, **self._arguments, decided=self._decided)
        self.wake_at = now

    def _decided(self) -> int:
        self._busy_until = self._now + self._decision_us / 1e6
        return self._decision_us

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if self._agent and len(self._unread) < _MAX_UNREAD:
            self._unread.append(payload)
            self.tick(now)

    def tick(self, now: float) -> None:
        agent, self._now, self.wake_at = self._agent, now, math.inf
        if not agent or self._is_paused:
            return
        while now >= self._busy_until:
            self.outbox += agent.outbox
            agent.outbox.clear()
            if agent.ending:
                self._agent = None
                return
            if self._unread:
                agent.receive(self.subscriptions[0], self._unread.popleft(), now)
                self.failure = self.failure or agent.failure
                if agent.ending and agent.ending.error:
                    self.ending = agent.ending
            elif now >= agent.wake_at:
                agent.tick(now)
            else:
                self.wake_at = agent.wake_at
                return
        self.wake_at = self._busy_until


class VirtualClockBus(InMemoryBus):
    """Only the sources' messages take time, so the record never falls behind."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__()
        self._hop = (scenario.virtual_server_ms / 1000 + _INSTANT_S,)

    def delays(self, sender: Node, reader: Node, topic: str, payload: bytes) -> Iterable[float]:
        is_of_source = type(sender) is VirtualSource or type(reader) is VirtualSource
        return self._hop if is_of_source else (0.0,)
