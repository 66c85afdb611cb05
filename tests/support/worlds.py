"""A scenario with every convenience taken away, and a policy that shows any error in its input."""

import numpy as np

from source_agent import Policy


class Touchy(Policy):
    """Every choice depends on all that the source was ever told."""

    def setup(self):
        self.state = self.source + int(10 * self.weight) + self.sources

    def choose(self, slot, age):
        self.state = (31 * self.state + 7 * slot + age + int(self.rng.integers(5))) % 1009
        return self.state % (self.channels + 1) or None

    def observe(self, slot, channel, acquired, success):
        self.state += slot + 3 * channel + 17 * int(acquired) + 41 * int(success)


TOUCHY = f"{__file__}:Touchy"
EVERYTHING = {
    "source_mu": [[0.9, 0.4], [0.3, 0.8], [0.5, 0.5], [0.9, 0.1]],
    "weights": [1, 2.5, 0.5, 4],
    "hide": ["number", "clock", "collisions"],
    "policy": TOUCHY,
    "seed": 3,
}


def recounted_ages(success):
    """The ages on entering each slot, worked out without the model."""
    ages = np.ones(success.shape, np.int64)
    for row in range(1, len(ages)):
        ages[row] = np.where(success[row - 1], 1, ages[row - 1] + 1)
    return ages
