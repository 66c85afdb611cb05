"""The collision rules: which of the sources that picked a channel acquires it.

A rule is a kernel that fills `acquired` for each source. To add one, write its function and give
it a line in COLLISION_RULES. Choices count channels from 1, and 0 sends nothing.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from shared.kernel import Row, kernel
from shared.model.seeds import keyed_uniform


class SlotRules(NamedTuple):
    """What the slot step and a collision rule need of the scenario, in a form that compiles."""

    hides_collisions: bool
    sleeps: Row  # by source: the first slots, which it does not count
    powers: Row  # by source: the mean received power
    capture_ratio: float


class CollisionInputs(NamedTuple):
    """What a collision rule may look at in one slot."""

    choices: Row  # by source
    contenders: Row  # by channel: how many sources picked it. A rule may overwrite this
    lots: Row  # by channel: a uniform draw in [0, 1)
    rules: SlotRules


CollisionRule = Callable[[CollisionInputs, Row], None]


@kernel
def random_winner(inputs: CollisionInputs, acquired: Row) -> None:
    """The lot picks among the contenders in order of number, so arrival order plays no part."""
    choices, places = inputs.choices, inputs.contenders
    for n in range(len(places)):
        if places[n] > 1:
            places[n] = int(inputs.lots[n] * places[n]) + 1
    for m in range(len(choices)):
        acquired[m] = False
        if choices[m]:
            acquired[m] = places[choices[m] - 1] == 1
            places[choices[m] - 1] -= 1


@kernel
def all_lose(inputs: CollisionInputs, acquired: Row) -> None:
    """Only a lone contender acquires its channel."""
    for m, choice in enumerate(inputs.choices):
        acquired[m] = choice > 0 and inputs.contenders[choice - 1] == 1


@kernel
def capture(inputs: CollisionInputs, acquired: Row) -> None:
    """The strongest contender acquires, if it is far enough above the sum of the others."""
    all_lose(inputs, acquired)
    for n, contenders in enumerate(inputs.contenders):
        if contenders > 1:
            key, strongest, most, others = int(inputs.lots[n] * 2**53), 0, 0.0, 0.0
            for m, choice in enumerate(inputs.choices):
                if choice == n + 1:
                    fading = -math.log(keyed_uniform(key, m))  # Rayleigh: exponential in power
                    power = inputs.rules.powers[m] * fading
                    others += min(power, most)
                    if power > most:
                        strongest, most = m, power
            acquired[strongest] = most >= inputs.rules.capture_ratio * others


COLLISION_RULES: dict[str, CollisionRule] = {
    "random-winner": random_winner,
    "all-lose": all_lose,
    "capture": capture,
}
