"""A sweep's summary for people: the same titles and tables in a terminal and a report."""

import itertools
import json
from collections import Counter
from typing import Any

from monitor.metrics.per_source import RELEASED_IN_SWEEPS, swept_metrics
from monitor.summaries.run_text import (
    AN_ORACLE,
    TERMS,
    aligned,
    as_table,
    channels_text,
    clock_text,
    counted,
    estimated,
    list_text,
    medium_text,
    number,
    oracle_notes,
    size_text,
    wrapped,
)
from shared.errors import printable
from shared.model.oracles import ROUND_ROBIN

RANKING_METHOD = (
    "The numbers are averages over the runs. The true average probably lies in the range "
    'in brackets (95% confidence). "Significantly better" means better by more than luck would '
    "explain. The manual's page on comparing policies describes both methods."
)
_VALUE_CHARS = 120


def ranked_by(metrics: dict[str, Any]) -> str:
    """The key that a cell, or one of its runs, is ranked and tested by."""
    return "regret" if metrics["oracle"] else "total_aoi"


def ranking_method(cells: list[dict[str, Any]]) -> str:
    by_age = ["Policies are then ranked and tested by total age."]
    has_oracles = all(cell["oracle"] for cell in cells)
    return " ".join([RANKING_METHOD, *oracle_notes(*cells), *([] if has_oracles else by_age)])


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
    size = f"{size_text(cell)}, {counted(cell['slots'], 'slot')}"
    shown = ("sources", "channels", "slots", "mu", *["slot_ms"] * bool(cell["slot_ms"]))
    rest = {k: v for k, v in cell["varied"].items() if k not in shown and not is_of_policy(k)}
    world = {"weights": list_text(cell["weights"], 6), "hide": " ".join(cell["hide"])}
    world["medium"] = medium_text(cell)
    world["feedback_delay"] = str(cell["feedback_delay"] or "")
    fixed = "".join(f", {key} {text}" for key, text in world.items() if text and key not in rest)
    mu = f", mu {channels_text(cell)}{shuffled}" if cell["mu"] else ""
    title = f"{size}{mu}{fixed}"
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
        estimated(regret, cell): with_interval(cell["regret"]) if oracle else "",
        estimated("median regret", cell): number(cell["regret"]["median"]) if oracle else "",
        "total age": with_interval(cell["total_aoi"], 3),
        "median total age": "" if oracle else number(cell["total_aoi"]["median"], 3),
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


def _best_first(cells: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return sorted(cells, key=lambda cell: (bool(cell["caveats"]), cell[ranked_by(cell)]["mean"]))


def ranking_table(cells: list[dict[str, Any]]) -> list[list[str]]:
    """For the cells of one instance, best first."""
    return as_table(list(map(_ranking_row, _best_first(cells))))


def _close_rivals(ranked: list[dict[str, Any]]) -> list[str]:
    """The policies that the first of an instance did not beat significantly."""
    best, *others = ranked
    beaten = best["significantly_better_than"]
    return [cell["policy"] for cell in others if cell["policy"] not in beaten]


def _verdict_on_one(ranked: list[dict[str, Any]]) -> str:
    best = ranked[0]
    ages = f"a total age of {number(best['total_aoi']['mean'], 3)} slots"
    if best["oracle"]:
        oracle = estimated(number(best["oracle_total_aoi"]["mean"], 3), best)
        ages += f"; {AN_ORACLE} would have had {oracle}"
    if len(ranked) == 1:
        return f"{best['policy']} had {ages}."
    if rivals := _close_rivals(ranked):
        doubt = f"Its lead over {', '.join(rivals)} may be luck."
        return f"{best['policy']} came first, with {ages}. {doubt}"
    return f"{best['policy']} did best, with {ages}."


def _range_of_ages(cells: list[dict[str, Any]]) -> str:
    ages, unit = [cell["total_aoi"]["mean"] for cell in cells], "slots"
    if all(cell["oracle"] for cell in cells):
        ages = [cell["total_aoi"]["mean"] / cell["oracle_total_aoi"]["mean"] for cell in cells]
        is_estimate = any(cell["regret_is_estimate"] for cell in cells)
        unit = f"times that of {AN_ORACLE}" + ", which is an estimate" * is_estimate
    return (
        f"Over the {len(cells):,} tables below, the total age was {min(ages):,.3f} to "
        f"{max(ages):,.3f} {unit}."
    )


def _verdict_on_several(instances: list[list[dict[str, Any]]]) -> str:
    contests = [ranked for ranked in instances if len(ranked) > 1]
    if not contests:
        return _range_of_ages([cell for (cell,) in instances])
    wins = Counter(ranked[0]["policy"] for ranked in contests if not _close_rivals(ranked))
    parts = [f"{policy} did best in {count:,}" for policy, count in wins.most_common()]
    if undecided := len(contests) - wins.total():
        parts.append(f"no policy was clearly best in {undecided:,}")
    return f"Of the {counted(len(contests), 'comparison')} below, {', and '.join(parts)}."


def sweep_verdict(summary: dict[str, Any]) -> str:
    """One sentence on how the sweep went. A policy is best only if its lead is significant."""
    instances = [
        ranked
        for cells in by_instance(summary)
        if (ranked := [cell for cell in _best_first(cells) if not cell["caveats"]])
    ]
    state = "" if summary["complete"] else "INCOMPLETE, so far: "
    if not instances:
        return f"{state}No policy could be ranked."
    is_single = len(instances) == 1
    return state + (_verdict_on_one(instances[0]) if is_single else _verdict_on_several(instances))


def describe_sweep(summary: dict[str, Any]) -> str:
    lines = [*wrapped(sweep_verdict(summary)), ""]
    for cells in by_instance(summary):
        rows = (f"  {row}" for row in aligned(ranking_table(cells)))
        lines += [instance_title(cells[0]), *rows, ""]
    warnings = [f"warning: {warning}" for warning in summary["warnings"]]
    method = ranking_method(summary["cells"])
    return "\n".join([*lines, *wrapped(method), *wrapped(*TERMS), *warnings])
