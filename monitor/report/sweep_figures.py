"""The figures of one instance of a sweep."""

import numpy as np

from monitor.report.age_figures import ABOUT_THE_BOUND, add_levels
from monitor.report.axis_figures import INTERVALS, Cells, Estimate, add_bars, against_oracle
from monitor.report.chart import Chart
from monitor.report.style import (
    REGRET_LABEL,
    as_label,
    columns_as_rows,
    line_style,
    log_scale,
    marker,
    new_figure,
)
from monitor.summaries.sweep_text import ranked_by

_LOG_FROM_RATIO = 20


def regret_bands(cells: Cells) -> Chart:
    figure, axes = new_figure("slot", f"mean {REGRET_LABEL}")
    rows = []
    for index, cell in enumerate(cells):
        curve, style = cell["curve"], line_style(index)
        slots = curve["slot"]
        axes.plot(slots, curve["mean"], label=as_label(cell["policy"]), **style)
        if curve["low"]:
            band = curve["low"], curve["high"]
            axes.fill_between(slots, *band, color=style["color"], alpha=0.15, linewidth=0)
        columns = {"policy": [cell["policy"]] * len(slots), "slot": slots, "regret": curve["mean"]}
        for key in ("ci95", "median", "low", "high"):
            columns[key] = curve[key] or [None] * len(slots)
        rows += columns_as_rows(columns)
    caption = f"Mean cumulative regret against {cells[0]['oracle']}, {INTERVALS}."
    return Chart(figure, rows, caption, legend_title=against_oracle(cells))


def regret_distribution(cells: Cells, regrets: list[dict[int, float]]) -> Chart:
    """`regrets` holds each cell's final regret by seed, or without an oracle its total age."""
    key, has_oracle = ranked_by(cells[0]), bool(cells[0]["oracle"])
    x_label = f"final {REGRET_LABEL}" if has_oracle else "total age (slots)"
    figure, axes = new_figure(x_label, "share of runs at or below")
    rows = []
    for index, (cell, by_seed) in enumerate(zip(cells, regrets, strict=True)):
        seeds = sorted(by_seed, key=by_seed.__getitem__)
        values = np.array([by_seed[seed] for seed in seeds])
        shares = values.searchsorted(values, "right") / len(values)
        label, style = as_label(cell["policy"]), line_style(index)
        axes.step([values[0], *values], [0, *shares], where="post", label=label, **style)
        mean = values.mean()
        axes.plot(mean, np.mean(values <= mean), "o", color=style["color"], markersize=5)
        policy = [cell["policy"]] * len(seeds)
        rows += columns_as_rows({"policy": policy, "seed": seeds, key: values, "share": shares})
    axes.plot([], [], "o", color="#666666", markersize=5, label="mean")
    axes.set_yticks([0, 0.25, 0.5, 0.75, 1])
    least_median = min(np.median(np.abs(list(each.values()))) for each in regrets)
    if max(row[key] for row in rows) > _LOG_FROM_RATIO * max(least_median, 1):
        log_scale(axes, "x")
    what = "final regret" if has_oracle else "total age"
    caption = f"The distribution of {what} over runs. A line crosses 0.5 at its median."
    return Chart(figure, rows, caption, "x", against_oracle(cells))


def total_ages(cells: Cells) -> Chart:
    figure, axes = new_figure("policy", "mean total age (slots)")
    ages = [Estimate.of(cell["total_aoi"]) for cell in cells]
    for index, (cell, age) in enumerate(zip(cells, ages, strict=True)):
        style = line_style(index) | {"linestyle": "none", "label": as_label(cell["policy"])}
        add_bars(axes, [(index, age)], marker=marker(index), **style)
    axes.set(xticks=[], xlim=(-0.5, len(cells) - 0.5))
    # Cells of an unfinished sweep differ in their seeds, and so in the oracle's mean.
    oracle = max(cells, key=lambda cell: cell["runs"])["oracle_total_aoi"]
    oracle = oracle and oracle["mean"]
    levels = add_levels(axes, cells[0], oracle)
    if max(age.mean for age in ages) > _LOG_FROM_RATIO * (oracle or min(age.mean for age in ages)):
        log_scale(axes, "y")
    rows = [
        {"policy": cell["policy"], **age.columns("total_aoi"), **levels}
        for cell, age in zip(cells, ages, strict=True)
    ]
    caption = f"The weighted total age per slot, {INTERVALS}."
    return Chart(figure, rows, caption + (ABOUT_THE_BOUND if levels["lower_bound"] else ""), "y")
