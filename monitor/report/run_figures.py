"""The figures of a run's regret, collisions, pulls and timing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from monitor.metrics.run_metrics import RunMetrics
from monitor.report.chart import Chart
from monitor.report.style import (
    PALETTE,
    REGRET_LABEL,
    as_label,
    columns_as_rows,
    line_style,
    new_figure,
    points_by_source,
    short_number,
    whole_ticks,
)
from monitor.summaries.run_text import distinct_oracles
from shared.kernel import Ints

_MOST_WRITTEN = 8, 5  # the sources and channels of a heat map that has room for its numbers


def regret_lines(curves: Mapping[str, tuple[Ints, Ints]], caption: str, title: str = "") -> Chart:
    figure, axes = new_figure("slot", REGRET_LABEL)
    axes.axhline(0, color="#888888", linewidth=0.8)
    rows = []
    for index, (label, (slots, regret)) in enumerate(curves.items()):
        axes.plot([0, *slots], [0, *regret], label=as_label(label), **line_style(index))
        rows += columns_as_rows({"line": [label] * len(slots), "slot": slots, "regret": regret})
    return Chart(figure, rows, caption, legend_title=title)


def regret_against_oracles(metrics: RunMetrics) -> Chart:
    slots, *regrets = metrics.regret_curve.points().T
    curves = dict(zip(metrics.oracles, regrets, strict=True))
    shown = {
        f"against {name}": (slots, curves[name]) for name in distinct_oracles(metrics.as_dict())
    }
    return regret_lines(shown, "Cumulative regret against each oracle.")


def collisions_over_time(slots: Ints, so_far: Ints) -> Chart:
    figure, axes = new_figure("slot", "collisions so far")
    axes.plot([0, *slots], [0, *so_far], color=PALETTE[0], clip_on=False, zorder=3)
    axes.set_ylim(0, 1.05 * max(so_far[-1], 1))
    axes.yaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    caption = "Collisions in the stored slots. The line is flat while the sources keep apart."
    return Chart(figure, columns_as_rows({"slot": slots, "collisions": so_far}), caption)


def _when(summary: dict[str, Any]) -> str:
    """When μ is as the summary gives it."""
    changing = " at the start" if summary["mu_change_count"] else ""
    return changing + (" outside bursts" if summary["bursts"] else "")


def pulls_beside_source_mu(summary: dict[str, Any]) -> Chart:
    """Two heat maps, with a row per source and a column per channel. A medium's μ is measured."""
    is_measured = bool(summary["medium"])
    mu = np.array(summary["measured_mu" if is_measured else "source_mu"], float)
    pulls, column = np.array(summary["pulls"]), "measured_mu" if is_measured else "mu"
    sources, channels = mu.shape
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    title = "measured μ" if is_measured else "success probability μ"
    maps = (title, mu, 1), ("pulls", pulls, max(pulls.max(), 1))
    for axes, (label, values, top) in zip(figure.subplots(1, 2, sharey=True), maps, strict=True):
        extent = 0.5, channels + 0.5, sources + 0.5, 0.5
        image = axes.imshow(values, "Blues", vmin=0, vmax=top, aspect="auto", extent=extent)
        ticks = MaxNLocator(4, integer=top > 1, steps=[1, 2, 5, 10])
        figure.colorbar(image, location="top", label=label, ticks=ticks, format="{x:,g}")
        axes.set(xlabel="channel", ylabel="source" if values is mu else "")
        axes.set_facecolor("#bbbbbb")  # it shows where nothing was measured
        axes.grid(False)
        whole_ticks(axes.xaxis, channels, most=8)
        whole_ticks(axes.yaxis, sources, most=12)
        if np.all(np.less_equal(mu.shape, _MOST_WRITTEN)):
            for (m, n), value in np.ndenumerate(values):
                text = f"{value:.2f}" if values is mu else short_number(float(f"{value:.3g}"))
                text = "-" if np.isnan(value) else text
                colour = "white" if value > 0.6 * top else "black"
                axes.text(n + 1, m + 1, text, ha="center", va="center", size=9, color=colour)
    rows = [
        {"source": m + 1, "channel": n + 1, column: mu[m, n], "pulls": pulls[m, n]}
        for m, n in np.ndindex(mu.shape)
    ]
    caption = f"Each source's μ on each channel{_when(summary)}, and how often it picked each."
    if is_measured:
        caption = (
            "The share delivered of each source's attempts without a rival (grey where it made "
            "none), and how often it picked each channel."
        )
    return Chart(figure, rows, caption, "")


def pulls_beside_mu(summary: dict[str, Any]) -> Chart:
    pulls = np.sum(summary["pulls"], axis=0)
    channels = np.arange(1, len(pulls) + 1)
    figure, axes = new_figure("channel", "pulls, all sources")
    axes.bar(channels, pulls, color=PALETTE[4], label="pulls")
    axes.set_ylim(0, 1.25 * max(pulls.max(), 1))
    axes.set_xlim(0.4, len(pulls) + 0.6)
    whole_ticks(axes.xaxis, len(pulls))
    right = axes.twinx()
    right.plot(
        channels, summary["mu"], "D", color="black", markersize=5, label="true μ", clip_on=False
    )
    right.set(ylim=(0, 1), ylabel="success probability μ")
    right.spines["right"].set_visible(True)
    right.grid(False)
    rows = columns_as_rows({"channel": channels, "pulls": pulls, "mu": summary["mu"]})
    caption = f"How often each channel was picked, beside its μ{_when(summary)}."
    return Chart(figure, rows, caption, "")


def response_times(summary: dict[str, Any]) -> Chart:
    figure, axes = new_figure("source", "response time (ms)")
    spreads = summary["timing"]["response_ms_by_source"]
    times = {k: [each[k] if each else np.nan for each in spreads] for k in ("p50", "p99", "max")}
    points_by_source(axes, times)
    if summary["slot_ms"]:
        axes.axhline(summary["slot_ms"], color="black", linestyle="--", label="deadline")
    axes.set_ylim(0, 1.05 * axes.get_ylim()[1])
    columns = {"source": range(1, len(spreads) + 1)} | {f"{k}_ms": times[k] for k in times}
    rows = [row | {"deadline_ms": summary["slot_ms"] or None} for row in columns_as_rows(columns)]
    caption = "From a slot's opening to the attempt's arrival, late attempts included."
    return Chart(figure, rows, caption, "y")
