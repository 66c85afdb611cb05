"""What a sweep's runs add up to: each cell's statistics, warnings and a tested ranking."""

import itertools
import json
import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from monitor.metrics.starvation import starved_sources
from monitor.storage.sweep_store import SWEEP_FORMAT, Cell, SweepStore
from monitor.summaries.run_text import (
    aligned,
    channel_model,
    channels_text,
    clock_text,
    list_text,
    number,
)
from monitor.summaries.run_warnings import (
    BEYOND_ANY_DELAY,
    CAVEATS,
    NOTHING_TO_PLAY,
    TOO_SLOW_FOR_ANY_DELAY,
    is_shut_out,
)
from monitor.summaries.statistics import FEW_RUNS, LEVEL, Means, Sample, dominant_runs
from shared.config.scenario import Scenario
from shared.errors import printable
from shared.limits import MAX_FEEDBACK_DELAY
from shared.model.closed_forms import EXACT_ROTATION_SOURCES
from shared.model.oracles import ORACLES, ROUND_ROBIN, oracles_of
from shared.model.world import World

# The figures that have an entry per source, and how a run's exported row makes one number of each.
PER_SOURCE: dict[str, Callable[[list[float]], Any]] = {
    **dict.fromkeys(("mean_aoi", "peak_aoi", "violation", "attempts_per_delivery"), np.mean),
    **dict.fromkeys(("p99_aoi", "max_aoi", "p99_aoi_ms", "max_aoi_ms"), max),
    **dict.fromkeys(("mean_aoi_ms", "peak_aoi_ms"), np.mean),
}

_SAMPLED = "collisions", "total_aoi", "oracle_total_aoi", "fairness", "miss_rate"
_VALUE_CHARS = 120


