"""Replaces the MQTT server and the roles' event loops with one queue of messages and timers.

Invariant: events come in order of time, and those of one time in the order that they were made.
"""

import itertools
import math
import time
from collections import defaultdict
from collections.abc import Iterable
from heapq import heappop, heappush
from typing import TypeVar

from shared.protocol.node import Node

_AnyNode = TypeVar("_AnyNode", bound=Node)

_TIMER = ""  # in the place of a topic
_LONGEST_SLEEP_S = 0.1


class InMemoryBus:
    """Its clock is simulated: `now` jumps to the next event."""

    def __init__(self) -> None:
        self.now = 0.0
        self._subscribers: defaultdict[str, list[Node]] = defaultdict(list)
        self._events: list[tuple[float, int, Node, str, bytes]] = []
        self._order = itertools.count()
        self._timers: dict[Node, float] = {}  # a node's timers for other times are out of date

    def add(self, node: _AnyNode) -> _AnyNode:
        for topic in node.subscriptions:
            self._subscribers[topic.replace("#", "+")].append(node)  # every name here is one level
        self._timers[node] = math.inf
        self.attend(node)
        return node

    def delays(self, sender: Node, reader: Node, topic: str, payload: bytes) -> Iterable[float]:
        """Seconds until each copy of the message arrives."""
        return (0.0,)

    def is_running(self, node: Node) -> bool:
        return not node.ending

    def attend(self, node: Node) -> None:
        """Send the node's outbox and set its timer. Call this after changing a node."""
        events, subscribers = self._events, self._subscribers
        for topic, payload in node.outbox:
            for reader in subscribers.get(topic) or subscribers[f"{topic.rpartition('/')[0]}/+"]:
                for delay in self.delays(node, reader, topic, payload):
                    heappush(events, (self.now + delay, next(self._order), reader, topic, payload))
        node.outbox.clear()
        if node.wake_at != self._timers[node]:
            self._timers[node] = node.wake_at
            if node.wake_at < math.inf:
                heappush(events, (node.wake_at, next(self._order), node, _TIMER, b""))

    def step(self) -> None:
        """Handle the next event. One that is out of date, or for a stopped node, takes no time."""
        at, _, node, topic, payload = heappop(self._events)
        if not topic:
            if at != self._timers[node]:
                return
            self._timers[node] = math.inf
        if not self.is_running(node):
            return
        if at > self.now:
            self.now = at
        if topic:
            node.receive(topic, payload, self.now)
        else:
            node.tick(self.now)
        self.attend(node)


class WallClockBus(InMemoryBus):
    def step(self) -> None:
        self.now = time.monotonic()
        if (wait_s := self._events[0][0] - self.now) > 0:
            time.sleep(min(wait_s, _LONGEST_SLEEP_S))
        else:
            super().step()
