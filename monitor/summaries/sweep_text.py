"""A sweep's summary for people: the same titles and tables in a terminal and a report."""

import itertools
import json
from typing import Any

from monitor.metrics.per_source import RELEASED_IN_SWEEPS, swept_metrics
from monitor.summaries.run_text import (
    aligned,
    as_table,
    channels_text,
    clock_text,
    list_text,
    number,
)
from shared.errors import printable
from shared.model.oracles import ROUND_ROBIN

RANKING_METHOD = (
    "In brackets: a 95% interval for the mean, which allows for skew. The median is of regret. "
    "Significance: paired t-tests on regret at 5%, Holm-corrected within each instance."
)
_VALUE_CHARS = 120


def is_of_policy(axis: str) -> bool:
    """Cells that differ only along such axes meet the same channels, and are ranked together."""
    return axis.partition(".")[0] == "policy"


def by_instance(summary: dict[str, Any]) -> list[list[dict[str, Any]]]:
    groups = itertools.groupby(summary["cells"], key=lambda cell: cell["instance"])
    return [list(cells) for _, cells in groups]


def value_text(value: object) -> str:
    if isinstance(value, list) and not any(isinstance(each, list | dict) for each in value):
        return " ".join(map(value_text, value)) or "none"
    return value if isinstance(value, str) else "none" if value is None else json.dumps(value)


def point_text(point: dict[str, Any]) -> str:
    return ", ".join(
        f"{axis}={printable(value_text(value), _VALUE_CHARS)}" for axis, value in point.items()
    )


def instance_title(cell: dict[str, Any]) -> str:
    shuffled = ", shuffled in each run" if cell["shuffle"] else ""
    size = f"M={cell['sources']}, N={len(cell['mu'])}, T={cell['slots']:,}"
    shown = ("sources", "channels", "slots", "mu", *["slot_ms"] * bool(cell["slot_ms"]))
    rest = {k: v for k, v in cell["varied"].items() if k not in shown and not is_of_policy(k)}
    world = {"weights": list_text(cell["weights"], 6), "hide": " ".join(cell["hide"])}
    world["feedback_delay"] = str(cell["feedback_delay"] or "")
    fixed = "".join(f", {key} {text}" for key, text in world.items() if text and key not in rest)
    title = f"{size}, mu {channels_text(cell)}{shuffled}{fixed}"
    title += f", {clock_text(cell)}" if cell["slot_ms"] else ""
    return title + (f"; {point_text(rest)}" if rest else "")


def with_interval(statistics: dict[str, Any] | None, digits: int = 0, factor: int = 1) -> str:
    if statistics is None:
        return number(None)
    ends = " to ".join(number(factor * end, digits) for end in statistics["interval"] or ())
    return number(factor * statistics["mean"], digits) + (f" ({ends})" if ends else "")


def _ranking_row(cell: dict[str, Any]) -> dict[str, str]:
    oracle = cell["oracle"]
    regret = "regret" if oracle == ROUND_ROBIN else f"regret against {oracle}"
    row = {
        "policy": cell["policy"],
        "runs": str(cell["runs"]),
        regret: with_interval(cell["regret"]),
        "median": number(cell["regret"]["median"]),
        "total age": with_interval(cell["total_aoi"], 3),
        "collisions": with_interval(cell["collisions"]),
        "missed, %": with_interval(cell["miss_rate"], 2, 100) if cell["slot_ms"] else "",
    }
    for metric in swept_metrics():
        if metric.label and metric.key not in RELEASED_IN_SWEEPS:
            value = metric.combined(cell.get(metric.key))
            title = f"{metric.label.format_map(cell)}, {metric.over_sources} of sources"
            row[title] = "" if value is None else format(value, metric.format)
    beaten = ", ".join(cell["significantly_better_than"]) or "none"
    beaten = "not ranked: see the warning" if cell["caveats"] else beaten
    return row | {"significantly better than": beaten}


def ranking_table(cells: list[dict[str, Any]]) -> list[list[str]]:
    """For the cells of one instance, best first."""
    ranked = sorted(cells, key=lambda cell: (bool(cell["caveats"]), cell["regret"]["mean"]))
    return as_table(list(map(_ranking_row, ranked)))


def describe_sweep(summary: dict[str, Any]) -> str:
    lines = []
    for cells in by_instance(summary):
        rows = (f"  {row}" for row in aligned(ranking_table(cells)))
        lines += [instance_title(cells[0]), *rows, ""]
    warnings = [f"warning: {warning}" for warning in summary["warnings"]]
    return "\n".join([*lines, RANKING_METHOD, *warnings])
