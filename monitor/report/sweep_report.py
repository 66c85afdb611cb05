"""The report of a sweep, with the figures that it has for the chosen policies."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from monitor.report import axis_figures, sweep_figures
from monitor.report.axis_figures import MISSED, Cell, Cells, against_axis, axes_of, main_measure
from monitor.report.chart import Chart, ChartMakers, draw_all, draw_one, noting_estimate
from monitor.report.html_page import Page
from monitor.report.options import Options
from monitor.storage.sweep_store import SweepStore
from monitor.summaries.run_text import (
    NEGATIVE_REGRET,
    as_table,
    distinct_oracles,
    estimated,
    number,
    oracle_title,
)
from monitor.summaries.sweep_summary import summarise_sweep
from monitor.summaries.sweep_text import (
    by_instance,
    instance_title,
    ranked_by,
    ranking_method,
    ranking_table,
    sweep_verdict,
    with_interval,
)
from shared.config.parsing import keyword
from shared.errors import InputError, printable

_TRENDS: dict[str, tuple[str, Callable[[Cell], float]]] = {
    "sources": ("sources M", lambda cell: cell["sources"]),
    "channels": ("channels N", lambda cell: cell["channels"]),
    "delta": ("spacing Δ of μ", axis_figures.spacing),
    "best_mu": ("best μ", lambda cell: max(cell["mu"], default=0)),
}
# These keep the page quick to make and small enough to send.
_MOST_WITH_EVERY_FIGURE = 4
_MOST_WITH_A_FIGURE = 24


def _select_policies(summary: dict[str, Any], options: Options) -> dict[str, Any]:
    """The summary with only the cells of the chosen policies."""
    if options.stretch:
        raise InputError("stretch is for the sawtooth of one run, and a sweep keeps no slots")
    if not options.policies:
        return summary
    names = [(cell["series"], cell["policy"]) for cell in summary["cells"]]
    known = dict.fromkeys(itertools.chain(*names))
    if not known:
        raise InputError("this sweep has no finished run, so there are no policies to choose")
    try:
        wanted = {keyword(name, known, "policy") for name in options.policies}
    except ValueError as error:
        raise InputError(f"in this sweep: {printable(error, 400)}") from None
    cells = [cell for cell, each in zip(summary["cells"], names, strict=True) if wanted & {*each}]
    kept, key = {cell["policy"] for cell in cells}, "significantly_better_than"
    return summary | {"cells": [c | {key: [p for p in c[key] if p in kept]} for c in cells]}


def _trend(instances: list[Cells]) -> ChartMakers:
    """Where nothing is varied and the instances differ in one respect, regret against that."""
    cells = [cell for cells in instances for cell in cells]
    if any(cell["varied"] for cell in cells):
        return {}
    sizes = {key: len({of(cells[0]) for cells in instances}) for key, (_, of) in _TRENDS.items()}
    varying = [key for key, size in sizes.items() if size > 1]
    if len(varying) != 1 or sizes[key := varying[0]] != len(instances):
        return {}
    make = partial(axis_figures.regret_against, cells, key, *_TRENDS[key])
    return {"trend": noting_estimate(make, *cells)}


def _main_against(cells: Cells, axis: str, options: Options) -> Callable[[], Chart]:
    measure = main_measure(cells)
    make = partial(against_axis, cells, axis, measure, options.columns)
    return noting_estimate(make, *cells) if measure is axis_figures.REGRET else make


def _across_instances(summary: dict[str, Any], options: Options) -> ChartMakers:
    cells, trend = summary["cells"], _trend(by_instance(summary))
    charts = dict(trend)
    for axis in axes_of(cells):
        if not trend:
            charts[f"against-{axis}"] = _main_against(cells, axis, options)
        if any(cell["virtual_time"] for cell in cells):
            charts[f"missed-against-{axis}"] = partial(
                against_axis, cells, axis, MISSED, options.columns
            )
    return charts


def _distribution(folder: Path, cells: Cells) -> Chart:
    with contextlib.closing(SweepStore(folder)) as store:
        regrets = [
            {run["seed"]: run[ranked_by(run)] for run in store.runs(cell["cell"] - 1)}
            for cell in cells
        ]
    return sweep_figures.regret_distribution(cells, regrets)


def _of_instance(folder: Path, cells: Cells) -> ChartMakers:
    number = cells[0]["instance"]
    makers = {
        "regret": partial(sweep_figures.regret_bands, cells),
        "distribution": partial(_distribution, folder, cells),
        "ages": partial(sweep_figures.total_ages, cells),
    }
    names = makers if cells[0]["oracle"] else ("ages", "distribution")
    return {f"{name}-{number}": noting_estimate(makers[name], *cells) for name in names}


def _causes(cell: dict[str, Any], oracles: list[str]) -> dict[str, str]:
    wasted = cell["wasted"]
    has_best = wasted["outside_best"] is not None and cell["sources"] < len(cell["mu"])
    of_oracles = {f"total age, {cell['oracle']}": with_interval(cell["oracle_total_aoi"], 3)} | {
        f"regret, {oracle_title(name, cell)}": with_interval(cell["regret_against"][name])
        for name in oracles
    }
    return {
        "policy": cell["policy"],
        **{estimated(title, cell): text for title, text in of_oracles.items() if cell["oracle"]},
        "lost collisions": number(wasted["lost_collisions"]),
        "outside the best M": number(wasted["outside_best"]) if has_best else "",
        "fairness": number(cell["fairness"]["mean"], 4),
    }


def _oracle_text(cells: Cells) -> str:
    if not (oracles := {cell["oracle"] for cell in cells if cell["oracle"]}):
        return ""
    against = "round-robin where sources have one μ, equal weights and M ≤ N, and else max-weight"
    if len(oracles) == 1:
        against = f"the {min(oracles)} oracle"
    return f"Unless another is named, regret is against {against}. "


def report_sweep(folder: Path, options: Options) -> Path:
    with contextlib.closing(SweepStore(folder)) as store:
        summary = _select_policies(summarise_sweep(store), options)
    instances, overview = by_instance(summary), _across_instances(summary, options)
    makers = dict(overview)
    for index, cells in enumerate(instances[:_MOST_WITH_A_FIGURE]):
        count = None if index < _MOST_WITH_EVERY_FIGURE else 1
        makers |= itertools.islice(_of_instance(folder, cells).items(), count)
    charts = draw_all(makers, options)
    page = Page(folder / "report.html", "Sweep" if summary["complete"] else "Sweep, INCOMPLETE")
    page.text(sweep_verdict(summary))
    if not summary["complete"]:
        page.note("Not every run has been made. Give the same command again to resume.")
    for warning in summary["warnings"]:
        page.note(warning)
    page.text(_oracle_text(summary["cells"]) + ranking_method(summary["cells"]))
    if any(cell["regret"] and cell["regret"]["mean"] < 0 for cell in summary["cells"]):
        page.text(NEGATIVE_REGRET)
    if options.policies:
        page.text("Only the chosen policies are shown. Tests and warnings cover the whole sweep.")
    for name in overview:
        page.figure(name, charts[name])
    for cells in instances:
        page.heading(instance_title(cells[0]))
        page.table(ranking_table(cells))
        for name in _of_instance(folder, cells):
            if name in charts:
                page.figure(name, charts[name])
        oracles = distinct_oracles(cells[0])[1:]
        page.table(as_table([_causes(cell, oracles) for cell in cells]))
    return page.save()


def plot_sweep(
    folder: Path, summary: dict[str, Any], axis: str | None, name: str | None, options: Options
) -> Figure:
    summary = _select_policies(summary, options)
    if not summary["cells"]:
        raise InputError("this sweep has no finished run to plot")
    if axis and name:
        raise InputError("give an axis or a figure, not both")
    makers = _across_instances(summary, options)
    for cells in by_instance(summary):
        makers |= _of_instance(folder, cells)
    if axis and axis not in makers:
        makers[axis] = _main_against(summary["cells"], axis, options)
    return draw_one(makers, axis or name or next(iter(makers)), options)
