"""The class to derive a medium from."""

import abc
from collections.abc import Iterable

import numpy as np


class Medium(abc.ABC):
    """Decides which attempts get through, in place of the testbed's own channels.

    Sources, channels and slots count from 1. A medium can read these attributes:

    - `self.sources` and `self.channels` are the numbers of sources and of channels.
    - `self.rng` is a numpy random generator. Draw from it alone, and one seed gives one run.

    A class attribute such as `loss: float = 0.1` is a parameter. To set it, write `Mine(loss=0.2)`
    wherever a medium is named.

    >>> class OnlyTheFirst(aoi_testbed.Medium):
    ...     def play(self, slot, choices):
    ...         return [1] if choices[0] else []
    >>> small = {"slots": 100, "in_process": True, "report": False}
    >>> run = aoi_testbed.run(medium=OnlyTheFirst, channels=3, **small)
    >>> run.summary["complete"]
    True
    """

    def __init__(self, sources: int, channels: int, rng: np.random.Generator) -> None:
        self.sources = sources
        self.channels = channels
        self.rng = rng

    def setup(self) -> None:  # noqa: B027
        """Create what the medium needs. This is called once, before its first slot."""

    @abc.abstractmethod
    def play(self, slot: int, choices: list[int | None]) -> Iterable[int]:
        """Return the numbers of the sources that were received in this slot.

        `choices[m - 1]` is the channel of source m, or None if it sent nothing. This is called once
        for each slot, in order. Every medium must have this method.
        """

    def close(self) -> None:  # noqa: B027
        """Release what `setup` created. This is called once, even if the run ends early."""
