"""The oracles, replayed on the channel states that the sources met. Each knows the current μ.

Under a medium nobody knows those states, and seeded draws of the scenario's μ stand in for them.
"""

import functools

import numpy as np
from numpy.typing import NDArray

from shared.kernel import Ints, Runner, in_python
from shared.model import oracle_rules
from shared.model.closed_forms import best_rotation
from shared.model.oracle_rules import ScheduleArrays
from shared.model.slot import SlotResult
from shared.model.world import MuTable, World

ORACLES = "round-robin", "best-rotation", "oldest-first", "max-weight"
ROUND_ROBIN, BEST_ROTATION, OLDEST_FIRST, MAX_WEIGHT = ORACLES


def oracles_of(world: World) -> tuple[str, ...]:
    """Those with a meaning in this world. `regret` is against the first."""
    if not world.has_mu:
        return ()
    if not world.has_one_mu:
        return (MAX_WEIGHT,)
    if world.is_crowded:
        return MAX_WEIGHT, ROUND_ROBIN, OLDEST_FIRST
    return ORACLES if world.has_equal_weights else (MAX_WEIGHT, *ORACLES[:-1])


@functools.lru_cache(maxsize=1024)
def _lineup(mu: tuple[float, ...], sources: int, reordered: bool) -> Ints:
    """The best M channels, counted from 0: by rank, or in their best cyclic order."""
    ranked = np.argsort(np.negative(mu), kind="stable")[:sources]
    return ranked[best_rotation([mu[n] for n in ranked])] if reordered else ranked.copy()


def twins_in(world: World) -> dict[str, str]:
    """Oracles that would play exactly as another does, and so need not be played."""
    scenario, twins = world.scenario, {}
    if world.has_one_mu and world.has_equal_weights:
        twins[MAX_WEIGHT] = OLDEST_FIRST
    if BEST_ROTATION in oracles_of(world) and not scenario.mu_changes:
        ((_, table),) = world.spans(1, 1)
        mu = tuple(table.rows[0].tolist())
        ranked, best = (_lineup(mu, scenario.sources, each) for each in (False, True))
        if np.array_equal(ranked, best):
            twins[BEST_ROTATION] = ROUND_ROBIN
    return twins


class Oracle:
    def __init__(self, name: str, world: World, run: Runner = in_python) -> None:
        self._name = name
        self._world = world
        self._run = run
        self._ages = np.ones(world.scenario.sources, dtype=np.int64)
        is_weighted = name == MAX_WEIGHT and not world.has_equal_weights
        self._weights = np.array(world.weights) if is_weighted else np.ones(len(self._ages))

    def play(self, first_slot: int, states: NDArray[np.uint16]) -> SlotResult:
        """Play the next slots. Like the sources, it sends nothing before its first feedback."""
        shape = len(states), len(self._ages)
        record = np.zeros(shape, np.int64), np.empty(shape, np.bool_), np.empty(shape, np.int64)
        first_sent = self._world.scenario.feedback_delay + 1 - first_slot
        for span, mu in self._world.spans(first_slot, len(states)):
            start = min(max(span.start, first_sent), span.stop)
            idle, sent = (
                ScheduleArrays(
                    states[rows], mu.tiers, self._ages, *(table[rows] for table in record)
                )
                for rows in (slice(span.start, start), slice(start, span.stop))
            )
            if len(idle.states):
                in_python(oracle_rules.stay_idle, idle)
            self._schedule(mu, first_slot + start, sent)
        return SlotResult(record[0], *record)  # each source acquires the channel it is given

    def _schedule(self, mu: MuTable, first_slot: int, arrays: ScheduleArrays) -> None:
        sources, channels = mu.tiers.shape
        if len(mu.rows) > 1:
            few, many = sorted((sources, channels))
            work = np.zeros((few, many)), np.zeros((3, many)), np.zeros((3, many), np.int64)
            self._run(oracle_rules.serve_best_matching, mu.rows, self._weights, arrays, work)
            return
        lineup = _lineup(tuple(mu.rows[0].tolist()), sources, self._name == BEST_ROTATION)
        if self._name in (ROUND_ROBIN, BEST_ROTATION):
            self._run(oracle_rules.take_turns, lineup, first_slot, arrays)
        else:
            scratch = np.zeros(sources), np.zeros(len(lineup) + 1, np.int64)
            self._run(oracle_rules.serve_most_urgent, lineup, self._weights, arrays, scratch)
