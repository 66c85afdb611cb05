"""Ends the run when Compose stops the whole stack.

To the channel broker, a restart and a stop are the same signal. Compose stops this container first
when it stops them all, and leaves it alone when it restarts the channel broker.
"""

import math

from shared.errors import COMPLETE
from shared.protocol.node import Node, NodeExit
from shared.protocol.records import FROM_CHANNEL_BROKER, Status, Stop
from shared.protocol.topics import Topics

_QUIET_S = 3.0  # without a status for this long, there is no run to stop


class RunStopper(Node):
    def __init__(self, topics: Topics) -> None:
        super().__init__(topics.status)
        self._control = topics.control
        self._reason: str | None = None
        self._run_is_live_until = -math.inf

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        status = FROM_CHANNEL_BROKER.read_or_none(payload)
        if isinstance(status, Status):
            self._run_is_live_until = now if status.phase == "ended" else now + _QUIET_S
            if self._reason:
                self.send(self._control, Stop(run=status.run, reason=self._reason))
                self.tick(now)

    def connected(self, now: float) -> None:
        self._run_is_live_until, self.wake_at = now + _QUIET_S, now

    def tick(self, now: float) -> None:
        self.wake_at = self._run_is_live_until if self._reason else math.inf
        if now >= self.wake_at:
            self.ending = NodeExit(COMPLETE)

    def stop(self, reason: str, now: float) -> None:
        self._reason = reason
        self.tick(now)
