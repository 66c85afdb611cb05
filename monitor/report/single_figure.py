"""One figure of a run or a sweep, for a notebook or a script."""

import functools
import io
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from monitor.report.axis_figures import REGRET, against_axis
from monitor.report.chart import apply_options, draw_one
from monitor.report.options import Options
from monitor.report.run_report import read_run, run_charts
from monitor.report.style import own_style
from monitor.report.sweep_report import across_instances, of_instance, select_policies
from monitor.summaries.sweep_text import by_instance
from shared.errors import InputError


def png(figure: Figure) -> bytes:
    with own_style(), io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=110)
        return file.getvalue()


def _showable(figure: Figure) -> Figure:
    """A notebook knows how to show a figure only once pyplot has chosen a backend."""
    vars(figure)["_repr_png_"] = functools.partial(png, figure)
    return figure


def plot_run(folder: Path, name: str, options: Options) -> Figure:
    run = read_run(folder, options)
    if not (makers := run_charts(run, run.summary())):
        raise InputError("this run has no stored slot to plot")
    with own_style():
        return _showable(draw_one(makers, name, options))


def plot_sweep(
    folder: Path, summary: dict[str, Any], axis: str | None, name: str | None, options: Options
) -> Figure:
    summary = select_policies(summary, options)
    if not summary["cells"]:
        raise InputError("this sweep has no finished run to plot")
    if axis and name:
        raise InputError("give an axis or a figure, not both")
    makers = across_instances(summary, options)
    for cells in by_instance(summary):
        makers |= of_instance(folder, cells)
    with own_style():
        if axis and axis not in makers:
            chart = against_axis(summary["cells"], axis, REGRET, options.columns)
            return _showable(apply_options(chart, options).figure)
        return _showable(draw_one(makers, axis or name or next(iter(makers)), options))
