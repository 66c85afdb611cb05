"""Finds sources that were shut out for far longer than their channels explain.

A source's age is compared with the oracle's age for it on the same channel states. Weak channels,
outages and long waits for a turn raise both, so none of them counts as starvation.
"""

import math
from typing import Any

_SHORTEST_SLOTS = 200
_TIMES_THE_ORACLE = 20


def starved_sources(metrics: dict[str, Any]) -> list[int]:
    """From one run's metrics. A sweep stored without peak ages is judged by its mean ages."""
    key = "max_aoi" if "max_aoi" in metrics else "mean_aoi"
    # The oracle knows the good channels, and a source must first find them. In a crowd it also
    # never collides, where random access, which starves nobody, takes e times as long.
    channels_each = len(metrics["mu"]) / len(metrics[key])
    allowance = channels_each if channels_each >= 1 else math.e
    ages = zip(metrics[key], metrics[f"oracle_{key}"], strict=True)
    return [
        source
        for source, (age, oracle) in enumerate(ages, 1)
        if oracle and age > max(_SHORTEST_SLOTS, _TIMES_THE_ORACLE * allowance * oracle)
    ]
