"""The metrics that have one value per source. To add one, add an entry to SOURCE_METRICS.

It then appears in a run's summary and table, and in a sweep's runs, cells, tables and exports.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from monitor.metrics.age_histogram import AgeHistogram
from monitor.metrics.sums import ratios
from monitor.metrics.timing import AgeTimeMetrics
from shared.config.scenario import Scenario
from shared.kernel import Ints


class SourceCounts(NamedTuple):
    """What a metric is computed from. Each array has an entry per source."""

    slots: Ints  # the recorded slots that the source took part in
    attempts: Ints
    age_sum: Ints
    oracle_age_sum: Ints
    oracle_highest_age: Ints
    ages: AgeHistogram
    ages_in_ms: AgeTimeMetrics


class SourceMetric(NamedTuple):
    key: str
    compute: Callable[[SourceCounts], Any]  # gives a list or an array; None where unknown
    label: str = ""  # its column's title, which may name a summary's keys; "" for no column
    format: str = ",.3f"
    applies: Callable[[Scenario], bool] | None = None  # by default, in every scenario
    over_sources: Literal["mean", "max"] | None = "mean"  # None keeps it out of a sweep's cells
    needs_every_slot: bool = True  # if so, a gap in the record makes it unknown
    needs_clock: bool = False  # if so, a sweep has it only with slot_ms

    def values(self, counts: SourceCounts, scenario: Scenario, is_whole: bool) -> list[Any]:
        applies = not self.applies or self.applies(scenario)
        if not applies or (self.needs_every_slot and not is_whole):
            return [None] * scenario.sources
        values = self.compute(counts)
        return values.tolist() if isinstance(values, np.ndarray) else list(values)

    def combined(self, values: list[Any] | None) -> float | None:
        """One number for all sources. Older stored results may have no `values`."""
        if values is None or None in values:
            return None
        return float(max(values) if self.over_sources == "max" else np.mean(values))


def _mean_ms(sums_us: Any, counts: Ints) -> list[float | None]:
    return [mean and round(mean, 4) for mean in ratios(sums_us / 1000, counts)]


def _has_oracle(scenario: Scenario) -> bool:
    return bool(scenario.mu)


_timed = functools.partial(SourceMetric, needs_clock=True, applies=lambda s: bool(s.slot_ms))

SOURCE_METRICS = [
    SourceMetric(
        "mean_aoi",
        lambda counts: ratios(counts.age_sum, counts.slots),
        label="mean age",
        needs_every_slot=False,
    ),
    SourceMetric(
        "mean_aoi_ms",
        lambda counts: _mean_ms(counts.ages_in_ms.sums_us, counts.slots),
        label="in ms",
        format=",.2f",
        needs_clock=True,
        needs_every_slot=False,
    ),
    SourceMetric(
        "oracle_mean_aoi",
        lambda counts: ratios(counts.oracle_age_sum, counts.slots),
        label="oracle's mean",
        applies=_has_oracle,
        over_sources=None,
    ),
    SourceMetric("peak_aoi", lambda counts: ratios(counts.ages.peak_sums, counts.ages.deliveries)),
    SourceMetric(
        "p99_aoi",
        lambda counts: counts.ages.p99(),
        label="p99 age",
        format=",.0f",
        over_sources="max",
    ),
    SourceMetric(
        "max_aoi",
        lambda counts: counts.ages.highest,
        label="max age",
        format=",.0f",
        over_sources="max",
    ),
    SourceMetric(
        "violation",
        lambda counts: ratios(counts.ages.above_limit, counts.slots),
        label="age above {age_limit}",
        format=".2%",
        applies=lambda scenario: bool(scenario.age_limit),
    ),
    SourceMetric(
        "attempts_per_delivery", lambda counts: ratios(counts.attempts, counts.ages.deliveries)
    ),
    SourceMetric(
        "oracle_max_aoi",
        lambda counts: counts.oracle_highest_age,
        applies=_has_oracle,
        over_sources=None,
    ),
    _timed("peak_aoi_ms", lambda c: _mean_ms(c.ages_in_ms.peak_sums_us, c.ages.deliveries)),
    _timed("p99_aoi_ms", lambda counts: counts.ages_in_ms.percentile("p99"), over_sources="max"),
    _timed("max_aoi_ms", lambda counts: counts.ages_in_ms.percentile("max"), over_sources="max"),
]

# Sweeps were released with these keys and columns, in this order, and with none in their ranking.
# Any other metric follows them, and has a column in the ranking if it has a label.
RELEASED_IN_SWEEPS = (
    *("mean_aoi", "peak_aoi", "violation", "attempts_per_delivery", "p99_aoi", "max_aoi"),
    *("p99_aoi_ms", "max_aoi_ms", "mean_aoi_ms", "peak_aoi_ms"),
)


def swept_metrics() -> list[SourceMetric]:
    """The metrics that a sweep's cells and exported rows have."""
    by_key = {metric.key: metric for metric in SOURCE_METRICS if metric.over_sources}
    return [*map(by_key.pop, RELEASED_IN_SWEEPS), *by_key.values()]
