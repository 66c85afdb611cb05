"""Aggregates a sweep's runs into sweep.json: each cell's statistics, and the warnings."""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import numpy as np

from monitor.metrics.per_source import swept_metrics
from monitor.storage.sweep_store import SWEEP_FORMAT, Cell, SweepStore
from monitor.summaries.run_text import channel_model, estimated, medium_text, number
from monitor.summaries.run_warnings import (
    BEYOND_ANY_DELAY,
    CAVEATS,
    MEDIUM_MAY_STARVE,
    NOTHING_TO_PLAY,
    TOO_SLOW_FOR_ANY_DELAY,
    is_shut_out,
    starved_sources,
)
from monitor.summaries.statistics import FEW_RUNS, Means, Sample, dominant_runs, significant_pairs
from monitor.summaries.sweep_text import instance_title, is_of_policy, ranked_by
from shared.config.scenario import Scenario
from shared.limits import MAX_FEEDBACK_DELAY
from shared.model.closed_forms import EXACT_ROTATION_SOURCES
from shared.model.oracles import ORACLES, oracles_of
from shared.model.world import World

_SAMPLED = "collisions", "total_aoi", "oracle_total_aoi", "fairness", "miss_rate"
_OF_CURVE = "mean", "sd", "ci95", "median", "low", "high"


