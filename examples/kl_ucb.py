"""A policy with parameters: aoi-testbed sweep --policies 'examples/kl_ucb.py:KlUcb(c=0.5),seats'"""

import math

import numpy as np

from aoi_testbed import Policy


def divergence(p: float, q: float) -> float:
    """KL(p, q): the Kullback-Leibler divergence between two success probabilities."""
    p, q = min(max(p, 1e-12), 1 - 1e-12), min(max(q, 1e-12), 1 - 1e-12)
    return p * math.log(p / q) + (1 - p) * math.log((1 - p) / (1 - q))


class KlUcb(Policy):
    """Take turns on the channels with the largest kl-UCB indices (Garivier and Cappé, 2011)."""

    c: float = 1.0  # a larger value explores more
    halvings: int = 12  # steps of the bisection that finds an index

    def setup(self) -> None:
        self.tries = np.zeros(self.channels)
        self.wins = np.zeros(self.channels)
        self.indices = np.zeros(self.channels)

    def index(self, n: int, slot: int) -> float:
        """A hopeful estimate of μ: the largest q with tries · KL(mean, q) ≤ c · ln(slot)."""
        if self.tries[n] == 0:
            return math.inf
        mean, allowed = self.wins[n] / self.tries[n], self.c * math.log(slot) / self.tries[n]
        low, high = mean, 1.0
        for _ in range(self.halvings):
            middle = (low + high) / 2
            low, high = (low, middle) if divergence(mean, middle) > allowed else (middle, high)
        return low

    def choose(self, slot: int, age: int) -> int:
        for n in range(self.channels):
            self.indices[n] = self.index(n, slot)
        ranking = np.argsort(-self.indices, kind="stable")
        return int(ranking[(self.source + slot) % self.sources]) + 1

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:
        if acquired:
            self.tries[channel - 1] += 1
            self.wins[channel - 1] += success
