"""A policy of your own: aoi-testbed run --policy examples/my_policy.py:EpsilonGreedy"""

import numpy as np

from aoi_testbed import Policy


class EpsilonGreedy(Policy):
    """Take turns on the channels that look best, and explore less as time goes on."""

    def setup(self) -> None:
        # Every channel starts with one win in one try, so it looks worth trying.
        self.tries = np.ones(self.channels)  # channel 1 is at index 0
        self.wins = np.ones(self.channels)

    def choose(self, slot: int, age: int) -> int:
        # When the age is 1, a failed try costs little. So that is the time to explore.
        if age == 1 and self.rng.random() < 200 / slot:
            return int(self.rng.integers(1, self.channels + 1))
        ranked = np.argsort(-self.wins / self.tries, kind="stable")  # the best first
        turn = (self.source + slot) % self.sources  # differs for each source
        return int(ranked[turn]) + 1

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:
        if acquired:  # a lost collision says nothing about the channel
            self.tries[channel - 1] += 1
            self.wins[channel - 1] += success
