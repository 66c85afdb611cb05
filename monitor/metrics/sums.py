"""Adding up tables that have a row per slot and a column per source."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shared.kernel import Ints

# Each whole number below 1,000, then those of three significant digits.
BIN_EDGES = np.concatenate([np.arange(100), *(np.arange(100, 1000) * 10**n for n in range(9))])

_CURVE_POINTS = 512
_WIDE_ROW = 256


def ratios(totals: NDArray[Any], counts: Ints) -> list[float | None]:
    pairs = zip(totals.tolist(), counts.tolist(), strict=True)
    return [total / count if count else None for total, count in pairs]


def by_source(operation: np.ufunc, table: NDArray[Any]) -> Ints:
    """Reduce each column. numpy is slow on a narrow table, so it is first reshaped wider."""
    sources = table.shape[1]
    per_row = max(_WIDE_ROW // sources, 1)
    whole = len(table) - len(table) % per_row
    folded = operation.reduce(table[:whole].reshape(-1, per_row * sources), initial=0)
    reduced: Ints = operation.reduce(np.vstack([folded.reshape(-1, sources), table[whole:]]))
    return reduced


def stretch_totals(table: Ints, starts: Ints, weights: NDArray[np.float64] | None) -> NDArray[Any]:
    """The sum over all sources, for each stretch of slots."""
    if weights is None:
        return np.asarray(np.add.reduceat(table.ravel(), starts * table.shape[1]))
    return np.asarray((np.add.reduceat(table, starts) * weights).sum(axis=1))


class CumulativeCurve:
    """Cumulative sums at evenly spaced slots. The spacing doubles as the run grows."""

    def __init__(self, columns: int) -> None:
        self._stride = 1
        self._pieces = [np.zeros((0, columns + 1), dtype=np.int64)]
        self._last = np.zeros(columns + 1, dtype=np.int64)

    def add(self, count: int, sums_from: Callable[[Ints], NDArray[Any]]) -> None:
        """The next slots. `sums_from` gives a row for each stretch, from where each starts."""
        before, last = int(self._last[0]), int(self._last[0]) + count
        while last // self._stride > _CURVE_POINTS:
            self._stride *= 2
            self._pieces = [self._on_the_grid(np.vstack(self._pieces))]
        slots = np.append(np.arange(before - before % self._stride, last, self._stride)[1:], last)
        sums = sums_from(np.append(0, slots[:-1] - before)).cumsum(axis=0)
        rows = np.column_stack([slots, sums + self._last[1:]])
        self._last = rows[-1].copy()
        if len(rows := self._on_the_grid(rows)):
            self._pieces.append(rows)

    def _on_the_grid(self, rows: NDArray[Any]) -> NDArray[Any]:
        return rows[np.flatnonzero(rows[:, 0] % self._stride == 0)]

    def points(self) -> NDArray[Any]:
        """A row per point, ending at the latest slot: the slot, then the sums."""
        return np.vstack([*self._pieces, *([self._last] if self._last[0] % self._stride else [])])
