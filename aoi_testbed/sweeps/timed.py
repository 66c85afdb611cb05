"""Plays a sweep's run that has `slot_ms`, as `run --virtual-time` does but in memory."""

import contextvars
import logging
from collections.abc import Callable
from typing import Any

from aoi_testbed.launch.in_process import TOPICS, LocalRun
from aoi_testbed.sweeps import loops
from monitor.metrics.run_counter import RunCounter
from monitor.metrics.run_metrics import RunMetrics
from monitor.recorder import unpack
from monitor.summaries.run_warnings import delay_needed
from shared.config.scenario import Scenario
from shared.errors import TestbedError
from shared.protocol.node import Node
from shared.protocol.records import FROM_CHANNEL_BROKER, Batch, Stored

_BLOCK_CELLS = 32_768  # slots × sources or channels, counted at a time

# A run logs each join, fault and absence, which a sweep would repeat for every seed.
_is_logging = contextvars.ContextVar("is_logging", default=True)
for _name in list(logging.root.manager.loggerDict):
    if _name.startswith(("channel_broker.", "source_agent.agent")):
        logging.getLogger(_name).addFilter(lambda _: _is_logging.get())


class _InMemoryMonitor(Node):
    """Confirms each batch and stores nothing. No batch is lost or late on the virtual clock."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(TOPICS.status, TOPICS.record)
        self.counter = RunCounter(scenario, loops.run_kernel)
        self._block_slots = _BLOCK_CELLS // max(scenario.sources, scenario.channels)
        self._held: list[Batch] = []  # counted together, since that is much faster
        self._batches = self._held_slots = 0
        self._confirmation = b""

    def receive(self, topic: str, payload: bytes, now: float) -> None:
        if topic == TOPICS.record or not self._confirmation:
            message = FROM_CHANNEL_BROKER.read(payload)
            if isinstance(message, Batch) and message.number == self._batches:
                self._take(message)
            self._confirmation = Stored(run=message.run, batches=self._batches).encode()
        self.outbox.append((TOPICS.control, self._confirmation))

    def _take(self, batch: Batch) -> None:
        self._batches += 1
        self._held.append(batch)
        self._held_slots += len(batch.states)
        self.counter.add_events(batch.events)
        if batch.closing or self._held_slots >= self._block_slots:
            if self._held_slots:
                self.counter.add(unpack(*(each for each in self._held if each.states)))
            self.counter.timing.add_late([late for each in self._held for late in each.late])
            self._held, self._held_slots = [], 0

    def tick(self, now: float) -> None:
        self.wake_at = float("inf")


def _play_quietly(run: LocalRun, goes_on: Callable[[], bool] = lambda: True) -> None:
    token = _is_logging.set(False)
    try:
        run.play(goes_on)
    finally:
        _is_logging.reset(token)


def play_timed_until(scenario: Scenario, is_enough: Callable[[int], bool]) -> None:
    """`is_enough` is given the slots played so far, before each event."""
    run = LocalRun(scenario, _InMemoryMonitor(scenario))

    def goes_on() -> bool:
        if is_enough(run.broker.slots_played):
            run.stop("the trial is over")
        return True

    _play_quietly(run, goes_on)


def simulate_timed(scenario: Scenario) -> tuple[RunMetrics, dict[str, Any]]:
    """Also returns the values that a sweep stores of the run."""
    monitor = _InMemoryMonitor(scenario)
    _play_quietly(run := LocalRun(scenario, monitor))
    if run.broker.ending and run.broker.ending.error:
        raise TestbedError(f"a sweep needs whole runs, but: {run.broker.ending.error}")
    counter = monitor.counter
    advice = delay_needed(totals := counter.totals(), counter)
    return counter.metrics, totals | {
        "compiled": False,
        "caveats": sorted(counter.caveats),
        "longest_miss": counter.misses.longest.tolist(),
        "delay_needed": advice and advice.delay,
    }
