"""The figures of a run's ages."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from numpy.typing import NDArray

from monitor.metrics.run_metrics import RunMetrics
from monitor.report.chart import Chart
from monitor.report.style import (
    PALETTE,
    as_label,
    columns_as_rows,
    line_style,
    log_scale,
    new_figure,
    points_by_source,
)
from monitor.summaries.run_text import estimated, worst_first
from shared.kernel import Ints
from shared.model.closed_forms import kadota_lower_bound

ABOUT_THE_BOUND = " No schedule stays below the bound, but a short run can: ages start at 1."

_AGE_WINDOWS = 50
_MOST_LINES = 6
_MOST_SAWTEETH = 4
_BOUND = "long-run bound"


def add_levels(axes: Axes, summary: dict[str, Any], oracle: float | None, per: float = 1) -> Any:
    """Draw the oracle's total age and the bound on it, each over `per`. Returns their columns."""
    bound = math.inf
    # A medium may deliver more than its given μ allows, and several updates on one channel.
    if not (summary["bursts"] or summary["mu_change_count"] or summary["medium"]):
        mu = summary["source_mu"] or [summary["mu"]] * summary["sources"]
        bound = kadota_lower_bound(mu, summary["weights"])
    levels: dict[str, float | None] = {"oracle": None, "lower_bound": None}
    if oracle is not None:
        levels["oracle"] = oracle / per
        label = f"{summary['oracle']} oracle"
        axes.axhline(oracle / per, color="#666666", linestyle=(0, (6, 2)), label=label, zorder=3)
    if math.isfinite(bound):
        levels["lower_bound"] = bound / per
        axes.axhline(bound / per, color=PALETTE[5], linestyle=(0, (1, 1)), label=_BOUND, zorder=3)
    axes.autoscale(axis="y")  # a level just inside the limits would lie on the frame
    return levels


def _draw_sources(axes: Axes, x: Any, table: NDArray[Any], steps: bool = False) -> dict[str, Any]:
    """Draw a line per column, or the range and median of many. Returns what it drew."""
    drawstyle = "steps-post" if steps else "default"
    if table.shape[1] <= _MOST_LINES:
        for index, column in enumerate(table.T):
            style: dict[str, Any] = line_style(index) | {"drawstyle": drawstyle, "linewidth": 1.2}
            axes.plot(x, column, label=f"source {index + 1}", **style)
        return {f"source_{index}": column for index, column in enumerate(table.T, 1)}
    lowest, median, highest = np.quantile(table, [0, 0.5, 1], axis=1)
    band: dict[str, Any] = {"color": PALETTE[4], "alpha": 0.4, "linewidth": 0}
    step: Any = "post" if steps else None
    axes.fill_between(x, lowest, highest, step=step, label="range of sources", **band)
    axes.plot(x, median, label="median source", color=PALETTE[0], drawstyle=drawstyle)
    return {"lowest": lowest, "median": median, "highest": highest}


def ages_over_time(points: Ints, summary: dict[str, Any]) -> Chart:
    """`points` holds a slot and each source's cumulative age in every row."""
    picked = np.unique(np.linspace(0, len(points), _AGE_WINDOWS + 1).round().astype(int))
    edges = np.vstack([np.zeros_like(points[0]), points])[picked]
    steps = np.diff(edges, axis=0)
    ages, slots = steps[:, 1:] / steps[:, :1], edges[1:, 0]
    figure, axes = new_figure("slot", "mean age (slots)")
    drawn = _draw_sources(axes, slots, ages)
    weights = summary["weights"] or [1] * summary["sources"]
    mean = np.average(ages, axis=1, weights=weights)
    label = "weighted mean" if len(set(weights)) > 1 else "mean"
    if len(weights) > 1:
        axes.plot(slots, mean, color="black", label=f"{label} of sources")
    levels = add_levels(axes, summary, summary["oracle_total_aoi"], sum(weights))
    if ages.max() > max(20, 15 * ages.mean(axis=0).min()):
        log_scale(axes, "y")  # or a starved source would flatten the rest
    caption = "The sources' mean age over each fiftieth of the run."
    if any(levels.values()):
        caption += (
            " Each level is a total age divided by the sum of the weights, so compare it with the "
            f"{label} of the sources."
        )
    if levels["lower_bound"]:
        caption += ABOUT_THE_BOUND
    rows = columns_as_rows({"slot": slots, **drawn, "mean": mean})
    return Chart(figure, [row | levels for row in rows], caption)


