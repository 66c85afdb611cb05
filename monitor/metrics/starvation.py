"""Finds sources that were shut out for far longer than their channels explain.

The yardstick is the oracle's age for the same source on the same channel states. Weak channels,
outages and a crowd's long turns raise it too, so none of them counts as starvation.
"""

import math
from typing import Any

_SHORTEST_SLOTS = 200
_TIMES_THE_ORACLE = 20


def starved_sources(figures: dict[str, Any]) -> list[int]:
    """From one run's figures. A sweep stored without peak ages is judged by its mean ages."""
    key = "max_aoi" if "max_aoi" in figures else "mean_aoi"
    # The oracle knows the good channels, and a source must first find them. In a crowd it also
    # never collides, where random access, which starves nobody, takes e times as long.
    room = len(figures["mu"]) / len(figures[key])
    search = room if room >= 1 else math.e
    ages = zip(figures[key], figures[f"oracle_{key}"], strict=True)
    return [
        source
        for source, (age, oracle) in enumerate(ages, 1)
        if oracle and age > max(_SHORTEST_SLOTS, _TIMES_THE_ORACLE * search * oracle)
    ]
