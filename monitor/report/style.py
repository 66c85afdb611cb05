"""The look that all figures share."""

import contextlib
import math
import threading
from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, LogFormatter, MaxNLocator

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#000000")
REGRET_LABEL = "regret (slots of age)"

_DASHES = ("-", "--", ":", "-.")
_MARKERS = "os^Dv<>P"

_MOST_DECADES = 4  # on each side of 0, where a log axis has to pass through it

LABEL_GUARD = "\N{ZERO WIDTH SPACE}"
_DRAWING = threading.RLock()  # matplotlib has one set of settings for all threads

_SETTINGS: dict[Any, Any] = {
    "font.size": 11,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e4e7eb",
    "legend.frameon": False,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    "text.parse_math": False,  # a name with dollar signs is still a name
}


@contextlib.contextmanager
def own_style() -> Iterator[None]:
    """Build and save figures inside this. The user's settings are set aside, and then restored."""
    with _DRAWING, matplotlib.rc_context():
        matplotlib.rcdefaults()
        matplotlib.rcParams.update(_SETTINGS)
        yield


def new_figure(x_label: str, y_label: str) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    if x_label == "slot" or x_label.endswith(REGRET_LABEL):
        axes.xaxis.set_major_formatter(short_number)
    if y_label.endswith(REGRET_LABEL):
        axes.yaxis.set_major_formatter(short_number)
    return figure, axes


def line_style(index: int) -> dict[str, Any]:
    """Colour and dashes both change, so that a figure also reads in black and white."""
    return {"color": PALETTE[index % len(PALETTE)], "linestyle": _DASHES[index % len(_DASHES)]}


def marker(index: int) -> str:
    return _MARKERS[index % len(_MARKERS)]


def as_label(name: str) -> str:
    """A legend leaves out any label that starts with an underscore."""
    return LABEL_GUARD + name


def points_by_source(axes: Axes, series: Mapping[str, Any], markers: str = _MARKERS) -> None:
    """Each series has a value per source."""
    for (label, values), shape, colour in zip(series.items(), markers, PALETTE, strict=False):
        size = np.clip(35 / np.sqrt(count := len(values)), 1.5, 6)
        axes.plot(range(1, count + 1), values, shape, label=label, color=colour, markersize=size)
    axes.set_xlim(0.5, count + 0.5)
    whole_ticks(axes.xaxis, count)


def whole_ticks(axis: Axis, count: int, most: int = 16) -> None:
    """For things numbered from 1 to `count`."""
    bins = most if count <= most else most // 2
    axis.set_major_locator(MaxNLocator(bins, integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def columns_as_rows(columns: Mapping[str, Any]) -> list[dict[str, Any]]:
    lists = [each.tolist() if isinstance(each, np.ndarray) else each for each in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]


def short_number(value: float, _place: object = None) -> str:
    return EngFormatter(sep="")(value) if abs(value) >= 1 else f"{value:g}".replace("-", "−", 1)


class _MinorLabels(LogFormatter):
    """Labels between the powers of ten, where an axis spans too few of those."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        return short_number(x) if super().__call__(x, pos) else ""


def log_scale(axes: Axes, name: str, keep_limits: bool = False) -> None:
    """For the axis "x" or "y". Where values reach 0 it is linear around 0, so that none is lost."""
    axis, set_scale = getattr(axes, f"{name}axis"), getattr(axes, f"set_{name}scale")
    if axis.get_scale() != "linear":
        return
    low, high = axis.get_data_interval()
    if keep_limits or low > 0:
        set_scale("log")
        axis.set_minor_formatter(_MinorLabels(minor_thresholds=(1, 0.4)))
    else:
        lines = (line.get_xydata() for line in axes.lines if line.get_transform() is axes.transData)
        sizes = np.abs(np.vstack([np.zeros((0, 2)), *lines])[:, "xy".index(name)])
        if not len(sizes := sizes[sizes > 0]):
            return
        least = max(sizes.min(), max(-low, high) / 10**_MOST_DECADES)
        set_scale("symlog", linthresh=10 ** math.ceil(math.log10(least)))
    axis.set_major_formatter(short_number)  # its own labels are mathtext, which we leave unparsed
    if not keep_limits:
        axes.autoscale(axis="x" if name == "x" else "y")
