"""One episode of the environment, and what each agent observes in it."""

import collections
import weakref
from typing import Any, NamedTuple, Self

import numpy as np
from gymnasium import spaces
from numpy.typing import NDArray

from aoi_testbed.medium.checked_medium import CheckedMedium
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from shared import limits
from shared.config.scenario import Scenario
from shared.model.seeds import source_seed
from shared.model.stepper import ModelStepper

_BLOCK_SLOTS = 1024

Vector = NDArray[np.float64]  # float32 would not hold a slot's number beyond 2**24


class Observation(NamedTuple):
    """Names the entries of an observation, which are what a source is told in a run.

    - `source` is the source's own number, and `weight` says how much its age counts.
    - `sources`, `channels` and `horizon` are the numbers of sources, channels and slots.
    - `slot` is the slot to choose for, and `age` is the source's age.
    - `channel`, `acquired` and `success` are the source's outcome in the slot `outcome_slot`.

    >>> env = aoi_testbed.environment.parallel_env(sources=2, slots=100)
    >>> observations, infos = env.reset(seed=7)
    >>> aoi_testbed.environment.Observation.read(observations["source_2"]).source
    2
    """

    source: int
    sources: int
    channels: int
    horizon: int  # 0 where the clock is hidden
    weight: float
    slot: int  # the one to choose for, or 0 if there is none
    age: int
    outcome_slot: int  # the one that the next three tell of, or 0 if there is none
    channel: int
    acquired: bool
    success: bool

    @classmethod
    def read(cls, vector: Vector) -> Self:
        """Make an `Observation` from the array that the environment gives an agent."""
        kinds = cls.__annotations__.values()
        return cls._make(kind(value) for kind, value in zip(kinds, vector.tolist(), strict=True))


def observation_space(scenario: Scenario) -> spaces.Box:
    """The same for every agent. Its bounds give away neither a hidden horizon nor a weight."""
    sources, channels = scenario.sources, scenario.channels
    slots = limits.MAX_SLOTS if "clock" in scenario.hide else scenario.slots
    weight = limits.MAX_WEIGHT if scenario.weights else 1.0
    highest = Observation(
        sources, sources, channels, slots, weight, slots, slots + 1, slots, channels, True, True
    )
    return spaces.Box(0.0, np.array(highest, np.float64), dtype=np.float64)


class Episode:
    """One run, played a slot at a time and counted a block at a time. Sources count from 0."""

    def __init__(self, scenario: Scenario) -> None:
        self.scenario = scenario
        self.closed = 0
        self.seeds = [source_seed(scenario.seed, m + 1) for m in range(scenario.sources)]
        self._model = ModelStepper(scenario)
        self._metrics = RunMetrics(scenario)
        self._world = self._metrics.world
        self._outcomes = [(0, False, False)] * scenario.sources
        silence = [0] * scenario.sources
        self._chosen = collections.deque([silence] * scenario.feedback_delay)  # for slots to come
        self._uncounted: list[tuple[Any, ...]] = []  # per slot, its row of each SlotBlock array
        self._medium = medium = CheckedMedium.of(scenario)
        # A learner may drop the environment without closing it.
        self.close = weakref.finalize(self, medium.close) if medium else lambda: None
        if medium:
            medium.start()
            if medium.failure:
                self.close()
                raise medium.failure
        while not (self.awake() or self.is_over):
            self.play(silence)

    @property
    def is_over(self) -> bool:
        return self.closed == self.scenario.slots

    def awake(self) -> list[int]:
        slot = min(self.closed + 1, self.scenario.slots)
        return [m for m, sleep in enumerate(self._world.sleeps) if sleep < slot]

    def play(self, choices: list[int]) -> None:
        self._chosen.append(choices)
        due = self._chosen.popleft()
        try:
            states, result = self._model.play(due, self._medium)
        except BaseException:
            self.close()
            raise
        self._uncounted.append((states, *result))
        told = self._model.state.told_acquired
        self._outcomes = list(zip(due, told, result.success, strict=True))
        self.closed += 1
        if len(self._uncounted) == _BLOCK_SLOTS:
            self._count()
        if self.is_over:
            self.close()

    def observation(self, m: int) -> Observation:
        scenario, world = self.scenario, self._world
        briefing, ahead = world.briefing(m + 1), 1 + scenario.feedback_delay
        own_closed = self.closed - world.sleeps[m]
        return Observation(
            world.number_told(m + 1),
            scenario.sources,
            scenario.channels,
            briefing.get("horizon", 0),
            briefing["weight"],
            own_closed + ahead if self.closed + ahead <= scenario.slots else 0,
            self._model.state.told_ages[m],
            own_closed,
            *self._outcomes[m],
        )

    def _count(self) -> None:
        if self._uncounted:
            states, *tables = zip(*self._uncounted, strict=True)
            channel, acquired, success, aoi = map(np.array, tables)
            first_slot = self._metrics.last_slot + 1
            self._metrics.add(
                SlotBlock(first_slot, np.array(states, np.uint16), channel, acquired, success, aoi)
            )
            self._uncounted = []

    def figures(self) -> dict[str, Any]:
        self._count()
        return {"seed": self.scenario.seed, "complete": self.is_over, **self._metrics.as_dict()}
