"""The channels' random draws. They depend on the seed alone, never on what sources choose."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from shared.config.scenario import Bursts, Scenario
from shared.model.seeds import stream
from shared.model.world import World


def _state_of(rng: np.random.Generator) -> Any:
    return rng.bit_generator.state


def _stream_at(state: Any) -> np.random.Generator:
    bits = np.random.PCG64()
    bits.state = state
    return np.random.Generator(bits)


class ChannelDraws:
    """Hands out consecutive slots. How many are taken at once changes nothing."""

    def __init__(self, scenario: Scenario) -> None:
        self._world = World(scenario)
        self._channels = scenario.channels
        self._next_slot = 1
        self._states = stream(scenario.seed, "channels")
        self._lots = stream(scenario.seed, "winners")
        self._bursts = _BurstChain(scenario.bursts, scenario) if scenario.bursts else None

    def take(self, count: int) -> tuple[NDArray[np.uint16], NDArray[np.float64]]:
        """Per slot and channel: the state, and a lot in [0, 1) that picks a winner."""
        shape = (count, self._channels)
        draws, states = self._states.random(shape), np.zeros(shape, np.uint16)
        factors = self._bursts.factors(count) if self._bursts else None
        for span, table in self._world.spans(self._next_slot, count):
            mu = table.rows[:, None, :]
            if len(mu) == 1 and factors is None:  # the usual case, in a form that numpy is quick at
                states[span] = draws[span] < np.tile(mu[0], (span.stop - span.start, 1))
                continue
            is_above = draws[span] < (mu if factors is None else mu * factors[span])
            is_above.sum(axis=0, out=states[span])
        self._next_slot += count
        return states, self._lots.random(shape)

    def bookmark(self) -> list[Any]:
        """Plain data, from which `go_to` draws the same again."""
        streams = map(_state_of, (self._states, self._lots))
        return [self._next_slot, *streams, self._bursts.bookmark() if self._bursts else None]

    def go_to(self, bookmark: list[Any]) -> None:
        self._next_slot, states, lots, bursts = bookmark
        self._states, self._lots = _stream_at(states), _stream_at(lots)
        if self._bursts:
            self._bursts.go_to(bursts)


class _BurstChain:
    """A good/bad Markov chain per channel, started from its stationary distribution."""

    def __init__(self, bursts: Bursts, scenario: Scenario) -> None:
        self._bursts = bursts
        self._rng = stream(scenario.seed, "bursts")
        bad_share = bursts.to_bad / (bursts.to_bad + bursts.to_good)
        self._bad = self._rng.random(scenario.channels) < bad_share

    def bookmark(self) -> list[Any]:
        return [_state_of(self._rng), self._bad.tolist()]

    def go_to(self, bookmark: list[Any]) -> None:
        self._rng, self._bad = _stream_at(bookmark[0]), np.array(bookmark[1])

    def factors(self, count: int) -> NDArray[np.float64]:
        draw = self._rng.random((count, len(self._bad)))
        bad_after_good = draw < self._bursts.to_bad
        bad_after_bad = draw < 1 - self._bursts.to_good
        # Where those agree, the past does not matter. In between, every step keeps the state or
        # every step flips it, so the chain needs no loop over slots.
        step = np.arange(1, count + 1)[:, None]
        decided_at = np.maximum.accumulate(np.where(bad_after_good == bad_after_bad, step, 0))
        bad = np.take_along_axis(np.vstack([self._bad, bad_after_good]), decided_at, axis=0)
        if self._bursts.to_bad > 1 - self._bursts.to_good:
            bad ^= (step - decided_at) % 2 == 1
        self._bad = bad[-1]
        return np.where(bad, self._bursts.bad_factor, 1.0)
