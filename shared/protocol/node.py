"""The base class of every role's core: messages and time go in, messages come out. No I/O."""

import abc
import math
from dataclasses import dataclass

from shared.errors import FAILED
from shared.protocol.messages import Message


@dataclass(frozen=True)
class NodeExit:
    exit_status: int
    error: str | None = None


class Node(abc.ABC):
    """A runner subscribes, feeds `receive`, calls `tick` once `wake_at` has come, publishes and
    empties `outbox` after each call, and leaves once `ending` is set.

    `now` is seconds on any monotonic clock.
    """

    sets_the_pace = False  # whether every slot waits on this role's connection

    def __init__(self, *subscriptions: str) -> None:
        self.subscriptions = subscriptions
        self.outbox: list[tuple[str, bytes]] = []
        self.wake_at = -math.inf
        self.ending: NodeExit | None = None
        self.server_trouble: str | None = None  # set by the runner while it has no connection

    @property
    def deadline(self) -> float:
        """The next moment that must be met precisely. `wake_at` is never later."""
        return math.inf

    @abc.abstractmethod
    def receive(self, topic: str, payload: bytes, now: float) -> None: ...

    @abc.abstractmethod
    def tick(self, now: float) -> None: ...

    def connected(self, now: float) -> None:
        self.wake_at = now

    def arriving(self, now: float) -> None:  # noqa: B027
        """A long message is coming in over a slow link, and all others wait behind it."""

    def stop(self, reason: str, now: float) -> None:
        """End in good order, because the process has been asked to."""
        self.fail(reason)

    def send(self, topic: str, message: Message) -> None:
        self.outbox.append((topic, message.encode()))

    def fail(self, error: str) -> None:
        self.ending = self.ending or NodeExit(FAILED, error)


class SilenceTimer:
    """How long nothing was heard. Time that this process itself spent frozen is not counted."""

    _LONGEST_STEP_S = 2.0

    def __init__(self) -> None:
        self._seconds = 0.0
        self._checked_at: float | None = None

    def broken(self, now: float) -> None:
        """Something was heard, so the count starts again."""
        self._seconds, self._checked_at = 0.0, now

    def seconds(self, now: float) -> float:
        if self._checked_at is not None:
            self._seconds += min(now - self._checked_at, self._LONGEST_STEP_S)
        self._checked_at = now
        return self._seconds
