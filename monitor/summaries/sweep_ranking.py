"""Tests which policies of a sweep have significantly less regret than others."""

import itertools
import math
from typing import Any

import numpy as np

from monitor.summaries.statistics import LEVEL

RANKING_METHOD = (
    "In brackets: a 95% interval for the mean, which allows for skew. The median is of regret. "
    "Significance: paired t-tests on regret at 5%, Holm-corrected within each instance."
)


def _paired_p(first: dict[int, int], second: dict[int, int]) -> float:
    """A paired t-test: runs with one seed met the same channels."""
    from scipy.special import stdtr

    gaps = np.array([first[seed] - second[seed] for seed in first if seed in second])
    if len(gaps) < 2 or not gaps.any():
        return 1.0
    error = gaps.std(ddof=1) / math.sqrt(len(gaps))
    return float(2 * stdtr(len(gaps) - 1, -abs(gaps.mean()) / error)) if error else 0.0


def significant_pairs(regrets: dict[int, dict[int, int]]) -> set[tuple[int, int]]:
    """The pairs of keys that differ, with Holm's correction for testing them all."""
    tests = sorted(
        (_paired_p(regrets[a], regrets[b]), a, b) for a, b in itertools.combinations(regrets, 2)
    )
    found: set[tuple[int, int]] = set()
    for place, (p, a, b) in enumerate(tests):
        if p > LEVEL / (len(tests) - place):
            break
        found |= {(a, b), (b, a)}
    return found


def is_of_policy(axis: str) -> bool:
    """Cells that differ only along such axes meet the same channels, and are ranked together."""
    return axis.partition(".")[0] == "policy"


def policies_beaten(cells: list[dict[str, Any]], regrets: list[dict[int, int]]) -> list[list[str]]:
    """For each cell of one instance, the policies that it beats. `regrets` are by seed."""
    ranked = {index: regrets[index] for index, cell in enumerate(cells) if not cell["caveats"]}
    differing = significant_pairs(ranked)
    return [
        [
            other["policy"]
            for j, other in enumerate(cells)
            if (i, j) in differing and other["regret"]["mean"] > cell["regret"]["mean"]
        ]
        for i, cell in enumerate(cells)
    ]
