"""A metric over many runs: its mean, quantiles, an interval that allows for skew, and t-tests."""

import itertools
import math
from array import array
from collections.abc import Collection
from typing import Any

import numpy as np
from numpy.typing import NDArray

LEVEL = 0.05
FEW_RUNS = 30  # below this, a sample often lacks the rare runs that decide the mean

_QUANTILES = 5, 25, 75, 95
_KEPT_NUMBERS = 2**20  # every run of a single metric; the first 2,048 or more of a curve
_RUNS_TO_TRUST_THE_LOWEST = 6  # that all lie above the mean then has a chance under 2.5%
_ONE_IN = 10


def _plain(value: Any) -> Any:
    return np.round(value, 9).tolist()


class Means:
    """For a list with an entry per source. An entry that any run lacks has no mean."""

    def __init__(self) -> None:
        self._count = 0
        self._mean: Any = 0.0

    def add(self, value: Any) -> None:
        self._count += 1
        self._mean = self._mean + (np.array(value, float) - self._mean) / self._count

    @property
    def mean(self) -> Any:
        unknown = np.isnan(self._mean)
        if not self._count or unknown.all():
            return None
        return np.where(unknown, np.array(None), np.round(self._mean, 9)).tolist()


class Sample:
    """Values of a number, or of a curve point by point. Welford's method keeps memory bounded."""

    def __init__(self) -> None:
        self._count = 0
        self._mean: Any = 0.0
        self._squares: Any = 0.0
        self._cubes: Any = 0.0
        self._kept = array("d")

    def add(self, value: Any) -> None:
        is_curve = isinstance(value, list)
        if is_curve:
            value = np.array(value, float)
        if len(self._kept) < _KEPT_NUMBERS:
            self._kept.frombytes(value.tobytes()) if is_curve else self._kept.append(value)
        self._count += 1
        step = value - self._mean
        shift = step / self._count
        self._mean = self._mean + shift
        square = step * (value - self._mean)
        self._cubes = self._cubes + shift * (square * (self._count - 2) - 3 * self._squares)
        self._squares = self._squares + square

    def statistics(self, least: Any = -math.inf, most: Any = math.inf) -> dict[str, Any] | None:
        """The metric cannot lie outside `least` and `most`, and so neither does its `interval`.

        `ci95` is the half-width of Student's interval. One run has no spread.
        """
        from scipy.special import stdtrit

        if not self._count:
            return None
        kept = np.frombuffer(self._kept).reshape(-1, *np.shape(self._mean))
        lowest, median, *quantiles = np.percentile(kept, [0, 50, *_QUANTILES], axis=0)
        sd = half_width = interval = None
        if self._count > 1:
            spread = np.sqrt(self._squares / (self._count - 1))
            t = stdtrit(self._count - 1, 1 - LEVEL / 2)
            sd, half_width = _plain(spread), _plain(t * spread / math.sqrt(self._count))
            interval = _plain(self._interval(spread, t, lowest).clip(least, most))
        return {
            "mean": _plain(self._mean),
            "sd": sd,
            "ci95": half_width,
            "median": _plain(median),
            "quantiles": dict(zip(map(str, _QUANTILES), _plain(quantiles), strict=True)),
            "interval": interval,
        }

    def _interval(self, sd: Any, t: float, lowest: Any) -> NDArray[np.float64]:
        """Student's, with the end on the long tail's side moved out by Hall's transformation.

        Hall (1992) would also move the other end in. That trusts the sample's skew too far: one
        outlier then lifts the whole interval above the true mean.
        """
        skew = self._cubes / self._count / np.where(sd > 0, sd, 1) ** 3
        lean = np.abs(skew) / math.sqrt(self._count)
        reach = t + lean / 6
        root = np.cbrt(1 - lean * reach)
        far = np.maximum(3 * reach / (1 + root + root**2), t)  # 3 (1 − root) / lean, safe at 0
        error = sd / math.sqrt(self._count)
        low = self._mean - error * np.where(skew < 0, far, t)
        high = self._mean + error * np.where(skew > 0, far, t)
        if self._count >= _RUNS_TO_TRUST_THE_LOWEST:
            low = np.where(skew > 0, np.maximum(low, np.minimum(lowest, self._mean)), low)
        return np.array([low, high])


def dominant_runs(values: Collection[float]) -> int:
    """How many of the highest runs outweigh all the others, if a tenth or fewer do; else 0."""
    ordered = np.sort(np.fromiter(values, float))[::-1]
    outweigh = ordered[: len(ordered) // _ONE_IN].cumsum() > np.abs(ordered).sum() / 2
    return int(outweigh.argmax()) + 1 if outweigh.any() else 0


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
