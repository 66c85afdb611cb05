"""A stretch of consecutive slots, as arrays with a row per slot."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from shared.kernel import Flags, Ints
from shared.model.world import World
from shared.protocol.records import NOT_MEASURED


@dataclass(frozen=True)
class SlotTimes:
    """Microseconds. All but `decision` are on the channel broker's clock, from the run's start."""

    opened: Ints
    closed: Ints
    lateness: Ints
    response: Ints  # a column per source, as are the next two
    decision: Ints
    late: Flags


@dataclass(frozen=True)
class SlotBlock:
    first_slot: int
    # Under a medium, the states are seeded draws for the oracles, or zeros. Never show them.
    states: NDArray[np.uint16]  # see MuTable. A column per channel; the rest have one per source
    channel: Ints  # 0 in a missed slot
    acquired: Flags
    success: Flags
    aoi: Ints
    times: SlotTimes | None = None
    readings: tuple[tuple[int, int, str | float], ...] = ()  # slot, source, value

    def __len__(self) -> int:
        return len(self.channel)

    @property
    def slots(self) -> Ints:
        return np.arange(self.first_slot, self.first_slot + len(self))

    def idle(self, world: World) -> Flags:
        """Slots without a channel that are no fault: the source chose so, or was made to wait."""
        unused: Flags = self.channel == 0
        if self.times is None:
            return unused
        answered = (self.times.response != NOT_MEASURED) & ~self.times.late
        waiting = self.slots[:, None] <= np.add(world.sleeps, world.scenario.feedback_delay)
        unused &= answered | waiting
        return unused

    def contenders(self) -> Ints:
        """Per slot, how many sources picked each channel."""
        width = self.states.shape[1] + 1
        cells = np.arange(len(self))[:, None] * width + self.channel
        return np.bincount(cells.ravel(), minlength=len(self) * width).reshape(-1, width)[:, 1:]
