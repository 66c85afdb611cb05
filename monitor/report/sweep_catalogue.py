"""Which figures a sweep has, for the policies that the user chose."""

import contextlib
import itertools
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from monitor.report import sweep_figures
from monitor.report.chart import Catalogue, Chart
from monitor.report.options import Options
from monitor.report.sweep_axes import MISSED, REGRET, Cell, along, axes_of
from monitor.report.sweep_figures import Cells
from monitor.storage.sweep_store import SweepStore
from monitor.summaries.sweep_text import by_instance
from shared.config.parsing import keyword
from shared.errors import InputError, printable

_TRENDS: dict[str, tuple[str, Callable[[Cell], float]]] = {
    "sources": ("sources M", lambda cell: cell["sources"]),
    "channels": ("channels N", lambda cell: len(cell["mu"])),
    "delta": ("spacing Δ of μ", sweep_figures.spacing),
    "best_mu": ("best μ", lambda cell: max(cell["mu"])),
}


def chosen(summary: dict[str, Any], options: Options) -> dict[str, Any]:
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


def _trend(instances: list[Cells]) -> Catalogue:
    """Where nothing is varied and the instances differ in one respect, regret against that."""
    cells = [cell for cells in instances for cell in cells]
    if any(cell["varied"] for cell in cells):
        return {}
    sizes = {key: len({of(cells[0]) for cells in instances}) for key, (_, of) in _TRENDS.items()}
    varying = [key for key, size in sizes.items() if size > 1]
    if len(varying) != 1 or sizes[key := varying[0]] != len(instances):
        return {}
    return {"trend": partial(sweep_figures.regret_against, cells, key, *_TRENDS[key])}


def across_instances(summary: dict[str, Any], options: Options) -> Catalogue:
    cells, trend = summary["cells"], _trend(by_instance(summary))
    charts = dict(trend)
    for axis in axes_of(cells):
        if not trend:
            charts[f"against-{axis}"] = partial(along, cells, axis, REGRET, options.columns)
        if any(cell["virtual_time"] for cell in cells):
            charts[f"missed-against-{axis}"] = partial(along, cells, axis, MISSED, options.columns)
    return charts


def _distribution(folder: Path, cells: Cells) -> Chart:
    with contextlib.closing(SweepStore(folder)) as store:
        regrets = [
            {run["seed"]: run["regret"] for run in store.runs(cell["cell"] - 1)} for cell in cells
        ]
    return sweep_figures.regret_distribution(cells, regrets)


def of_instance(folder: Path, cells: Cells) -> Catalogue:
    number = cells[0]["instance"]
    return {
        f"regret-{number}": partial(sweep_figures.regret_bands, cells),
        f"distribution-{number}": partial(_distribution, folder, cells),
        f"ages-{number}": partial(sweep_figures.total_ages, cells),
    }
