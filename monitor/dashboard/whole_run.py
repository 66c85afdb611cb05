"""The run's history, cut down to what the dashboard draws."""

from typing import Any

import numpy as np

from monitor.metrics.history import DownsampledHistory
from monitor.summaries.run_text import describe_event
from shared.kernel import Ints

_US_PER_MS = 1000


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


def whole_run(history: DownsampledHistory, shown: list[int]) -> dict[str, Any]:
    return {
        "slot": history.last_slots().tolist(),
        "stretch": history.stretch,
        "age": _chart(history.highest_ages(), shown, 1),
        "response_ms": _chart(history.slowest_responses_us(), shown, _US_PER_MS),
        "marks": [
            {
                "slot": event.slot,
                "kind": event.kind,
                "text": describe_event(event) + f" (and {count - 1:,} more)" * (count > 1),
            }
            for event, count in history.marks.values()
        ],
    }
