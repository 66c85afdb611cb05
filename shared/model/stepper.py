"""Plays the model one slot at a time in Python, for the channel broker and the environment."""

from collections.abc import Iterator
from typing import Any

from shared.config.scenario import Scenario
from shared.kernel import as_lists
from shared.model.collisions import COLLISION_RULES, SlotRules
from shared.model.draws import ChannelDraws
from shared.model.slot import ModelState, Reception, SlotDraws, SlotResult, play_slot
from shared.model.world import World

_DRAWN_AT_ONCE = 64


class ModelStepper:
    def __init__(self, scenario: Scenario) -> None:
        self.world = World(scenario)
        self.played = 0
        self.state: ModelState = as_lists(ModelState.of(self.world))
        self._rules: SlotRules = as_lists(self.world.slot_rules())
        self._collision_rule = COLLISION_RULES[scenario.collision]
        self._channel_draws = ChannelDraws(scenario)
        self._bookmark = self._channel_draws.bookmark()  # before the latest slots were drawn
        self._draws = self._draw()

    def _draw(self) -> Iterator[SlotDraws]:
        while True:
            self._bookmark = self._channel_draws.bookmark()
            states, lots = as_lists(self._channel_draws.take(_DRAWN_AT_ONCE))
            for span, mu in self.world.spans(self._bookmark[0], _DRAWN_AT_ONCE):
                tiers = mu.tiers.tolist()
                for state, lot in zip(states[span], lots[span], strict=True):
                    yield SlotDraws(state, lot, tiers)

    def play(
        self, choices: list[int], medium: Reception | None = None
    ) -> tuple[list[int], SlotResult]:
        """Returns the channels' states too."""
        self.played += 1
        draws, count = next(self._draws), len(choices)
        result = SlotResult(choices, [False] * count, [False] * count, [0] * count)
        play_slot(self._collision_rule, medium, self._rules, self.state, self.played, draws, result)
        return draws.states, result

    def snapshot(self) -> list[Any]:
        """Plain data, from which a new stepper goes on after `restore`."""
        return [self.played, self.state, self._bookmark]

    def restore(self, snapshot: list[Any]) -> None:
        self.played, state, self._bookmark = snapshot
        self.state = ModelState(*state)
        self._channel_draws.go_to(self._bookmark)
        for _ in range(self._bookmark[0], self.played + 1):
            next(self._draws)