def _ranges(world: World, curve_slots: list[int]) -> dict[str, tuple[Any, Any]]:
    """The least and the most that each figure can be. In slot t, an age is between 1 and t."""
    scenario, weight = world.scenario, math.fsum(world.weights)
    slots = np.array(curve_slots, float)
    regret = weight * slots * (slots - 1) / 2
    return {
        "collisions": (0, scenario.slots * min(scenario.sources // 2, scenario.channels)),
        "total_aoi": (ages := (weight, weight * (scenario.slots + 1) / 2)),
        "oracle_total_aoi": ages,
        "fairness": (1 / scenario.sources, 1),
        "miss_rate": (0, 1),
        "curve": (-regret, regret),
        **dict.fromkeys(ORACLES, (-regret[-1], regret[-1])),
    }


def miss_rate(run: dict[str, Any]) -> float:
    """The share of all sources' slots that were missed, and not idle."""
    return float(sum(run["missed"]) - sum(run["idle"])) / (len(run["missed"]) * int(run["slots"]))


def _curve(figures: dict[str, Any]) -> dict[str, Any]:
    low, high = figures["interval"] or (None, None)
    kept = {key: figures[key] for key in ("mean", "sd", "ci95", "median")}
    return kept | {"low": low, "high": high}


def _has_starved(run: dict[str, Any]) -> bool:
    streaks = run.get("longest_miss")  # only a run with slot_ms can miss
    return any(
        not streaks or is_shut_out(run["max_aoi"][m - 1], streaks[m - 1])
        for m in starved_sources(run)
    )


def _summarise_cell(
    store: SweepStore, index: int
) -> tuple[dict[str, Any], dict[int, int], list[int]]:
    """The cell's entry, its regret by seed, and the seeds that starved a source."""
    cell = store.cells[index]
    samples = {key: Sample() for key in (*_SAMPLED, *ORACLES, "curve")}
    means: defaultdict[str, Means] = defaultdict(Means)
    regrets, slots, starving, delays = {}, [], [], []
    compiled, caveats = set(), set()
    for run in store.runs(index):
        compiled.add(run.get("compiled"))  # an older sweep does not say
        caveats.update(run.get("caveats", ()))
        regrets[run["seed"]], slots = run["regret"], run["curve"]["slot"]
        if _has_starved(run):
            starving.append(run["seed"])
        delays.append(run.get("delay_needed") or 0)
        values = run | run["regret_against"] | run["wasted"]
        values |= {"miss_rate": miss_rate(run), "curve": run["curve"]["regret"]}
        for key, sample in samples.items():
            if values[key] is not None:  # else it has no meaning in this world
                sample.add(values[key])
        for key in (*PER_SOURCE, "pulls", *run["wasted"]):
            if key in values:  # else it needs slot_ms, or the sweep is older than the figure
                means[key].add(values[key])
    scenario = cell.scenario
    world = World(scenario)
    oracle, ranges = oracles_of(world)[0], _ranges(world, slots)
    figures = {key: sample.figures(*ranges[key]) for key, sample in samples.items()}
    return (
        {
            "cell": index + 1,
            "policy": cell.label,
            "parameters": scenario.parameters,
            "varied": cell.varied,
            "grid": cell.grid,
            "series": cell.series or cell.label,
            "sources": scenario.sources,
            "mu": list(scenario.mu),
            **channel_model(scenario),
            "best_rotation_exact": scenario.sources <= EXACT_ROTATION_SOURCES,
            "slots": scenario.slots,
            "slot_ms": scenario.slot_ms,
            "virtual_time": scenario.virtual_time,
            "delay_needed": max(delays) or None,
            "seed": scenario.seed,
            "runs": len(regrets),
            "shuffle": cell.shuffle,
            "compiled": None if None in compiled else any(compiled),
            "audited": store.passed_audit(index) is not None,
            "caveats": sorted(caveats),
            "oracle": oracle,
            "age_limit": scenario.age_limit,
            "regret": figures[oracle],
            "regret_against": {name: figures[name] for name in ORACLES},
            **{key: figures[key] for key in _SAMPLED},
            **{key: means[key].mean for key in (*PER_SOURCE, "pulls")},
            "wasted": {
                key: means[key].mean for key in ("lost_collisions", "outside_best", "missed")
            },
            "curve": {"slot": slots, **_curve(figures["curve"] or {})},
        },
        regrets,
        starving,
    )


def _policy_warnings(cell: dict[str, Any], passed_audit: bool | None) -> Iterator[str]:
    if passed_audit is False:
        yield (
            f"{cell['policy']} failed the audit: its compiled code differed from Python, so these "
            f"runs were played in Python ({instance_title(cell)})"
        )
    yield from (f"{cell['policy']} is not ranked: it {CAVEATS[each]}" for each in cell["caveats"])


def _starvation_warning(cell: dict[str, Any], seeds: list[int]) -> str:
    return (
        f"{cell['policy']} starved a source in {len(seeds):,} of {cell['runs']:,} runs, first with "
        f"seed {seeds[0]} ({instance_title(cell)}); such runs can outweigh the rest in a mean"
    )


def _dominance_warning(cell: dict[str, Any], runs: int) -> str:
    mean, median = (number(cell["regret"][key]) for key in ("mean", "median"))
    return (
        f"most of {cell['policy']}'s mean regret comes from {runs:,} of {cell['runs']:,} runs "
        f"({instance_title(cell)}); the mean is {mean} and the median {median}, so quote both"
    )


def _delay_warnings(scenario: Scenario, cells: list[dict[str, Any]]) -> Iterator[str]:
    """For the cells of one instance."""
    if scenario.feedback_delay >= scenario.slots:
        yield NOTHING_TO_PLAY
    if scenario.slot_ms and scenario.virtual_decision_ms > scenario.slot_ms:
        yield TOO_SLOW_FOR_ANY_DELAY
    if (delay := max(cell["delay_needed"] or 0 for cell in cells)) > MAX_FEEDBACK_DELAY:
        yield BEYOND_ANY_DELAY
    elif delay:
        yield f"answers came late: feedback_delay = {delay} is the smallest that serves every run"


def _few_runs_warnings(cells: list[dict[str, Any]]) -> list[str]:
    """A small sample that lacks the rare runs looks well-behaved, so only its size can warn."""
    few = sum(1 < cell["runs"] < FEW_RUNS for cell in cells)
    warning = (
        f"{few:,} of {len(cells):,} cells had under {FEW_RUNS} runs; a few rare runs can make up "
        "most of a mean, and where none was drawn the 95% interval is too narrow"
    )
    return [warning] if few else []


def _paired_p(first: dict[int, int], second: dict[int, int]) -> float:
    """A paired t-test: runs with one seed met the same channels."""
    from scipy.special import stdtr

    gaps = np.array([first[seed] - second[seed] for seed in first if seed in second])
    if len(gaps) < 2 or not gaps.any():
        return 1.0
    error = gaps.std(ddof=1) / math.sqrt(len(gaps))
    return float(2 * stdtr(len(gaps) - 1, -abs(gaps.mean()) / error)) if error else 0.0


def significant_pairs(regrets: dict[int, dict[int, int]]) -> set[tuple[int, int]]:
    """The pairs of keys that differ, with Holm's correction for testing them all."""
    tests = sorted(
        (_paired_p(regrets[a], regrets[b]), a, b) for a, b in itertools.combinations(regrets, 2)
    )
    found: set[tuple[int, int]] = set()
    for place, (p, a, b) in enumerate(tests):
        if p > LEVEL / (len(tests) - place):
            break
        found |= {(a, b), (b, a)}
    return found


def is_of_policy(axis: str) -> bool:
    """Cells that differ only along such axes meet the same channels, and are ranked together."""
    return axis.partition(".")[0] == "policy"


def _instance(cell: Cell) -> object:
    varied = [value for axis, value in cell.varied.items() if not is_of_policy(axis)]
    return cell.scenario.model_copy(update={"policy": (), "policy_in_full": ()}), repr(varied)


def summarise_sweep(store: SweepStore) -> dict[str, Any]:
    """Cells without a finished run are left out."""
    instances: defaultdict[object, list[int]] = defaultdict(list)
    for index, cell in enumerate(store.cells):
        if store.finished(index):
            instances[_instance(cell)].append(index)
    cells, warnings = [], list[str]()
    for instance, indices in enumerate(instances.values(), 1):
        entries, regrets = {}, {}
        for index in indices:
            entries[index], regrets[index], starving = _summarise_cell(store, index)
            warnings += _policy_warnings(entries[index], store.passed_audit(index))
            if starving:
                warnings.append(_starvation_warning(entries[index], starving))
            if dominant := dominant_runs(regrets[index].values()):
                warnings.append(_dominance_warning(entries[index], dominant))
        first, title = store.cells[indices[0]].scenario, instance_title(entries[indices[0]])
        warnings += [f"{each} ({title})" for each in _delay_warnings(first, [*entries.values()])]
        differing = significant_pairs({i: regrets[i] for i in indices if not entries[i]["caveats"]})
        for index, entry in entries.items():
            worse = [i for i in indices if entries[i]["regret"]["mean"] > entry["regret"]["mean"]]
            beaten = [entries[i]["policy"] for i in worse if (index, i) in differing]
            cells.append(entry | {"instance": instance, "significantly_better_than": beaten})
    stored, planned = store.progress()
    return {
        "format": SWEEP_FORMAT,
        "complete": stored == planned,
        "versions": store.meta["versions"],
        "cells": cells,
        "warnings": [*dict.fromkeys(warnings), *_few_runs_warnings(cells)],
    }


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


def with_interval(figures: dict[str, Any] | None, digits: int = 0) -> str:
    if figures is None:
        return number(None)
    ends = " to ".join(number(end, digits) for end in figures["interval"] or ())
    return number(figures["mean"], digits) + (f" ({ends})" if ends else "")


def in_percent(figures: Any) -> Any:
    if isinstance(figures, dict):
        return {key: in_percent(value) for key, value in figures.items()}
    return (
        list(map(in_percent, figures)) if isinstance(figures, list) else figures and 100 * figures
    )


def ranking_table(cells: list[dict[str, Any]]) -> list[list[str]]:
    """For the cells of one instance, which have one oracle."""
    oracle = cells[0]["oracle"]
    regret = "regret" if oracle == ROUND_ROBIN else f"regret against {oracle}"
    missed = ["missed, %"] if cells[0]["slot_ms"] else []
    titles = [regret, "median", "total age", "collisions", *missed]
    rows = [["policy", "runs", *titles, "significantly better than"]]
    for cell in sorted(cells, key=lambda cell: (bool(cell["caveats"]), cell["regret"]["mean"])):
        shown = ("regret", 0), ("total_aoi", 3), ("collisions", 0)
        figures = [with_interval(cell[key], digits) for key, digits in shown]
        figures.insert(1, number(cell["regret"]["median"]))
        if missed:
            figures.append(with_interval(in_percent(cell["miss_rate"]), 2))
        beaten = ", ".join(cell["significantly_better_than"]) or "none"
        beaten = "not ranked: see the warning" if cell["caveats"] else beaten
        rows.append([cell["policy"], str(cell["runs"]), *figures, beaten])
    return rows


RANKING_METHOD = (
    "In brackets: a 95% interval for the mean, which allows for skew. The median is of regret. "
    "Significance: paired t-tests on regret at 5%, Holm-corrected within each instance."
)


def describe_sweep(summary: dict[str, Any]) -> str:
    lines = []
    for cells in by_instance(summary):
        lines += [
            instance_title(cells[0]),
            *(f"  {row}" for row in aligned(ranking_table(cells))),
            "",
        ]
    warnings = [f"warning: {warning}" for warning in summary["warnings"]]
    return "\n".join([*lines, RANKING_METHOD, *warnings])
