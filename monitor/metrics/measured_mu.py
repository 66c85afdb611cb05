"""Measures each source's μ on each channel, from the attempts that had no rival."""

import numpy as np

from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.sums import ratios
from shared.config.scenario import Scenario


class LoneAttempts:
    def __init__(self, scenario: Scenario) -> None:
        self._made, self._delivered = np.zeros((2, scenario.sources, scenario.channels), np.int64)

    def add(self, block: SlotBlock) -> None:
        slot, source = np.nonzero(block.channel)
        channel = block.channel[slot, source] - 1
        is_alone = block.contenders()[slot, channel] == 1
        is_delivered = is_alone & block.success[slot, source].astype(bool)
        for counts, chosen in (self._made, is_alone), (self._delivered, is_delivered):
            np.add.at(counts, (source[chosen], channel[chosen]), 1)

    def delivered_shares(self) -> list[list[float | None]]:
        return list(map(ratios, self._delivered, self._made))
