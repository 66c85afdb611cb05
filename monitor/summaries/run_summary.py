"""Everything that a run's record adds up to, and its summary."""

import contextlib
import itertools
import json
import logging
from collections import deque
from typing import Any

from monitor.metrics.history import DownsampledHistory
from monitor.metrics.missed_slots import MissedSlots
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.starvation import starved_sources
from monitor.metrics.timing import TimingMetrics
from monitor.storage.run_store import RunStore
from monitor.summaries.device_warnings import Refusals, device_warnings
from monitor.summaries.run_text import channel_model
from monitor.summaries.run_warnings import (
    CAVEATS,
    Downtime,
    delay_warnings,
    missed_by_fault,
    record_warnings,
    source_warnings,
    without_downtime,
)
from shared.errors import TestbedError
from shared.protocol.messages import AS_TOLD
from shared.protocol.records import Event
from shared.system.files import write_text

log = logging.getLogger(__name__)

SUMMARY = "summary.json"

_RECENT_SLOTS = 120
_RECENT_EVENTS = 200


class RunSummary:
    def __init__(self, store: RunStore) -> None:
        """Count what the store holds. A live monitor then adds each batch as it stores it."""
        self.store = store
        self.scenario = scenario = store.scenario
        self.metrics = RunMetrics(scenario)
        self.timing = TimingMetrics(scenario)
        self.history = DownsampledHistory(scenario.sources)
        self.recent: deque[SlotBlock] = deque()
        self.events: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self.readings: dict[int, tuple[int, str | float]] = {}  # source: latest slot and value
        self._agents: list[dict[str, Any]] = [
            {"name": None, "policy": None, "absences": 0, "restarts": 0}
            for _ in range(scenario.sources)
        ]
        self.held_up_by: str | None = None  # why the latest batch could not be stored
        self._summary_failed = False
        self._refusals: Refusals = {}
        self._caveats: dict[str, int] = {}  # each with the first source that it was found in
        self._faults = self._outages = 0
        self._comebacks = 0
        self._misses = MissedSlots(self.metrics.world)
        for block in store.blocks():
            self.add(block)
        self.add_events(store.events())

    def add(self, block: SlotBlock) -> None:
        self.metrics.add(block)
        self.timing.add(block)
        self.history.add(block)
        self._misses.add(block)
        self.readings |= {source: (slot, value) for slot, source, value in block.readings}
        self.recent.append(block)
        while sum(map(len, self.recent)) - len(self.recent[0]) >= _RECENT_SLOTS:
            self.recent.popleft()

    def add_late(self, late: list[tuple[int, int, int, int]]) -> None:
        self.timing.add_late(late)
        self.history.add_late(late)
        for (slot, source, response_us, _), block in itertools.product(late, self.recent):
            if block.times and 0 <= slot - block.first_slot < len(block):
                block.times.response[slot - block.first_slot, source - 1] = response_us
                block.times.late[slot - block.first_slot, source - 1] = True

    def add_events(self, events: list[Event]) -> None:
        self.events += events
        self.history.add_events(events)
        for event in events:
            self._faults += event.kind == "fault"
            self._outages += event.kind == "server-back"
            self._comebacks += event.kind == "broker-back"
            if event.kind == "rejected":
                self._refusals.setdefault(event.source, []).append(event.detail)
            if event.source is None:
                continue
            if event.kind == "caveat":
                self._caveats.setdefault(event.detail, event.source)
            agent = self._agents[event.source - 1]
            agent["absences"] += event.kind == "gone"
            agent["restarts"] += event.kind == "restarted"
            if event.kind in ("joined", "restarted"):
                # The scenario's policy is only a request: an outside agent may play anything.
                told = self.scenario.policy_of(event.source)
                played = told if event.detail == AS_TOLD else event.detail or None
                agent |= {"name": event.name, "policy": played}

    def summary(self) -> dict[str, Any]:
        scenario, meta = self.scenario, self.store.meta
        figures = self.metrics.figures() | self.metrics.figures_in_ms() | self.timing.figures()
        stored = self.metrics.slots
        complete = meta["closed"] and stored == scenario.slots
        if meta["closed"] and not meta["stopped"] and self.metrics.last_slot < scenario.slots:
            figures["gaps"] = [*figures["gaps"], [self.metrics.last_slot + 1, scenario.slots]]
        summary = {
            "format": meta["format"],
            "run": meta["run"],
            "created": meta["created"],
            "complete": complete,
            "stopped": None if complete else meta["stopped"] or self._why_incomplete(),
            "planned_slots": scenario.slots,
            "sources": scenario.sources,
            "mu": list(scenario.mu),
            "policy": [agent["policy"] for agent in self._agents],
            "parameters": scenario.parameters,
            **channel_model(scenario),
            "seed": scenario.seed,
            "slot_ms": scenario.slot_ms,
            "virtual_time": scenario.virtual_time,
            **figures,
            "miss_rate": [
                missed / stored if stored else None for missed in missed_by_fault(figures)
            ],
            "agents": [dict(agent) for agent in self._agents],
            "rejected": meta["rejected"],
        }
        summary["starved"] = starved_sources(summary)
        return summary | {"warnings": self._warnings(summary)}

    def _warnings(self, summary: dict[str, Any]) -> list[str]:
        misses = self._misses
        downtime = Downtime(self._comebacks, misses.slots_down, misses.while_down.tolist())
        found = [f"source {m}'s policy {CAVEATS[kind]}" for kind, m in self._caveats.items()]
        found += record_warnings(summary, self._outages, downtime)
        summary = without_downtime(summary, downtime)
        streaks = misses.longest.tolist()
        # A run stored before the key existed keeps the warnings that it had.
        is_recent = "feedback_delay" in self.store.meta["scenario"]
        if is_recent:
            found += device_warnings(summary, self.metrics.world, self._refusals)
        found += source_warnings(summary, streaks)
        if self.timing.delays_needed and is_recent:
            found += delay_warnings(summary, streaks, self.timing.delays_needed)
        if summary["complete"] and (unapplied := len(self.scenario.faults) - self._faults):
            found.append(f"{unapplied} of the scenario's faults were not applied in time")
        return found

    def write_summary(self) -> dict[str, Any]:
        """The summary can be counted again from the record, so a failure only earns a warning."""
        summary = self.summary()
        try:
            write_text(self.store.path.with_name(SUMMARY), json.dumps(summary, indent=1) + "\n")
        except TestbedError as error:
            is_news = not self._summary_failed or self.store.meta["closed"]
            if is_news and self.store.path.exists():
                log.warning("warning: %s; %s is not affected", error, self.store.path.name)
            self._summary_failed = True
        return summary

    def _why_incomplete(self) -> str:
        if self.store.meta["closed"]:
            return "the record has a gap"
        if self.held_up_by:
            return self.held_up_by
        # A monitor that could not write to the record has left its reason in the summary.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            last = json.loads(self.store.path.with_name(SUMMARY).read_bytes())
            same = (last["run"], last["slots"]) == (self.store.meta["run"], self.metrics.slots)
            if same and last["stopped"]:
                return str(last["stopped"])
        return "the run is still going, or was killed"
