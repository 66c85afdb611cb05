"""Each source's longest streak of missed slots, and what the channel broker's outages cost."""

import numpy as np

from monitor.metrics.slot_block import SlotBlock
from shared.model.world import World
from shared.protocol.records import NOT_MEASURED


class MissedSlots:
    def __init__(self, world: World) -> None:
        self.slots_down = 0
        self.while_down, self.longest = np.zeros((2, world.scenario.sources), np.int64)
        self._world = world
        self._streak = np.zeros(world.scenario.sources, np.int64)

    def add(self, block: SlotBlock) -> None:
        played = (block.channel > 0) | block.idle(self._world)
        if self._world.scenario.slot_ms and block.times:
            was_down = block.times.lateness == NOT_MEASURED
            self.slots_down += int(was_down.sum())
            self.while_down += (~played[was_down]).sum(axis=0)
            played[was_down] = True
        rows = np.arange(1, len(block) + 1)[:, None]
        streaks = rows - np.maximum.accumulate(np.where(played, rows, -self._streak))
        self._streak, self.longest = streaks[-1], np.maximum(self.longest, streaks.max(axis=0))
