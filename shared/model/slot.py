"""What the sources' choices come to, slot after slot: acquisitions, successes and ages.

Invariant: that depends on the scenario and the choices alone, and on no clock or message.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from shared.config.scenario import Scenario
from shared.model.collisions import arbitrate
from shared.model.draws import ChannelDraws
from shared.model.world import World

_DRAWN_AT_ONCE = 64


class Played(NamedTuple):
    states: str  # each channel's, as the record spells them
    ages: list[int]  # on entering the slot
    acquired: list[bool]
    success: list[bool]


class Medium:
    def __init__(self, scenario: Scenario) -> None:
        self.ages = [1] * scenario.sources  # on entering the next slot
        self._all_lose = scenario.collision == "all-lose"
        self._world = World(scenario)
        self._channel_draws = ChannelDraws(scenario)
        self._bookmark = self._channel_draws.bookmark()  # before the latest slots were drawn
        self._draws = self._draw()
        self._scratch = [0] * scenario.channels

    def _draw(self) -> Iterator[tuple[list[int], list[float], list[Any], str]]:
        gap = "" if self._world.has_one_mu else " "
        while True:
            self._bookmark = self._channel_draws.bookmark()
            states, lots = (table.tolist() for table in self._channel_draws.take(_DRAWN_AT_ONCE))
            for span, chances in self._world.spans(self._bookmark[0], _DRAWN_AT_ONCE):
                tiers = chances.tiers.tolist()
                for state, lot in zip(states[span], lots[span], strict=True):
                    yield state, lot, tiers, gap.join(map(str, state)) + gap

    def state(self) -> list[Any]:
        return [self.ages, self._bookmark]

    def restore(self, played: int, state: list[Any]) -> None:
        """Call before any `play`."""
        self.ages, self._bookmark = state
        self._channel_draws.go_to(self._bookmark)
        for _ in range(self._bookmark[0], played + 1):
            next(self._draws)

    def play(self, choices: list[int]) -> Played:
        states, lots, tiers, spelt_states = next(self._draws)
        ages, acquired, success = self.ages, [False] * len(choices), [False] * len(choices)
        arbitrate(choices, states, lots, tiers, self._all_lose, self._scratch, acquired, success)
        self.ages = [1 if fresh else age + 1 for age, fresh in zip(ages, success, strict=True)]
        return Played(spelt_states, ages, acquired, success)
