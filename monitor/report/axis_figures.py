"""Figures of a sweep's final regret, total age or miss rate, against what differs between cells."""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from monitor.report.chart import Chart
from monitor.report.style import REGRET_LABEL, as_label, line_style, log_scale, marker, new_figure
from monitor.summaries.sweep_text import is_of_policy, point_text, value_text
from shared.config.parsing import suggestion
from shared.errors import InputError, printable

Cell = dict[str, Any]
Cells = list[Cell]

INTERVALS = "with 95% intervals that allow for skew"

_MOST_PANELS = 12
_COLUMNS = 3
_LEAST_TICK_GAP = 0.1  # of the axis: what a label needs
_LOG_FROM_RATIO = 20
_LOG_REGRET_FROM_RATIO = 100  # or a policy that starves a source flattens the rest


def _coordinates(cell: Cell) -> dict[str, Any]:
    return {**cell["varied"], **cell["grid"]}


def axes_of(cells: Cells) -> list[str]:
    """The axes of `vary`, then the sweep's own lists that have several values."""
    keys = (key for kind in ("varied", "grid") for cell in cells for key in cell[kind])
    return list(dict.fromkeys(keys))


def _panels(cells: Cells, axis: str) -> dict[str, Cells]:
    """The cells whose instances differ in nothing but the axis, by what they hold fixed."""
    groups = defaultdict(list)
    for cell in cells:
        held = {k: v for k, v in _coordinates(cell).items() if k != axis and not is_of_policy(k)}
        groups[point_text(held)].append(cell)
    return groups


def _line(cell: Cell, axis: str) -> str:
    held = {k: v for k, v in cell["varied"].items() if k != axis and k.startswith("policy.")}
    return ", ".join(filter(None, [cell["series"], point_text(held).replace("policy.", "")]))


def _are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) and math.isfinite(value) for value in values)


def _plain(value: object) -> object:
    return value if _are_numbers([value]) else value_text(value)


def _has_room(places: Any) -> bool:
    return len(places) < 2 or bool(np.diff(places).min() >= _LEAST_TICK_GAP * np.ptp(places))


def _number_scale(axes: Axes, values: list[float]) -> None:
    """Logarithmic where the values crowd at the low end. They are the ticks if there is room."""
    positive = [value for value in values if value > 0]
    is_wide = values[0] >= 0 and positive and positive[-1] >= _LOG_FROM_RATIO * positive[0]
    if is_wide and not _has_room(values) and np.median(values) < values[-1] / 3:
        if values[0]:
            axes.set_xscale("log")
        else:
            axes.set_xscale("symlog", linthresh=positive[0], linscale=0.5)
        axes.xaxis.set_major_formatter("{x:,.12g}")  # its own labels are mathtext
        axes.xaxis.set_minor_formatter("")
    if _has_room(axes.xaxis.get_transform().transform(np.array(values, dtype=float))):
        axes.set_xticks(values, [f"{value:,g}" for value in values])
        axes.set_xticks([], minor=True)


def _regret_scale(axes: Axes, cells: Cells, key: str) -> None:
    means = [cell[key]["mean"] for cell in cells]
    if 0 < min(means) < max(means) / _LOG_REGRET_FROM_RATIO:
        log_scale(axes, "y")


def against_oracle(cells: Cells) -> str:
    oracles = {cell["oracle"] for cell in cells}
    if None in oracles:
        return ""
    return f"against {min(oracles)}" if len(oracles) == 1 else "against each instance's oracle"


class Estimate(NamedTuple):
    """A cell's mean of one metric. One run has no interval."""

    mean: float
    ci95: float | None
    median: float
    low: float | None
    high: float | None

    @classmethod
    def of(cls, statistics: dict[str, Any], factor: float = 1) -> "Estimate":
        interval = statistics["interval"] or (None, None)
        values = statistics["mean"], statistics["ci95"], statistics["median"], *interval
        return cls._make(value and factor * value for value in values)

    @property
    def ends(self) -> tuple[float, float]:
        if self.low is None or self.high is None:
            return self.mean, self.mean
        return self.low, self.high

    def columns(self, name: str) -> dict[str, Any]:
        return dict(zip((name, *self._fields[1:]), self, strict=True))


def add_bars(axes: Axes, points: list[tuple[float, Estimate]], **style: Any) -> None:
    x, means, lows, highs = np.array(sorted((x, each.mean, *each.ends) for x, each in points)).T
    axes.errorbar(x, means, np.maximum([means - lows, highs - means], 0), capsize=3, **style)


class Measure(NamedTuple):
    key: str  # in a cell
    factor: float
    column: str
    label: str
    title: str

    def of(self, cell: Cell) -> Estimate:
        return Estimate.of(cell[self.key], self.factor)


REGRET = Measure("regret", 1, "regret", f"mean {REGRET_LABEL}", "Mean final regret")
TOTAL_AGE = Measure("total_aoi", 1, "total_aoi", "mean total age (slots)", "Mean total age")
MISSED = Measure(
    "miss_rate", 100, "missed_percent", "slots missed (%)", "Slots missed on the virtual clock"
)


def main_measure(cells: Cells) -> Measure:
    return REGRET if all(cell["oracle"] for cell in cells) else TOTAL_AGE


