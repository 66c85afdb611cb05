"""A run's history and its latest slots, cut down to what the dashboard draws."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.metrics.history import DownsampledHistory
from monitor.metrics.slot_block import SlotBlock
from monitor.summaries.run_summary import RunSummary
from monitor.summaries.run_text import describe_event
from shared.kernel import Ints

_US_PER_MS = 1000
_SLOTS_SHOWN = 50  # more do not fit the page
_MOST_CHANNELS = 20


def _line(values: Ints, per_unit: int) -> list[float | None]:
    return [None if value < 0 else value / per_unit for value in values.tolist()]


def _chart(peaks: Ints, shown: list[int], per_unit: int) -> dict[str, Any]:
    """The highest and the median are over all sources that have a value, shown or not."""
    unknown = (peaks < 0).sum(axis=1)
    middle = (unknown + peaks.shape[1] - 1) // 2
    return {
        "highest": _line(peaks.max(axis=1), per_unit),
        "median": _line(np.sort(peaks)[np.arange(len(peaks)), middle], per_unit),
        "by_source": {index + 1: _line(peaks[:, index], per_unit) for index in shown},
    }


def history_data(history: DownsampledHistory, shown: list[int]) -> dict[str, Any]:
    slots = history.last_slots().tolist()
    return {
        "slot": slots,
        "stretch": history.stretch,
        "age": _chart(history.ages[: len(slots)], shown, 1),
        "response_ms": _chart(history.responses_us[: len(slots)], shown, _US_PER_MS),
        "marks": [
            {
                "slot": event.slot,
                "kind": event.kind,
                "text": describe_event(event) + f" (and {count - 1:,} more)" * (count > 1),
            }
            for event, count in history.marks.values()
        ],
    }


def _grid(of: str, numbers: NDArray[Any], *tables: NDArray[Any]) -> dict[str, Any]:
    """Each table has a column per row of the grid, and gives one part of each cell."""
    columns = (table.T.tolist() for table in tables)
    rows = [
        {"number": number, "cells": list(zip(*parts, strict=True))}
        for number, *parts in zip(numbers.tolist(), *columns, strict=True)
    ]
    return {"of": of, "rows": rows}


class RecentSlots:
    def __init__(self, run: RunSummary) -> None:
        self._run = run
        sources, channels = run.scenario.sources, run.scenario.channels
        self.slots: list[int] = self._latest(lambda block: block.slots).tolist()
        self._channel = self._latest(lambda block: block.channel, sources)
        self._acquired = self._latest(lambda block: block.acquired, sources) > 0
        self._success = self._latest(lambda block: block.success, sources) > 0
        self._aoi = self._latest(lambda block: block.aoi, sources)
        self._contenders = self._latest(SlotBlock.contenders, channels)

    def _latest(self, pick: Callable[[SlotBlock], Any], *columns: int) -> NDArray[np.int64]:
        parts = [pick(block)[-_SLOTS_SHOWN:] for block in self._run.recent]
        return np.concatenate([np.zeros((0, *columns), np.int64), *parts])[-_SLOTS_SHOWN:]

    def age(self, index: int) -> int | None:
        return int(self._aoi[-1, index]) if self.slots else None

    def by_source(self) -> dict[str, Any]:
        """A grid of the channel that each source used."""
        world, sources = self._run.metrics.world, self._run.scenario.sources
        idle = self._latest(lambda block: block.idle(world), sources) > 0
        outcome = np.select(
            [self._success, self._acquired, self._channel > 0, idle],
            ["delivered", "failed", "lost", "idle"],
            "missed",
        )
        rivals = np.take_along_axis(self._contenders, np.maximum(self._channel - 1, 0), axis=1)
        won = self._acquired & (rivals > 1)
        return _grid("source", np.arange(sources) + 1, outcome, self._channel, won.astype(int))

    def by_channel(self) -> dict[str, Any]:
        """A grid of the source that acquired each channel. Of many channels, the busiest."""
        holder, delivered = np.zeros((2, *self._contenders.shape), np.int64)
        slot, source = np.nonzero(self._acquired)
        cells = slot, self._channel[slot, source] - 1
        holder[cells], delivered[cells] = source + 1, self._success[slot, source]
        outcome = np.select(
            [delivered > 0, holder > 0, self._contenders > 0],
            ["delivered", "failed", "lost"],
            "idle",
        )
        text = np.where(outcome == "lost", np.char.add("×", self._contenders.astype(str)), "")
        text = np.where(holder > 0, holder.astype(str), text)
        holders = np.zeros_like(holder)
        np.add.at(holders, cells, 1)  # a medium may receive several on one channel
        text = np.where(holders > 1, np.char.add(text, "+"), text)
        won = (holder > 0) & (self._contenders > 1)
        pulls = self._run.metrics.pulls[:, 1:].sum(axis=0)
        shown = np.sort(np.argsort(-pulls, kind="stable")[:_MOST_CHANNELS])
        tables = (table[:, shown] for table in (outcome, text, won.astype(int)))
        return _grid("channel", shown + 1, *tables)
