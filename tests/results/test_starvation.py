import contextlib

import pytest

from aoi_testbed.sweeps.workers import play
from monitor import load_sweep
from monitor.storage.sweep_store import Cell, SweepStore
from monitor.summaries.sweep_text import describe_sweep
from shared.config.scenario import build_scenario


def swept(folder, without=(), **settings):
    cell = Cell(
        build_scenario({"slots": 3000} | settings), 2 if "slot_ms" in settings else 5, False
    )
    runs = {run: play(cell, run) for run in range(cell.runs)}
    with contextlib.closing(SweepStore(folder, [cell])) as store:
        store.add(0, {i: {k: run[k] for k in run if k not in without} for i, run in runs.items()})
    return describe_sweep(load_sweep(folder).summary)


def test_a_run_names_its_starved_sources(new_world):
    summary = new_world(policy="dlf", collision="all-lose", slots=600).finish()
    named = [int(warning.split()[1]) for warning in summary["warnings"] if "starved" in warning]
    assert named and named == [m for m, age in enumerate(summary["mean_aoi"], 1) if age > 50]
    assert summary["starved"] == named


@pytest.mark.parametrize("policy", ["dlf", "dlh-aa"])
@pytest.mark.parametrize("without", [(), ("max_aoi", "oracle_max_aoi")], ids=["new", "format 1"])
@pytest.mark.slow
def test_a_sweep_warns_of_a_lock_up(scratch, policy, without):
    text = swept(scratch(), without, policy=policy, collision="all-lose")
    assert f"{policy} starved" in text


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"collision": "all-lose", "slots": 50},
        {"collision": "all-lose", "policy": "random"},
        {"mu": [0.004, 0.003, 0.002]},
        {"mu": [0, 0, 0]},
        {"mu": [0.9, 0.01, 0]},
        {"mu": [1] + [0] * 39, "sources": 1, "policy": "random"},
        {"mu": [0.9] * 3, "mu_changes": [{"slot": 2500, "mu": [0] * 3}]},
    ],
    ids=str,
)
@pytest.mark.slow
def test_weak_channels_outages_and_short_runs_are_not_starvation(scratch, settings):
    assert "starved" not in swept(scratch(), **{"policy": "dlf"} | settings)


@pytest.mark.parametrize(
    "cause",
    [
        {"impairments": [{"delay_ms": 20}]},
        {"faults": [{"slot": 20, "source": 2, "action": "kill"}]},
    ],
    ids=["late", "killed"],
)
@pytest.mark.slow
def test_a_source_that_misses_its_slots_is_not_starved(scratch, cause):
    assert "starved" not in swept(scratch(), slots=400, slot_ms=10, virtual_time=True, **cause)


@pytest.mark.slow
def test_a_lock_up_is_still_found_in_real_time(scratch):
    timed = {"slots": 600, "slot_ms": 10, "virtual_time": True}
    assert "starved" in swept(scratch(), policy="dlf", collision="all-lose", **timed)