def _draw(
    axes: Axes, cells: Cells, axis: str, lines: list[str], values: list[Any], measure: Measure
) -> None:
    """`lines` and `values` are those of the whole figure, so that its panels agree."""
    is_numeric = _are_numbers(values)
    names = list(map(value_text, values))
    if is_numeric:
        _number_scale(axes, sorted(values))
    else:
        slant: dict[str, Any] = {"rotation": 25, "ha": "right"} if len("".join(names)) > 36 else {}
        axes.set_xticks(range(len(names)), [printable(name, 30) for name in names], **slant)
        axes.set_xlim(-0.5, len(names) - 0.5)
    for index, line in enumerate(lines):
        style: dict[str, Any] = line_style(index) | {"label": as_label(line)}
        points = []
        for cell in (cell for cell in cells if _line(cell, axis) == line):
            estimate = measure.of(cell)
            if axis not in (place := _coordinates(cell)):  # a policy without the parameter
                axes.axhline(estimate.mean, **style)
                axes.axhspan(*estimate.ends, color=style["color"], alpha=0.15, linewidth=0)
            elif is_numeric:
                points.append((place[axis], estimate))
            else:  # side by side, and not joined: nothing lies between two words
                aside = 0 if axis == "policy" else 0.4 * ((index + 0.5) / len(lines) - 0.5)
                points.append((names.index(value_text(place[axis])) + aside, estimate))
                style["linestyle"] = "none"
        if points:
            add_bars(axes, points, marker=marker(index), **style)
    if measure is not MISSED:
        _regret_scale(axes, cells, measure.key)


def against_axis(cells: Cells, axis: str, measure: Measure, page_columns: int | None) -> Chart:
    """A line per policy, and a panel for each of the first points of the other axes."""
    if axis not in (known := axes_of(cells)):
        hint = suggestion(axis, known) if known else "it has none"
        raise InputError(f"this sweep has no axis '{printable(axis)}'; {hint}")
    groups = _panels(cells, axis)
    shown = dict(itertools.islice(groups.items(), _MOST_PANELS))
    lines = list(dict.fromkeys(_line(cell, axis) for cell in cells))
    found = (place[axis] for place in map(_coordinates, cells) if axis in place)
    values = list({value_text(value): value for value in found}.values())
    columns = 2 if len(shown) == 4 else min(len(shown), _COLUMNS)
    if page_columns == 1:
        columns = 1 if len(shown) <= _COLUMNS else 2
    rows = math.ceil(len(shown) / columns)
    size = (1.8 + 4.2 * columns, 0.7 + 3.2 * rows)
    figure = Figure(figsize=size, layout="constrained")
    for index, (title, group) in enumerate(shown.items()):
        y_label = "" if index % columns else measure.label
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=axis, ylabel=y_label)
        axes.set_title(printable(title, 100).replace(", ", "\n" if title[45:] else ", "), size=10)
        _draw(axes, group, axis, lines, values, measure)
    data = [
        {"panel": title, "line": _line(cell, axis), axis: _plain(_coordinates(cell).get(axis, ""))}
        | measure.of(cell).columns(measure.column)
        for title, group in groups.items()
        for cell in group
    ]
    caption = f"{measure.title} against {axis}, {INTERVALS}."
    if any(axis not in _coordinates(cell) for cell in cells):
        caption += " A flat line is a policy that lacks or fixes this parameter."
    if len(groups) > len(shown):
        caption += f" These are the first {len(shown)} of {len(groups):,} panels."
    may_be_log = "xy" if _are_numbers(values) else "y"
    return Chart(figure, data, caption, may_be_log, against_oracle(cells) * (measure is REGRET))


def regret_against(
    cells: Cells, key: str, label: str, value: Callable[[Cell], float], per_source: bool = False
) -> Chart:
    """The main measure against what differs between instances. `key` names that column."""
    measure = main_measure(cells)
    y_label = "mean regret per source (slots of age)" if per_source else measure.label
    figure, axes = new_figure(label, y_label)
    lines, rows = defaultdict(list), []
    for cell in sorted(cells, key=value):
        drawn = whole = measure.of(cell)
        rows.append({key: value(cell), "policy": cell["policy"], **whole.columns(measure.column)})
        if per_source:
            drawn = Estimate.of(cell["regret"], 1 / cell["sources"])
            rows[-1] |= {f"{k}_per_source": v for k, v in drawn.columns("regret").items()}
        lines[cell["policy"]].append((value(cell), drawn))
    for index, (policy, points) in enumerate(lines.items()):
        add_bars(axes, points, label=as_label(policy), marker=marker(index), **line_style(index))
    values = sorted(set(map(value, cells)))
    if any(cell["sources"] > cell["channels"] for cell in cells):  # M and regret span decades
        _number_scale(axes, values)
        _regret_scale(axes, cells, measure.key)
    else:
        axes.set_xticks(values)
    return Chart(figure, rows, f"{measure.title}, {INTERVALS}.", "xy", against_oracle(cells))


def spacing(cell: Cell) -> float:
    """Δ, where the channels are evenly spaced; else the mean gap."""
    mu = cell["mu"] or [0]
    return round(float(max(mu) - min(mu)) / max(len(mu) - 1, 1), 9)
