"""The oracles, replayed on the channel states that the sources met. Each knows the current μ."""

import functools
from dataclasses import dataclass

import numpy as np

from monitor.metrics.slot_block import Flags, Ints, SlotBlock
from shared.kernel import Runner, in_python
from shared.model import oracle_rules
from shared.model.closed_forms import best_rotation
from shared.model.world import MuTable, World

ORACLES = "round-robin", "best-rotation", "oldest-first", "max-weight"
ROUND_ROBIN, BEST_ROTATION, OLDEST_FIRST, MAX_WEIGHT = ORACLES


@dataclass(frozen=True)
class OracleSlots:
    channel: Ints
    success: Flags
    aoi: Ints


def oracles_of(world: World) -> tuple[str, ...]:
    """Those with a meaning in this world. `regret` is against the first."""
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
        ((_, chances),) = world.spans(1, 1)
        mu = tuple(chances.rows[0].tolist())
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

    def play(self, block: SlotBlock) -> OracleSlots:
        record = np.empty_like(block.aoi), np.empty_like(block.success), np.empty_like(block.aoi)
        waiting = min(
            max(self._world.scenario.feedback_delay + 1 - block.first_slot, 0), len(block)
        )
        channel, success, aoi = (table[:waiting] for table in record)
        channel[:], success[:], aoi[:] = 0, False, self._ages + np.arange(waiting)[:, None]
        self._ages += waiting
        first_slot, states = block.first_slot + waiting, block.states[waiting:]
        for span, chances in self._world.spans(first_slot, len(states)):
            rows = tuple(table[waiting:][span] for table in record)
            self._play_span(chances, first_slot + span.start, (states[span], self._ages, rows))
        return OracleSlots(*record)

    def _play_span(self, chances: MuTable, first_slot: int, tables: tuple[object, ...]) -> None:
        sources, channels = chances.tiers.shape
        if len(chances.rows) > 1:
            few, many = sorted((sources, channels))
            work = np.zeros((few, many)), np.zeros((3, many)), np.zeros((3, many), np.int64)
            known = (chances.rows, chances.tiers), self._weights
            self._run(oracle_rules.serve_best_matching, *known, *tables, (np.zeros(sources), *work))
            return
        lineup = _lineup(tuple(chances.rows[0].tolist()), sources, self._name == BEST_ROTATION)
        if self._name in (ROUND_ROBIN, BEST_ROTATION):
            self._run(oracle_rules.take_turns, lineup, first_slot, *tables)
        else:
            scratch = np.zeros(sources), np.zeros(len(lineup) + 1, np.int64)
            self._run(oracle_rules.serve_most_urgent, lineup, self._weights, *tables, scratch)
