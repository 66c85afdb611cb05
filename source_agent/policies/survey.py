"""A policy that measures the links, and does not try to keep the age low."""

from source_agent.needs import Needs
from source_agent.policy import Policy


class Survey(Policy):
    """Try every channel in turn, one source at a time, to measure each link without collisions."""

    needs = Needs(turns=True)

    def choose(self, slot: int, age: int) -> int | None:
        if (slot - 1) % self.sources + 1 != self.source:
            return None
        return (slot - 1) // self.sources % self.channels + 1
