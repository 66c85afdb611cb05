"""A swept run with `slot_ms`: that of `run --virtual-time`, counted in memory and not stored."""

import contextvars
import itertools
import logging
from collections.abc import Callable
from typing import Any

import numpy as np

from aoi_testbed.launch.in_process import TOPICS, LocalRun
from aoi_testbed.sweeps import loops
from monitor.metrics.missed_slots import MissedSlots
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.timing import DelaysNeeded
from monitor.recorder import unpack
from monitor.summaries.run_warnings import delay_needed
from shared.config.scenario import Scenario
from shared.errors import TestbedError
from shared.protocol.node import Node
from shared.protocol.records import FROM_CHANNEL_BROKER, Batch, Stored

_BLOCK_CELLS = 32_768  # slots × sources or channels, counted at a time
_COLUMNS = (
    *("states", "opened_us", "closed_us", "lateness_us"),
    *("channel", "acquired", "success", "aoi", "response_us", "decision_us"),
)

# A run tells of each join, fault and absence, which a sweep would repeat for every seed.
_is_heard = contextvars.ContextVar("is_heard", default=True)
for _name in list(logging.root.manager.loggerDict):
    if _name.startswith(("channel_broker.", "source_agent.agent")):
        logging.getLogger(_name).addFilter(lambda _: _is_heard.get())


class _Counter(Node):
    """In the monitor's place. No batch is lost or late on the virtual clock."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(TOPICS.status, TOPICS.record)
        self.metrics = RunMetrics(scenario, loops.run_kernel)
        self._scenario = scenario
        self._misses = MissedSlots(self.metrics.world)
        self._delays = DelaysNeeded(scenario)
        self._late = np.zeros(scenario.sources, np.int64)
        self._agents = [{"absences": 0} for _ in range(scenario.sources)]
        self._caveats: set[str] = set()
        self._held_late: list[tuple[int, int, int, int]] = []
        self._block_slots = _BLOCK_CELLS // max(scenario.sources, scenario.channels)
        self._held: list[Batch] = []
        self._batches = self._held_slots = 0
        self._stored = b""

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if topic == TOPICS.record or not self._stored:
            message = FROM_CHANNEL_BROKER.read(payload)
            if isinstance(message, Batch) and message.number == self._batches:
                self._take(message)
            self._stored = Stored(run=message.run, batches=self._batches).encode()
        self.outbox.append((TOPICS.control, self._stored))

    def _take(self, batch: Batch) -> None:
        self._batches += 1
        if batch.states:
            self._held.append(batch)
            self._held_slots += len(batch.states)
        self._held_late += batch.late
        for event in batch.events:
            if event.kind == "caveat":
                self._caveats.add(event.detail)
            if event.kind == "gone" and event.source:
                self._agents[event.source - 1]["absences"] += 1
        if batch.closing or self._held_slots >= self._block_slots:
            self._count_held()

    def _count_held(self) -> None:
        if self._held:
            columns = {
                name: list(itertools.chain.from_iterable(getattr(b, name) for b in self._held))
                for name in _COLUMNS
            }
            whole = self._held[0].model_copy(update=columns)
            block = unpack(whole)
            for count in (self.metrics, self._misses, self._delays):
                count.add(block)
        slot, source, response_us, _ = np.array(self._held_late, np.int64).reshape(-1, 4).T
        np.add.at(self._late, source - 1, 1)
        self._delays.add_to(slot, source - 1, response_us, late=True)
        self._held, self._held_late, self._held_slots = [], [], 0

    def figures(self) -> dict[str, Any]:
        figures = self.metrics.figures() | self.metrics.figures_in_ms()
        streaks = self._misses.longest.tolist()
        scenario = self._scenario
        known: dict[str, Any] = {"agents": self._agents, "late": self._late}
        known |= {"feedback_delay": scenario.feedback_delay, "slot_ms": scenario.slot_ms}
        decisions_ms = [scenario.virtual_decision_ms] * scenario.sources
        advice = delay_needed(figures | known, streaks, decisions_ms, self._delays)
        figures |= {"compiled": False, "caveats": sorted(self._caveats)}
        return figures | {"longest_miss": streaks, "delay_needed": advice and advice.delay}

    def tick(self, now: float) -> None:
        self.wake_at = float("inf")


def _play_quietly(run: LocalRun, goes_on: Callable[[], bool] = lambda: True) -> None:
    heard = _is_heard.set(False)
    try:
        run.play(goes_on)
    finally:
        _is_heard.reset(heard)


def play_timed_until(scenario: Scenario, is_enough: Callable[[int], bool]) -> None:
    """`is_enough` is given the slots played so far, before each event."""
    run = LocalRun(scenario, _Counter(scenario))

    def goes_on() -> bool:
        if is_enough(run.broker.slots_played):
            run.stop("the trial is over")
        return True

    _play_quietly(run, goes_on)


def simulate_timed(scenario: Scenario) -> tuple[RunMetrics, dict[str, Any]]:
    """Also returns the run's figures, which are more than the tally's."""
    counter = _Counter(scenario)
    _play_quietly(run := LocalRun(scenario, counter))
    if run.broker.ending and run.broker.ending.error:
        raise TestbedError(f"a sweep needs whole runs, but: {run.broker.ending.error}")
    return counter.metrics, counter.figures()
