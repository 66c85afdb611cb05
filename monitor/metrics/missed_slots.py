"""Each source's longest streak of missed slots, and what the channel broker's outages cost."""

import numpy as np

from monitor.metrics.ages import ages_through
from monitor.metrics.slot_block import SlotBlock
from shared.model.world import World
from shared.protocol.records import NOT_MEASURED


class MissedSlots:
    def __init__(self, world: World) -> None:
        self.slots_down = 0
        self.while_down, self.longest = np.zeros((2, world.scenario.sources), np.int64)
        self._world = world
        self._since_played = np.ones(world.scenario.sources, np.int64)

    def add(self, block: SlotBlock) -> None:
        played = (block.channel > 0) | block.idle(self._world)
        if self._world.scenario.slot_ms and block.times:
            was_down = block.times.lateness == NOT_MEASURED
            self.slots_down += int(was_down.sum())
            self.while_down += (~played[was_down]).sum(axis=0)
            played[was_down] = True
        since, self._since_played = ages_through(played, self._since_played)
        longest = np.maximum(since.max(axis=0), self._since_played) - 1
        self.longest = np.maximum(self.longest, longest)
