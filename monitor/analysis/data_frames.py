"""Stored results as data frames: a row per slot and source of a run, or per run of a sweep."""

import contextlib
import functools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from monitor.metrics.per_source import swept_metrics
from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.timing import AgeInTime
from monitor.storage.run_store import RunStore
from monitor.storage.sweep_store import Cell, SweepStore
from monitor.summaries.sweep_summary import miss_rate
from monitor.summaries.sweep_text import value_text
from shared.config.scenario import Rows
from shared.kernel import Ints
from shared.model.oracles import ORACLES, Oracle, oracles_of
from shared.model.world import World
from shared.system.packages import needing

with needing("a table"):
    import pandas as pd

_WHOLE = (
    *("slot", "source", "channel", "acquired", "success", "aoi"),
    *("oracle_channel", "oracle_success", "oracle_aoi", "best_rotation_aoi", "oldest_first_aoi"),
    "late",
)
_MILLISECONDS = ("aoi_ms", "response_ms", "decision_ms", "opened_ms", "closed_ms", "lateness_ms")
_RUN_COLUMNS = (
    dict.fromkeys(_WHOLE, "Int64")
    | dict.fromkeys(_MILLISECONDS, "float64")
    | {"name": "string", "reading": "object"}
    | dict.fromkeys(("idle", "round_robin_aoi", "max_weight_aoi", "regret_is_estimate"), "Int64")
)


def _snake(name: str) -> str:
    return name.replace("-", "_")


def _milliseconds(microseconds: Ints) -> Any:
    return np.where(microseconds < 0, np.nan, microseconds / 1000)


def _channels(channel: Ints) -> Any:
    return np.where(channel > 0, channel, np.nan)


def _oracle_columns(oracles: dict[str, Oracle], block: SlotBlock) -> dict[str, Any]:
    """The first oracle is the one that the run's regret is against."""
    played = {name: oracle.play(block.first_slot, block.states) for name, oracle in oracles.items()}
    own = next(iter(played.values()))
    return {f"{_snake(name)}_aoi": each.aoi for name, each in played.items()} | {
        "oracle_channel": _channels(own.channel),
        "oracle_success": own.success,
        "oracle_aoi": own.aoi,
    }


def _block_columns(block: SlotBlock, names: list[str | None], age_us: Ints) -> dict[str, Any]:
    """Arrays that broadcast to slots × sources."""
    times = block.times
    assert times
    readings = np.full(block.channel.shape, None, dtype=object)
    for slot, source, value in block.readings:
        readings[slot - block.first_slot, source - 1] = value
    return {
        "slot": block.slots[:, None],
        "source": np.arange(1, len(names) + 1),
        "channel": _channels(block.channel),
        "acquired": block.acquired,
        "success": block.success,
        "aoi": block.aoi,
        "late": times.late,
        "aoi_ms": _milliseconds(age_us),
        "response_ms": _milliseconds(times.response),
        "decision_ms": _milliseconds(times.decision),
        "opened_ms": _milliseconds(times.opened[:, None]),
        "closed_ms": _milliseconds(times.closed[:, None]),
        "lateness_ms": _milliseconds(times.lateness[:, None]),
        "name": np.array(names, dtype=object),
        "reading": readings,
    }


def _frame(columns: dict[str, Any], shape: tuple[int, ...]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            name: pd.Series(np.broadcast_to(columns.get(name, np.nan), shape).ravel(), dtype=kind)
            for name, kind in _RUN_COLUMNS.items()
        }
    )


def run_frames(folder: Path) -> Iterator[pd.DataFrame]:
    """The run in pieces, at least one. After a gap, or without a μ, no oracle has values."""
    with contextlib.closing(RunStore(folder)) as store:
        scenario = store.scenario
        named = {event.source: event.name for event in store.events()}
        names = [named.get(source) for source in range(1, scenario.sources + 1)]
        world = World(scenario)
        oracles = {name: Oracle(name, world) for name in oracles_of(world)}
        age_clock, next_slot = AgeInTime(scenario), 1
        for block in store.blocks():
            columns = _block_columns(block, names, age_clock.microseconds(block))
            columns["idle"] = block.idle(world)
            columns["regret_is_estimate"] = int(world.regret_is_estimate)
            if oracles and block.first_slot == next_slot:
                next_slot += len(block)
                columns |= _oracle_columns(oracles, block)
            yield _frame(columns, block.channel.shape)
        if not store.last_slot:
            yield _frame({}, (0,))


def _axis_columns(cells: list[Cell]) -> list[dict[str, Any]]:
    """For each cell, its value of every axis. A column has one type: numbers, or else text."""
    values = [(axis, value) for cell in cells for axis, value in cell.varied.items()]
    texts = {axis for axis, value in values if type(value) not in (int, float)}
    return [
        {axis: value_text(value) if axis in texts else value for axis, value in cell.varied.items()}
        for cell in cells
    ]


def _rows_text(rows: Rows, order: tuple[int, ...]) -> str:
    return ";".join(" ".join(str(row[n]) for n in order) for row in rows)


def _sweep_rows(store: SweepStore, index: int) -> Iterator[dict[str, Any]]:
    """Lists are written as their flags take them."""
    cell = store.cells[index]
    scenario = cell.scenario
    source_mu = functools.cache(functools.partial(_rows_text, scenario.source_mu))
    weights = " ".join(map(str, scenario.weights))
    metrics, is_estimate = swept_metrics(), World(scenario).regret_is_estimate
    for run in store.runs(index):
        regrets = {f"regret_{_snake(name)}": run["regret_against"][name] for name in ORACLES}
        of_sources = {metric.key: metric.combined(run.get(metric.key)) for metric in metrics}
        row = {
            "cell": index + 1,
            "policy": cell.label,
            "sources": scenario.sources,
            "channels": scenario.channels,
            "mu": " ".join(map(str, run["mu"])),
            "collision": "" if scenario.medium else scenario.collision,
            "bursts": int(bool(scenario.bursts)),
            "mu_change_count": len(scenario.mu_changes),
            "slots": run["slots"],
            "seed": run["seed"],
            "regret": run["regret"],
            **{key: regrets.pop(key) for key in ("regret_best_rotation", "regret_oldest_first")},
            "collisions": run["collisions"],
            "mean_aoi": of_sources.pop("mean_aoi"),
            "fairness": run["fairness"],
            **run["wasted"],
            "trace_sha256": run["trace_sha256"],
            "varied": json.dumps(cell.varied),
            "source_mu": source_mu(tuple(cell.channel_order(run["seed"]))),
            "weights": weights,
            "hide": " ".join(scenario.hide),
            "feedback_delay": scenario.feedback_delay,
            **{key: run[key] for key in ("oracle", "total_aoi", "oracle_total_aoi")},
            **regrets,
            "idle": sum(run["idle"]),
            "miss_rate": miss_rate(run),
            "slot_ms": scenario.slot_ms,
            "virtual_time": int(scenario.virtual_time),
            "age_limit": scenario.age_limit,
            **of_sources,
            "caveats": " ".join(run.get("caveats", ())),
            "medium": scenario.medium or "",
            "regret_is_estimate": int(is_estimate),
        }
        yield {key: np.nan if value is None else value for key, value in row.items()}


def sweep_frame(folder: Path) -> pd.DataFrame:
    with contextlib.closing(SweepStore(folder)) as store:
        rows = [
            row | {axis: value for axis, value in axes.items() if axis not in row}
            for index, axes in enumerate(_axis_columns(store.cells))
            for row in _sweep_rows(store, index)
        ]
    return pd.DataFrame(rows)
