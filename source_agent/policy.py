"""The class to derive a policy from."""

import abc

import numpy as np


class Policy(abc.ABC):
    """The rule by which one source picks channels. Derive your own policy from this class.

    Sources, channels and slots count from 1. A policy can read these attributes:

    - `self.source` is the number of its own source.
    - `self.sources` and `self.channels` are the numbers of sources and of channels.
    - `self.horizon` is the number of slots in the run. It is absent if the clock is hidden.
    - `self.weight` says how much this source's age counts.
    - `self.rng` is a numpy random generator. Draw from it alone, and one seed gives one run.

    A class attribute such as `window: int = 50` is a parameter. To set it, write `Mine(window=10)`
    wherever a policy is named.

    >>> class TakeTurns(aoi_testbed.Policy):
    ...     def choose(self, slot, age):
    ...         return (self.source + slot) % self.channels + 1
    >>> run = aoi_testbed.run(policy=TakeTurns, slots=100, in_process=True, report=False)
    >>> run.summary["collisions"]
    0
    """

    horizon: int
    weight: float = 1.0

    def __init__(self, source: int, sources: int, channels: int, rng: np.random.Generator) -> None:
        self.source = source
        self.sources = sources
        self.channels = channels
        self.rng = rng
        self.setup()

    def setup(self) -> None:  # noqa: B027
        """Create what the policy remembers. This is called once, before the first slot."""

    @abc.abstractmethod
    def choose(self, slot: int, age: int) -> int | None:
        """Return the channel for this slot, or None to send nothing.

        `age` is the source's age at the start of the slot. Every policy must have this method.
        """

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:  # noqa: B027
        """Learn from an attempt. This is not called for a slot that the source missed.

        `acquired` says that the source got the channel, and `success` that its update arrived.
        """

    def reading(self, slot: int) -> str | float | None:
        """Return a number or a short text, which the monitor gets if the attempt succeeds."""
        return None
