"""Plays one run with no network or clock, using the policies, model and metrics of a live run."""

import contextlib
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from aoi_testbed.medium.checked_medium import CheckedMedium, playing
from aoi_testbed.sweeps import loops
from aoi_testbed.sweeps.sources import (
    CompiledSources,
    NeedsPython,
    NotCompilable,
    PythonSources,
    Sources,
)
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from shared.config.scenario import Scenario
from shared.kernel import Flags
from shared.model.collisions import COLLISION_RULES
from shared.model.draws import ChannelDraws
from shared.model.slot import ModelState, Reception, SlotDraws, SlotResult

_BLOCK_CELLS = 131_072  # slots × sources or channels at a time, which keeps memory flat
_REPEATED_CHOICES = 600

Notify = Callable[[str], None]


class Simulation:
    def __init__(
        self, scenario: Scenario, sources: Sources, medium: Reception | None = None
    ) -> None:
        assert bool(medium) == bool(scenario.medium)
        self._medium = medium
        self.metrics = RunMetrics(scenario, loops.run_kernel)
        self.sources = sources
        self._scenario = scenario
        self._draws = ChannelDraws(scenario)
        world = self.metrics.world
        self._collision_rule = COLLISION_RULES[scenario.collision]
        self._rules, self._state = world.slot_rules(), ModelState.of(world)
        self._chosen = np.zeros((scenario.feedback_delay + 1, scenario.sources), np.int64)

    def advance(self, count: int, unheard: Flags | None = None) -> None:
        """Play `count` slots. Where `unheard` is set, a source chooses but misses the slot."""
        shape = (count, self._scenario.sources)
        first_slot = self.metrics.last_slot + 1
        states, lots = self._draws.take(count)
        channel, aoi = np.empty((2, *shape), np.int64)
        acquired, success = np.empty((2, *shape), np.bool_)
        unheard = np.zeros(shape, np.bool_) if unheard is None else unheard
        for span, mu in self.metrics.world.spans(first_slot, count):
            slots = loops.SlotSpan(
                first_slot + span.start,
                self._scenario.slots,
                SlotDraws(states[span], lots[span], mu.tiers),
                SlotResult(channel[span], acquired[span], success[span], aoi[span]),
                unheard[span],
                self._chosen,
            )
            self.sources.play(self._collision_rule, self._medium, self._rules, self._state, slots)
        self.metrics.add(SlotBlock(first_slot, states, channel, acquired, success, aoi))

    def finish(self) -> RunMetrics:
        width = max(self._scenario.sources, self._scenario.channels)
        while left := self._scenario.slots - self.metrics.last_slot:
            self.advance(min(left, _BLOCK_CELLS // width))
        return self.metrics


@contextlib.contextmanager
def python_simulation(scenario: Scenario) -> Iterator[Simulation]:
    """An uncompiled run. Its medium, if it has one, is closed at the end of the block."""
    sources = PythonSources(scenario)
    with playing(medium := CheckedMedium.of(scenario)):
        yield Simulation(scenario, sources, medium)


def play_run(scenario: Scenario, notify: Notify, may_compile: bool = True) -> Simulation:
    """Plays a whole run. If it is played uncompiled, `notify` is called with the reason."""
    reason = None
    if may_compile:
        try:
            (simulation := Simulation(scenario, CompiledSources(scenario))).finish()
            return simulation
        except NeedsPython as error:
            reason = str(error)
    with python_simulation(scenario) as simulation:
        simulation.finish()  # may raise instead
    if reason:
        notify(reason)
    return simulation


def simulate(scenario: Scenario, notify: Notify = lambda _: None) -> RunMetrics:
    return play_run(scenario, notify).metrics


def _first_trace(scenario: Scenario, simulation: Simulation) -> object:
    simulation.advance(min(max(_REPEATED_CHOICES // scenario.sources, 2), scenario.slots))
    return simulation.metrics.as_dict()["trace_sha256"]


def is_repeatable(scenario: Scenario) -> bool:
    """Whether the first slots are the same twice, whatever the policy draws from or keeps."""

    def every_other(slot: int, choices: list[int]) -> range:
        """Stands in for a medium, whose draws must not be blamed on the policy."""
        return range(slot % 2, len(choices) + 1, 2)

    medium = every_other if scenario.medium else None
    twice = (Simulation(scenario, PythonSources(scenario), medium) for _ in range(2))
    return len({_first_trace(scenario, simulation) for simulation in twice}) == 1


def is_medium_repeatable(scenario: Scenario) -> bool:
    """The same for the medium, if the policies are known to be repeatable."""
    traces = set()
    for _ in range(2):
        with python_simulation(scenario) as simulation:
            traces.add(_first_trace(scenario, simulation))
    return len(traces) == 1


def passes_audit(scenarios: Iterable[Scenario]) -> bool | None:
    """Whether Python gives the same trace as the first of these runs that is played compiled.

    This catches a difference that the compiler does not know of. None if no run is compiled.
    """
    for scenario in scenarios:
        try:
            compiled = Simulation(scenario, CompiledSources(scenario)).finish()
        except NotCompilable:
            return None
        except NeedsPython:
            continue
        python = Simulation(scenario, PythonSources(scenario)).finish()
        return bool(compiled.as_dict()["trace_sha256"] == python.as_dict()["trace_sha256"])
    return None
