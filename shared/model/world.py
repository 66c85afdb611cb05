"""What a scenario's keys mean for channels and sources. Every way of running asks here."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shared.config.scenario import Rows, Scenario
from shared.model.collisions import SlotRules
from shared.model.seeds import digest


@dataclass(frozen=True)
class MuTable:
    """μ for a stretch of slots.

    A channel has one draw in a slot. Its *state* is the number of rows whose μ is above the draw,
    and a source would succeed there if the state is above its *tier*, the number of rows above its
    own. With one row for all, the state is 0 or 1 and every tier is 0.
    """

    rows: NDArray[np.float64]  # one for all sources, or one each
    tiers: NDArray[np.int64]  # always a row for each source


@functools.lru_cache(maxsize=64)
def _mu_table(rows: Rows, sources: int) -> MuTable:
    table = np.array(rows if len(set(rows)) > 1 else rows[:1])
    above = [len(table) - np.sort(column).searchsorted(column, "right") for column in table.T]
    return MuTable(table, np.broadcast_to(np.array(above).T, (sources, len(above))).copy())


class World:
    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.has_mu = bool(scenario.mu)  # only a scenario with a medium can lack it
        # The oracles then play on seeded draws of μ, which the sources never met.
        self.regret_is_estimate = self.has_mu and bool(scenario.medium)
        self.has_one_mu = all(len(set(rows)) < 2 for rows in scenario.every_source_mu)
        self.is_crowded = scenario.sources > scenario.channels
        self.weights = scenario.weights or (1.0,) * scenario.sources
        self.has_equal_weights = len(set(self.weights)) == 1

    def spans(self, first_slot: int, count: int) -> Iterator[tuple[slice, MuTable]]:
        """Without a μ the table holds zeros, so that every state is 0. Nothing may show them."""
        for span, stage in self.scenario.stages(first_slot, count):
            rows = stage.source_mu or (stage.mu or (0.0,) * self.scenario.channels,)
            yield span, _mu_table(rows, self.scenario.sources)

    @functools.cached_property
    def sleeps(self) -> list[int]:
        """For each source, the first slots that it sleeps through, and does not count."""
        scenario = self.scenario
        if "clock" not in scenario.hide:
            return [0] * scenario.sources
        draws = (digest(scenario.seed, f"sleep/{m + 1}") for m in range(scenario.sources))
        return [int.from_bytes(draw, "big") % scenario.sources for draw in draws]

    @property
    def longest_wait(self) -> int:
        """The most slots that a source must let pass before its first attempt."""
        return max(self.sleeps) + self.scenario.feedback_delay

    def slot_rules(self) -> SlotRules:
        scenario = self.scenario
        return SlotRules(
            hides_collisions="collisions" in scenario.hide,
            sleeps=np.array(self.sleeps),
            powers=10 ** (np.resize(scenario.power_db, scenario.sources) / 10),
            capture_ratio=10 ** (scenario.capture_db / 10),
        )

    def number_told(self, source: int) -> int:
        return 1 if "number" in self.scenario.hide else source

    def briefing(self, source: int) -> dict[str, Any]:
        """What else a source is told. Each becomes an attribute of its policy."""
        horizon = {} if "clock" in self.scenario.hide else {"horizon": self.scenario.slots}
        return horizon | {"weight": self.weights[source - 1]}
