"""One slot of the model, as docs/model.md describes it. Every way of running calls `play_slot`.

The result depends on the scenario and the choices alone, and on no clock or message. These
functions are kernels: a sweep compiles them and gives them arrays, and Python gives them lists.
"""

from collections.abc import Callable, Container
from typing import NamedTuple

import numpy as np

from shared.kernel import Row, kernel
from shared.model.collisions import CollisionInputs, CollisionRule, SlotRules
from shared.model.world import World

# Stands in for the collision rule and the channels. From a slot and its choices, it gives the
# sources that were received, counted from 1.
Reception = Callable[[int, list[int]], Container[int]]


class SlotDraws(NamedTuple):
    """The random part of one slot. For states and tiers, see MuTable."""

    states: Row  # by channel, as are the lots
    lots: Row
    tiers: Row  # by source and channel


class SlotResult(NamedTuple):
    """What the record holds of one slot, by source."""

    channel: Row  # the choices: from 1, or 0 to send nothing
    acquired: Row
    success: Row
    aoi: Row  # on entering the slot


class ModelState(NamedTuple):
    """What one slot leaves for the next."""

    ages: Row  # by source, as are the next two
    told_ages: Row
    told_acquired: Row
    contenders: Row  # by channel; only a place to count in

    @classmethod
    def of(cls, world: World) -> "ModelState":
        sources, channels = world.scenario.sources, world.scenario.channels
        ages, told_ages = np.ones((2, sources), np.int64)
        return cls(ages, told_ages, np.zeros(sources, np.bool_), np.zeros(channels, np.int64))


@kernel
def next_age(age: int, delivered: bool) -> int:
    """The age rule: 1 after a delivery, and else one more."""
    return 1 + age * (not delivered)  # a branch here would often be mispredicted


@kernel
def deliver(states: Row, tiers: Row, ages: Row, result: SlotResult) -> None:
    """A source succeeds if the channel that it acquired works. Then every age moves on."""
    channel, acquired, success, aoi = result
    for m, age in enumerate(ages):
        n = channel[m] - 1
        success[m] = delivered = (acquired[m] > 0) & (states[n] > tiers[m][n])
        aoi[m], ages[m] = age, next_age(age, delivered)


def _deliver_received(received: Container[int], state: ModelState, result: SlotResult) -> None:
    """Under a medium, a source has acquired its channel if it was received or had no rival."""
    for m, (choice, age) in enumerate(zip(result.channel, state.ages, strict=True)):
        result.success[m] = delivered = bool(choice) and m + 1 in received
        result.acquired[m] = delivered or bool(choice and state.contenders[choice - 1] == 1)
        result.aoi[m], state.ages[m] = age, next_age(age, delivered)


@kernel
def play_slot(
    collision_rule: CollisionRule,
    medium: Reception | None,
    rules: SlotRules,
    state: ModelState,
    slot: int,
    draws: SlotDraws,
    result: SlotResult,
) -> None:
    """From the choices in `result.channel`, fill the rest of `result` and move `state` on."""
    choices, acquired = result.channel, result.acquired
    ages, told_ages, told_acquired, contenders = state
    for n in range(len(contenders)):
        contenders[n] = 0
    for choice in choices:
        if choice:
            contenders[choice - 1] += 1

    if medium is None:
        collision_rule(CollisionInputs(choices, contenders, draws.lots, rules), acquired)
        deliver(draws.states, draws.tiers, ages, result)
    else:  # never compiled
        _deliver_received(medium(slot, [int(choice) for choice in choices]), state, result)

    for m, sleep in enumerate(rules.sleeps):
        told_acquired[m] = choices[m] > 0 if rules.hides_collisions else acquired[m]
        # Until a first success, the true age would give a hidden clock away.
        told_ages[m] = min(ages[m], max(slot + 1 - sleep, 1)) if sleep else ages[m]
