"""The metrics that have one value per source. To add one, add an entry to SOURCE_METRICS.

It then appears in a run's summary and table, and in a sweep's runs, cells, tables and exports.
"""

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
    in_ranking: bool = True  # whether a sweep's table has its column, as a run's does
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


def _in_ms(key: str, compute: Callable[[SourceCounts], Any], **more: Any) -> SourceMetric:
    return SourceMetric(key, compute, needs_clock=True, in_ranking=False, **more)


SOURCE_METRICS = [
    SourceMetric(
        "mean_aoi",
        lambda counts: ratios(counts.age_sum, counts.slots),
        label="mean age",
        in_ranking=False,
        needs_every_slot=False,
    ),
    _in_ms(
        "mean_aoi_ms",
        lambda counts: counts.ages_in_ms.means(),
        label="in ms",
        format=",.2f",
        needs_every_slot=False,
    ),
    SourceMetric(
        "oracle_mean_aoi",
        lambda counts: ratios(counts.oracle_age_sum, counts.slots),
        label="oracle's",
        over_sources=None,
    ),
    SourceMetric("peak_aoi", lambda counts: ratios(counts.ages.peak_sums, counts.ages.deliveries)),
    SourceMetric(
        "p99_aoi",
        lambda counts: counts.ages.p99(),
        label="p99",
        format=",.0f",
        over_sources="max",
        in_ranking=False,
    ),
    SourceMetric(
        "max_aoi",
        lambda counts: counts.ages.highest,
        label="max",
        format=",.0f",
        over_sources="max",
        in_ranking=False,
    ),
    SourceMetric(
        "violation",
        lambda counts: ratios(counts.ages.above_limit, counts.slots),
        label="above {age_limit}",
        format=".2%",
        applies=lambda scenario: bool(scenario.age_limit),
        in_ranking=False,
    ),
    SourceMetric(
        "attempts_per_delivery", lambda counts: ratios(counts.attempts, counts.ages.deliveries)
    ),
    SourceMetric("oracle_max_aoi", lambda counts: counts.oracle_highest_age, over_sources=None),
    _in_ms("peak_aoi_ms", lambda counts: counts.ages_in_ms.mean_peaks()),
    _in_ms("p99_aoi_ms", lambda counts: counts.ages_in_ms.percentile("p99"), over_sources="max"),
    _in_ms("max_aoi_ms", lambda counts: counts.ages_in_ms.percentile("max"), over_sources="max"),
]

# Sweeps were released with their keys and columns in this order. Any other metric follows them.
_SWEEP_ORDER = (
    *("mean_aoi", "peak_aoi", "violation", "attempts_per_delivery", "p99_aoi", "max_aoi"),
    *("p99_aoi_ms", "max_aoi_ms", "mean_aoi_ms", "peak_aoi_ms"),
)


def swept_metrics() -> list[SourceMetric]:
    """The metrics that a sweep's cells and exported rows have."""
    by_key = {metric.key: metric for metric in SOURCE_METRICS if metric.over_sources}
    return [*map(by_key.pop, _SWEEP_ORDER), *by_key.values()]
