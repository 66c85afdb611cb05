"""A stored run's summary.json, and the history that its dashboard shows."""

import contextlib
import itertools
import json
import logging
from collections import deque
from pathlib import Path
from typing import Any

from monitor.metrics.history import DownsampledHistory
from monitor.metrics.run_counter import RunCounter
from monitor.metrics.slot_block import SlotBlock
from monitor.storage.run_store import RunStore
from monitor.summaries.gateway_warnings import GatewayOutages
from monitor.summaries.run_text import channel_model
from monitor.summaries.run_warnings import missed_by_fault, run_warnings, starved_sources
from shared.errors import TestbedError
from shared.protocol.records import Event
from shared.system.files import write_text

log = logging.getLogger(__name__)

SUMMARY = "summary.json"

_RECENT_SLOTS = 120
_RECENT_EVENTS = 200


class RunSummary(RunCounter):
    def __init__(self, store: RunStore) -> None:
        """Count what the store holds. A live monitor then adds each batch as it stores it."""
        super().__init__(store.scenario, measure_mu=True)
        self.store = store
        self.history = DownsampledHistory(store.scenario.sources)
        self.recent: deque[SlotBlock] = deque()
        self.events: deque[Event] = deque(maxlen=_RECENT_EVENTS)
        self.readings: dict[int, tuple[int, str | float]] = {}  # source: latest slot and value
        self.write_error: str | None = None  # why the latest batch could not be stored
        self._summary_failed = False
        self._gateway_outages = GatewayOutages(store.scenario)
        for block in store.blocks():
            self.add(block)
        self.add_events(store.events())

    def add(self, block: SlotBlock) -> None:
        super().add(block)
        self.history.add(block)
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
        super().add_events(events)
        self.events += events
        self.history.add_events(events)
        self._gateway_outages.add_events(events)

    def summary(self) -> dict[str, Any]:
        scenario, meta = self.scenario, self.store.meta
        totals = self.totals() | self.timing.as_dict()
        stored = self.metrics.slots
        complete = meta["closed"] and stored == scenario.slots
        if meta["closed"] and not meta["stopped"] and self.metrics.last_slot < scenario.slots:
            totals["gaps"] = [*totals["gaps"], [self.metrics.last_slot + 1, scenario.slots]]
        summary = {
            "format": meta["format"],
            "run": meta["run"],
            "created": meta["created"],
            "complete": complete,
            "stopped": None if complete else meta["stopped"] or self._why_incomplete(),
            "planned_slots": scenario.slots,
            "sources": scenario.sources,
            "mu": list(scenario.mu),
            "policy": [agent["policy"] for agent in self.agents],
            "parameters": scenario.parameters,
            **channel_model(scenario),
            "seed": scenario.seed,
            "slot_ms": scenario.slot_ms,
            "virtual_time": scenario.virtual_time,
            **totals,
            "miss_rate": [
                missed / stored if stored else None for missed in missed_by_fault(totals)
            ],
            "agents": [dict(agent) for agent in self.agents],
            "rejected": meta["rejected"],
            **self._gateway_outages.as_dict(self.metrics.last_slot),
        }
        summary["starved"] = starved_sources(summary, self.metrics.world.longest_wait)
        # A run stored before feedback_delay existed keeps the warnings that it had.
        is_old = "feedback_delay" not in meta["scenario"]
        return summary | {"warnings": list(run_warnings(summary, self, is_old))}

    def write_summary(self) -> dict[str, Any]:
        """The summary can be counted again from the record, so a failure is only a warning."""
        summary = self.summary()
        try:
            write_text(self.store.path.with_name(SUMMARY), json.dumps(summary, indent=1) + "\n")
        except TestbedError as error:
            should_warn = not self._summary_failed or self.store.meta["closed"]
            if should_warn and self.store.path.exists():
                log.warning("warning: %s; %s is not affected", error, self.store.path.name)
            self._summary_failed = True
        return summary

    def _why_incomplete(self) -> str:
        if self.store.meta["closed"]:
            return "the record has a gap"
        if self.write_error:
            return self.write_error
        # A monitor that could not write to the record has left its reason in the summary.
        with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
            last = json.loads(self.store.path.with_name(SUMMARY).read_bytes())
            same = (last["run"], last["slots"]) == (self.store.meta["run"], self.metrics.slots)
            if same and last["stopped"]:
                return str(last["stopped"])
        return "the run is still going, or was killed"


def read_summary(folder: Path) -> RunSummary:
    with contextlib.closing(RunStore(folder)) as store:
        return RunSummary(store)
