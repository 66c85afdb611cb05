"""The figures of one instance of a sweep, and regret across instances."""

from collections import defaultdict
from collections.abc import Callable

import numpy as np

from monitor.report.age_figures import ABOUT_THE_BOUND, add_levels
from monitor.report.axis_figures import (
    INTERVALS,
    Cell,
    Estimate,
    add_bars,
    against_oracle,
    number_scale,
    regret_scale,
)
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

Cells = list[Cell]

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
    """`regrets` holds each cell's final regret by seed."""
    figure, axes = new_figure(f"final {REGRET_LABEL}", "share of runs at or below")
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
        rows += columns_as_rows(
            {"policy": policy, "seed": seeds, "regret": values, "share": shares}
        )
    axes.plot([], [], "o", color="#666666", markersize=5, label="mean")
    axes.set_yticks([0, 0.25, 0.5, 0.75, 1])
    least_median = min(np.median(np.abs(list(each.values()))) for each in regrets)
    if max(row["regret"] for row in rows) > _LOG_FROM_RATIO * max(least_median, 1):
        log_scale(axes, "x")
    caption = "The distribution of final regret over runs. A line crosses 0.5 at its median."
    return Chart(figure, rows, caption, "x", against_oracle(cells))


def total_ages(cells: Cells) -> Chart:
    figure, axes = new_figure("policy", "mean total age (slots)")
    ages = [Estimate.of(cell["total_aoi"]) for cell in cells]
    for index, (cell, age) in enumerate(zip(cells, ages, strict=True)):
        style = line_style(index) | {"linestyle": "none", "label": as_label(cell["policy"])}
        add_bars(axes, [(index, age)], marker=marker(index), **style)
    axes.set(xticks=[], xlim=(-0.5, len(cells) - 0.5))
    # Cells of an unfinished sweep differ in their seeds, and so in the oracle's mean.
    oracle = max(cells, key=lambda cell: cell["runs"])["oracle_total_aoi"]["mean"]
    levels = add_levels(axes, cells[0], oracle)
    if max(age.mean for age in ages) > _LOG_FROM_RATIO * oracle:
        log_scale(axes, "y")
    rows = [
        {"policy": cell["policy"], **age.columns("total_aoi"), **levels}
        for cell, age in zip(cells, ages, strict=True)
    ]
    caption = f"The weighted total age per slot, {INTERVALS}."
    return Chart(figure, rows, caption + (ABOUT_THE_BOUND if levels["lower_bound"] else ""), "y")


def regret_against(
    cells: Cells, key: str, label: str, value: Callable[[Cell], float], per_source: bool = False
) -> Chart:
    """Final regret against something that differs between instances. `key` names its column."""
    y_label = "mean regret per source (slots of age)" if per_source else f"mean {REGRET_LABEL}"
    figure, axes = new_figure(label, y_label)
    lines, rows = defaultdict(list), []
    for cell in sorted(cells, key=value):
        drawn = whole = Estimate.of(cell["regret"])
        rows.append({key: value(cell), "policy": cell["policy"], **whole.columns("regret")})
        if per_source:
            drawn = Estimate.of(cell["regret"], 1 / cell["sources"])
            rows[-1] |= {f"{k}_per_source": v for k, v in drawn.columns("regret").items()}
        lines[cell["policy"]].append((value(cell), drawn))
    for index, (policy, points) in enumerate(lines.items()):
        add_bars(axes, points, label=as_label(policy), marker=marker(index), **line_style(index))
    if any(cell["sources"] > len(cell["mu"]) for cell in cells):  # M and regret span decades
        number_scale(axes, sorted(set(map(value, cells))))
        regret_scale(axes, cells)
    else:
        axes.set_xticks(sorted(set(map(value, cells))))
    return Chart(figure, rows, f"Mean final regret, {INTERVALS}.", "xy", against_oracle(cells))


def spacing(cell: Cell) -> float:
    """Δ, where the channels are evenly spaced; else the mean gap."""
    mu = cell["mu"]
    return round(float(max(mu) - min(mu)) / max(len(mu) - 1, 1), 9)