def _ranges(world: World, curve_slots: list[int]) -> dict[str, tuple[Any, Any]]:
    """The least and the most that each metric can be. In slot t, an age is between 1 and t."""
    scenario, weight = world.scenario, math.fsum(world.weights)
    slots = np.array(curve_slots, float)
    regret = weight * slots * (slots - 1) / 2
    final = weight * scenario.slots * (scenario.slots - 1) / 2
    return {
        "collisions": (0, scenario.slots * min(scenario.sources // 2, scenario.channels)),
        "total_aoi": (ages := (weight, weight * (scenario.slots + 1) / 2)),
        "oracle_total_aoi": ages,
        "fairness": (1 / scenario.sources, 1),
        "miss_rate": (0, 1),
        "curve": (-regret, regret),
        **dict.fromkeys(ORACLES, (-final, final)),
    }


def miss_rate(run: dict[str, Any]) -> float:
    """The share of all sources' slots that were missed, and not idle."""
    return float(sum(run["missed"]) - sum(run["idle"])) / (len(run["missed"]) * int(run["slots"]))


def _has_starved(run: dict[str, Any], longest_wait: int) -> bool:
    streaks = run.get("longest_miss")  # only a run with slot_ms can miss
    return any(
        not streaks or is_shut_out(run["max_aoi"][m - 1], streaks[m - 1])
        for m in starved_sources(run, longest_wait)
    )


def _summarise_cell(
    store: SweepStore, index: int
) -> tuple[dict[str, Any], dict[int, int], list[int]]:
    """The cell's entry, what it is ranked by for each seed, and the seeds that starved a source."""
    cell = store.cells[index]
    scenario = cell.scenario
    world = World(scenario)
    oracle, longest_wait = next(iter(oracles_of(world)), None), world.longest_wait
    samples = {key: Sample() for key in (*_SAMPLED, *ORACLES, "curve")}
    means: defaultdict[str, Means] = defaultdict(Means)
    averaged = [*(metric.key for metric in swept_metrics()), "pulls"]
    scores, slots, starving, delays = {}, [], [], []
    compiled, caveats = set(), set()
    for run in store.runs(index):
        compiled.add(run.get("compiled"))  # an older sweep does not say
        caveats.update(run.get("caveats", ()))
        scores[run["seed"]], slots = run[ranked_by(run)], run["curve"]["slot"]
        if _has_starved(run, longest_wait):
            starving.append(run["seed"])
        delays.append(run.get("delay_needed") or 0)
        values = run | run["regret_against"] | run["wasted"]
        values |= {"miss_rate": miss_rate(run), "curve": run["curve"]["regret"]}
        for key, sample in samples.items():
            if values[key] is not None:  # else it has no meaning in this world
                sample.add(values[key])
        for key in (*averaged, *run["wasted"]):
            if key in values:  # else it needs slot_ms, or the sweep is older than the metric
                means[key].add(values[key])
    ranges = _ranges(world, slots)
    statistics = {key: sample.statistics(*ranges[key]) for key, sample in samples.items()}
    if curve := statistics["curve"]:
        curve["low"], curve["high"] = curve["interval"] or (None, None)
    entry = {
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
        "runs": len(scores),
        "shuffle": cell.is_shuffled,
        "compiled": None if None in compiled else any(compiled),
        "audited": store.passed_audit(index) is not None,
        "caveats": sorted(caveats),
        "oracle": oracle,
        "age_limit": scenario.age_limit,
        "regret": statistics[oracle] if oracle else None,
        "regret_is_estimate": world.regret_is_estimate,
        "regret_against": {name: statistics[name] for name in ORACLES},
        **{key: statistics[key] for key in _SAMPLED},
        **{key: means[key].mean for key in averaged},
        "wasted": {key: means[key].mean for key in ("lost_collisions", "outside_best", "missed")},
        "curve": curve and {"slot": slots, **{key: curve[key] for key in _OF_CURVE}},
    }
    return entry, scores, starving


def _cell_warnings(
    cell: dict[str, Any], passed_audit: bool | None, scores: dict[int, int], starving: list[int]
) -> Iterator[str]:
    policy, runs, title = cell["policy"], cell["runs"], instance_title(cell)
    if passed_audit is False:
        yield (
            f"{policy} failed the audit: its compiled code differed from Python, so these "
            f"runs were played in Python ({title})"
        )
    yield from (f"{policy} is not ranked: it {CAVEATS[each]}" for each in cell["caveats"])
    if starving:
        yield (
            f"{policy} starved a source in {len(starving):,} of {runs:,} runs, first with "
            f"seed {starving[0]} ({title}); such runs can outweigh the rest in a mean"
        ) + (MEDIUM_MAY_STARVE if cell["medium"] else "")
    if dominant := dominant_runs(scores.values()):
        mean, median = (number(cell[ranked_by(cell)][key]) for key in ("mean", "median"))
        score = estimated("regret", cell) if cell["oracle"] else "total age"
        yield (
            f"most of {policy}'s mean {score} comes from {dominant:,} of {runs:,} runs "
            f"({title}); the mean is {mean} and the median {median}, so quote both"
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
        yield f"answers came late: feedback_delay = {delay} is the smallest that suits every run"


def _few_runs_warnings(cells: list[dict[str, Any]]) -> list[str]:
    """A small sample that lacks the rare runs looks well-behaved, so only its size can warn."""
    few = sum(1 < cell["runs"] < FEW_RUNS for cell in cells)
    warning = (
        f"{few:,} of {len(cells):,} rows have under {FEW_RUNS} runs. A rare bad run may then "
        "be missing, which makes the 95% interval too narrow; raise --runs"
    )
    return [warning] if few else []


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
        entries, ranked = {}, {}
        for index in indices:
            entry, by_seed, starving = _summarise_cell(store, index)
            warnings += _cell_warnings(entry, store.passed_audit(index), by_seed, starving)
            if entry["medium"] and next(store.runs(index)).get("medium_unseeded"):
                warnings.append(  # only a cell's first run is checked
                    f"the medium {medium_text(entry)} played one seed in two ways, so these "
                    "results cannot be repeated; draw from self.rng alone"
                )
            entries[index] = entry
            if not entry["caveats"]:
                ranked[index] = by_seed
        scenario, title = store.cells[indices[0]].scenario, instance_title(entries[indices[0]])
        warnings += [f"{each} ({title})" for each in _delay_warnings(scenario, [*entries.values()])]
        differing = significant_pairs(ranked)
        for index, entry in entries.items():
            score = ranked_by(entry)
            beaten = [
                other["policy"]
                for rival, other in entries.items()
                if (index, rival) in differing and other[score]["mean"] > entry[score]["mean"]
            ]
            cells.append(entry | {"instance": instance, "significantly_better_than": beaten})
    stored, planned = store.progress()
    return {
        "format": SWEEP_FORMAT,
        "complete": stored == planned,
        "versions": store.meta["versions"],
        "cells": cells,
        "warnings": [*dict.fromkeys(warnings), *_few_runs_warnings(cells)],
    }
