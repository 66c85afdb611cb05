"""Turns the channel broker's batches into a run's folder."""

import contextlib
import itertools
from pathlib import Path
from typing import Any

import numpy as np

from monitor.metrics.slot_block import SlotBlock, SlotTimes
from monitor.storage.database import DatabaseBusy
from monitor.storage.run_store import DATABASE, RunStore
from monitor.summaries.run_summary import RunSummary
from shared.errors import TestbedError
from shared.protocol.records import Batch, Header, decode_states


def unpack(*batches: Batch) -> SlotBlock:
    """One block from consecutive batches, which together hold at least one slot."""

    def joined(field: str) -> list[Any]:
        return list(itertools.chain.from_iterable(getattr(batch, field) for batch in batches))

    states = decode_states(joined("states"))
    channel, acquired, success, aoi, response, decision = (
        np.reshape(joined(field), (len(states), -1))
        for field in ("channel", "acquired", "success", "aoi", "response_us", "decision_us")
    )
    opened, closed, lateness = np.array([*map(joined, ("opened_us", "closed_us", "lateness_us"))])
    times = SlotTimes(opened, closed, lateness, response, decision, np.zeros_like(success))
    first_slot, readings = batches[0].first_slot, tuple(joined("readings"))
    return SlotBlock(first_slot, states, channel, acquired, success, aoi, times, readings)


class RunRecorder:
    def __init__(self, folder: Path, header: Header) -> None:
        """Start the record, or continue it where a killed monitor left it."""
        self.folder = folder
        lacking = f"{folder} lacks the slots stored so far; give the monitor its first --out"
        if header.confirmed and not (folder / DATABASE).exists():
            raise TestbedError(lacking)
        self._store = RunStore(folder, header)
        if self._store.meta["run"] != header.run:
            raise TestbedError(f"{folder} already holds another run")
        if self.batches < header.confirmed:
            raise TestbedError(lacking)
        self.run_summary = RunSummary(self._store)
        self.run_summary.write_summary()

    @property
    def batches(self) -> int:
        return int(self._store.meta["batches"])

    @property
    def is_closed(self) -> bool:
        return bool(self._store.meta["closed"])

    def append(self, batch: Batch) -> None:
        try:
            late = self._store.append(batch)
        except DatabaseBusy as error:
            self.run_summary.write_error = str(error)
            raise
        self.run_summary.write_error = None
        if batch.states:
            self.run_summary.add(unpack(batch))
        self.run_summary.add_late(late)
        self.run_summary.add_events(batch.events)
        if batch.closing:
            self.run_summary.write_summary()

    def mark_incomplete(self, reason: str) -> None:
        """Mark the record as cut short, as far as the disk still allows."""
        reason = self.run_summary.write_error or reason
        self._store.meta["stopped"] = reason
        with contextlib.suppress(TestbedError):
            self._store.store_stop_reason(reason)
        self.run_summary.write_summary()

    def close(self) -> None:
        self._store.close()