def total_ages_so_far(runs: Mapping[str, RunMetrics]) -> Chart:
    figure, axes = new_figure("slot", "total age so far (slots)")
    rows = []
    for index, (label, metrics) in enumerate(runs.items()):
        points = metrics.age_curve.points()
        slots = points[:, 0]
        ages = points[:, 1:] @ np.array(metrics.world.weights) / slots
        axes.plot(slots, ages, label=as_label(label), **line_style(index))
        rows += columns_as_rows({"line": [label] * len(slots), "slot": slots, "total_aoi": ages})
    return Chart(figure, rows, "The weighted total age, averaged over the slots so far.")


def ages_by_source(summary: dict[str, Any]) -> Chart:
    figure, axes = new_figure("source", "mean age (slots)")
    sources = np.arange(1, summary["sources"] + 1)
    columns = {key: summary[key] for key in ("mean_aoi", "oracle_mean_aoi")}
    ages = np.array(list(columns.values()))
    points_by_source(axes, {"this run": ages[0], f"{summary['oracle']} oracle": ages[1]}, "ox")
    axes.set_ylim(0, 1.08 * ages.max())
    if ages[0].max() > max(20, 15 * np.median(ages)):
        log_scale(axes, "y")
    caption = "Each source's mean age, beside what the oracle gave it."
    return Chart(figure, columns_as_rows({"source": sources, **columns}), caption, "y")


def age_tail(ages: Ints, shares: NDArray[Any], slots: int, limit: float | None) -> Chart:
    """`shares` has a row for each of `ages` and a column for each source."""
    figure, axes = new_figure("age (slots)", "share of slots with a larger age")
    axes.set_ylim(0.5 / slots, 1.3)  # a line leaves the figure at its source's highest age
    log_scale(axes, "y", keep_limits=True)
    drawn = _draw_sources(axes, ages, shares, steps=True)
    if limit:
        axes.axvline(limit, color="black", linestyle="--", linewidth=1, label="age limit")
    caption = "The age's tail. A line ends at the highest age reached."
    return Chart(figure, columns_as_rows({"age": ages, **drawn}), caption, "x")


def sawtooth(slots: Sequence[int], ages: NDArray[Any], summary: dict[str, Any]) -> Chart:
    """`ages` has a row for each of `slots`, which is NaN where that slot was not stored."""
    caption = f"The age on entering each slot from {slots[0]:,} to {slots[-1]:,}."
    shown = list(range(summary["sources"]))
    if len(shown) > _MOST_SAWTEETH:
        order = worst_first(summary)
        shown = [order[0], order[len(order) // 2], order[-1]]
        total = estimated("regret", summary) if summary["oracle"] else "total age"
        caption += (
            f" These sources have the largest, the median and the least share of the {total}."
        )
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    panels = figure.subplots(len(shown), sharex=True, squeeze=False)[:, 0]
    for index, (axes, source) in enumerate(zip(panels, shown, strict=True)):
        style = {"color": PALETTE[index], "linewidth": 1.2, "drawstyle": "steps-mid"}
        axes.plot(slots, ages[:, source], label=f"source {source + 1}", **style)
        axes.set_ylim(0, 1.1 * np.nanmax(ages[:, source], initial=2))
        axes.yaxis.set_major_locator(MaxNLocator(3, integer=True))
    panels[-1].set_xlabel("slot")
    panels[-1].xaxis.set_major_locator(MaxNLocator(5, integer=True, steps=[1, 2, 5, 10]))
    panels[-1].xaxis.set_major_formatter("{x:,.0f}")
    figure.supylabel("age (slots)", fontsize="medium")
    columns = {f"source_{source + 1}": ages[:, source] for source in shown}
    return Chart(figure, columns_as_rows({"slot": slots, **columns}), caption, "y")
