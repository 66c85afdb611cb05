"""Counts the slots, late attempts and events of a run: live, stored, or in a timed sweep."""

from collections import Counter
from typing import Any

import numpy as np

from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.timing import TimingMetrics
from shared.config.scenario import Scenario
from shared.kernel import Runner, in_python
from shared.model.world import World
from shared.protocol.messages import AS_TOLD
from shared.protocol.records import NOT_MEASURED, Event


class MissedSlots:
    """Each source's longest streak of missed slots, and its misses while the broker was down."""

    def __init__(self, world: World) -> None:
        self.slots_down = 0
        self.while_down, self.longest = np.zeros((2, world.scenario.sources), np.int64)
        self._world = world
        self._streak = np.zeros(world.scenario.sources, np.int64)

    def add(self, block: SlotBlock) -> None:
        played = (block.channel > 0) | block.idle(self._world)
        if self._world.scenario.slot_ms and block.times:
            was_down = block.times.lateness == NOT_MEASURED
            self.slots_down += int(was_down.sum())
            self.while_down += (~played[was_down]).sum(axis=0)
            played[was_down] = True
        rows = np.arange(1, len(block) + 1)[:, None]
        streaks = rows - np.maximum.accumulate(np.where(played, rows, -self._streak))
        self._streak, self.longest = streaks[-1], np.maximum(self.longest, streaks.max(axis=0))


class RunCounter:
    def __init__(
        self, scenario: Scenario, run: Runner = in_python, measure_mu: bool = False
    ) -> None:
        self.scenario = scenario
        self.metrics = RunMetrics(scenario, run, measure_mu)
        self.timing = TimingMetrics(scenario)
        self.misses = MissedSlots(self.metrics.world)
        self.agents: list[dict[str, Any]] = [
            {"name": None, "policy": None, "absences": 0, "restarts": 0}
            for _ in range(scenario.sources)
        ]
        self.event_counts = Counter[str]()  # by kind
        self.resumed_at: list[int] = []  # the first slot after each restart of the channel broker
        self.refusals: dict[int | None, list[str]] = {}  # by source, or None for an unknown sender
        self.caveats: dict[str, int] = {}  # each with the first source that it was found in

    def add(self, block: SlotBlock) -> None:
        self.metrics.add(block)
        self.timing.add(block)
        self.misses.add(block)

    def add_events(self, events: list[Event]) -> None:
        for event in events:
            self.event_counts[event.kind] += 1
            if event.kind == "broker-back":
                self.resumed_at.append(event.slot)
            if event.kind == "rejected":
                self.refusals.setdefault(event.source, []).append(event.detail)
            if event.source is None:
                continue
            if event.kind == "caveat":
                self.caveats.setdefault(event.detail, event.source)
            agent = self.agents[event.source - 1]
            agent["absences"] += event.kind == "gone"
            agent["restarts"] += event.kind == "restarted"
            if event.kind in ("joined", "restarted"):
                # The scenario's policy is only a request: an outside agent may play anything.
                told = self.scenario.policy_of(event.source)
                played = told if event.detail == AS_TOLD else event.detail or None
                agent |= {"name": event.name, "policy": played}

    def totals(self) -> dict[str, Any]:
        return self.metrics.as_dict() | self.metrics.clock_metrics()
