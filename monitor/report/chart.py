"""A figure with its data, and the options applied to it: size, log axes, labels and legend."""

import functools
import io
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from matplotlib.figure import Figure
from matplotlib.text import Text

from monitor.report.options import PLAIN, Options
from monitor.report.style import LABEL_GUARD, log_scale, own_style
from shared.config.parsing import suggestion
from shared.errors import InputError, printable

_INCHES = {1: 3.5, 2: 7.16}  # of a two-column page, as IEEE sets it
_PRINT_POINTS = 8
_SCREEN_POINTS = 11
_ESTIMATE = "With a medium, oracle and regret are estimates"


class Chart(NamedTuple):
    figure: Figure
    rows: list[dict[str, Any]]  # its data, for the CSV file
    caption: str
    may_be_log: str = "xy"  # the axes that hold a quantity
    legend_title: str = ""


ChartMakers = dict[str, Callable[[], Chart]]  # by file name; nothing is drawn until it is called


def noting_estimate(make: Callable[[], Chart], *results: dict[str, Any]) -> Callable[[], Chart]:
    """For a figure that shows the regret or an oracle of these runs or cells.

    The picture and its data say so themselves, since they are used without the page.
    """

    def make_and_note() -> Chart:
        chart = make()
        chart.figure.suptitle(_ESTIMATE, fontsize="medium")
        return chart._replace(rows=[{**row, "regret_is_estimate": 1} for row in chart.rows])

    return make_and_note if any(each["regret_is_estimate"] for each in results) else make


def _entries(figure: Figure) -> dict[str, Any]:
    """An entry per label, however many panels draw it."""
    return {
        label.removeprefix(LABEL_GUARD): handle
        for axes in figure.axes
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }


def _titles(figure: Figure) -> list[Text]:
    of_axes = (axis.label for axes in figure.axes for axis in (axes.xaxis, axes.yaxis))
    return [*figure.texts, *of_axes]


def _fit_to_print(figure: Figure, columns: int) -> None:
    width, height = figure.get_size_inches()
    figure.set_size_inches(_INCHES[columns], height * min(0.8, 1.1 * _INCHES[columns] / width))
    for axes in figure.axes:
        axes.tick_params(which="both", labelsize=_PRINT_POINTS)
        for text in (axes.title, *axes.texts):
            text.set_fontsize(_PRINT_POINTS - 1)
        for line in axes.lines:
            line.set(linewidth=0.7 * line.get_linewidth(), markersize=0.7 * line.get_markersize())
    for text in _titles(figure):
        text.set_fontsize(_PRINT_POINTS)


def _add_legend(chart: Chart, labels: Mapping[str, str], points: int) -> None:
    figure = chart.figure
    if not (entries := _entries(figure)):
        return
    texts = [labels.get(name, name) for name in entries]
    room = int(120 * figure.get_figwidth() / points)  # in characters
    columns = max(1, min(4, room // (max(map(len, texts)) + 6)))
    legend = figure.legend(
        entries.values(),
        ["-"] * len(texts),  # it would leave out a name that starts with an underscore
        loc="outside lower center",
        ncols=columns,
        fontsize=points,
        title=labels.get(chart.legend_title, chart.legend_title) or None,
        title_fontsize=points,
    )
    for shown, text in zip(legend.get_texts(), texts, strict=True):
        shown.set_text(text)
    lines = math.ceil(len(texts) / columns) + bool(chart.legend_title)
    figure.set_figheight(figure.get_figheight() + (lines - 1) * points / 48)


def apply_options(chart: Chart, options: Options = PLAIN) -> Chart:
    for axes in chart.figure.axes:
        for name in options.log:
            if name in chart.may_be_log:
                log_scale(axes, name)
    for text in _titles(chart.figure):
        text.set_text(options.labels.get(text.get_text(), text.get_text()))
    if options.columns:
        _fit_to_print(chart.figure, options.columns)
    _add_legend(chart, options.labels, _PRINT_POINTS if options.columns else _SCREEN_POINTS)
    return chart


def draw_all(makers: ChartMakers, options: Options) -> dict[str, Chart]:
    """A label that fits nothing is refused here, before any file is replaced."""
    charts = {name: draw() for name, draw in makers.items()}
    known = dict.fromkeys(
        text
        for figure, *_, legend_title in charts.values()
        for text in (*_entries(figure), legend_title, *map(Text.get_text, _titles(figure)))
        if text
    )
    for name in options.labels:
        if name not in known:
            hint = suggestion(name, known) if known else "there is no figure"
            raise InputError(f"no legend or axis says '{printable(name)}'; {printable(hint, 400)}")
    return {name: apply_options(chart, options) for name, chart in charts.items()}


def _png(figure: Figure) -> bytes:
    with own_style(), io.BytesIO() as file:
        figure.savefig(file, format="png", dpi=110)
        return file.getvalue()


def draw_one(makers: ChartMakers, name: str, options: Options) -> Figure:
    """For a notebook or a script."""
    if name not in makers:
        hint = printable(suggestion(str(name), makers), 400)
        raise InputError(f"these results have no figure '{printable(name)}'; {hint}")
    with own_style():
        figure = apply_options(makers[name](), options).figure
    # A notebook knows how to show a figure only once pyplot has chosen a backend.
    vars(figure)["_repr_png_"] = functools.partial(_png, figure)
    return figure
