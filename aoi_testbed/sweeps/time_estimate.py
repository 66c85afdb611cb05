"""Estimates how long a sweep will take, by timing a few slots of each kind of run."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from aoi_testbed.sweeps.engine import Notify, Simulation, python_simulation
from aoi_testbed.sweeps.sources import CompiledSources, NeedsPython
from aoi_testbed.sweeps.timed import play_timed_until
from shared.config.scenario import Scenario
from shared.errors import TestbedError

_SAMPLE_S = 0.02
_TIMED_SAMPLE_S = 0.05
_SET_UP_S = 0.001


class _Cost(NamedTuple):
    set_up_s: float
    per_choice_s: float


def _seconds_per_slot(scenario: Scenario, simulation: Simulation) -> float:
    count = 1
    while True:
        began = time.perf_counter()
        simulation.advance(count)
        spent = time.perf_counter() - began
        if (spent > _SAMPLE_S and count > 1) or simulation.metrics.slots + count >= scenario.slots:
            return spent / count
        count = min(4 * count, scenario.slots - simulation.metrics.slots)


def _timed_cost(scenario: Scenario) -> _Cost:
    """The run is cut short, not shortened: a policy may depend on its horizon."""
    play_timed_until(scenario, lambda played: played > 0)  # loads what later runs find ready
    began, closed_at = time.perf_counter(), list[float]()

    def is_enough(played: int) -> bool:
        closed_at.extend([time.perf_counter()] * (played - len(closed_at)))
        return played > 1 and closed_at[-1] - closed_at[0] > _TIMED_SAMPLE_S

    play_timed_until(scenario, is_enough)
    playing_s = closed_at[-1] - closed_at[0] if closed_at else 0.0
    per_slot_s = playing_s / max(len(closed_at) - 1, 1)
    return _Cost(time.perf_counter() - began - playing_s, per_slot_s / scenario.sources)


def _cost(scenario: Scenario, notify: Notify) -> _Cost:
    if scenario.slot_ms:
        return _timed_cost(scenario)
    try:
        seconds = _seconds_per_slot(scenario, Simulation(scenario, CompiledSources(scenario)))
    except NeedsPython as reason:
        with python_simulation(scenario) as simulation:
            seconds = _seconds_per_slot(scenario, simulation)
        notify(str(reason))
    return _Cost(_SET_UP_S, seconds / scenario.sources)


def _kind(scenario: Scenario) -> object:
    """Runs of one kind cost about the same per choice. Heartbeats and impairments add to it."""
    if not scenario.slot_ms:
        return scenario.policy, scenario.medium
    octaves = (math.frexp(size)[1] for size in (scenario.slot_ms, scenario.sources))
    return scenario.policy, scenario.medium, bool(scenario.impairments), *octaves


class RunTimeEstimator:
    """Measuring also compiles each policy, once, for the workers to find in the cache."""

    def __init__(self, scenarios: Iterable[Scenario], notify: Notify) -> None:
        self._costs: dict[object, _Cost] = {}
        for scenario in scenarios:
            try:
                if _kind(scenario) not in self._costs:
                    self._costs[_kind(scenario)] = _cost(scenario, notify)
            except TestbedError as error:
                raise type(error)(f"seed {scenario.seed}: {error}") from None

    def seconds(self, scenario: Scenario) -> float:
        """One run on one core."""
        cost = self._costs[_kind(scenario)]
        return cost.set_up_s + cost.per_choice_s * scenario.sources * scenario.slots


def roughly(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} seconds"
