"""A released scenario and seed keep their trace, ages and figures, in every way of running.

The commits named in pinned/ computed the pins. They must never be regenerated. In ages.json, a
world has brief pins for each policy, and for one or two policies a whole summary and a hash of each
column. Left out is what no seed fixes: the wall clock, and the names of unnumbered sources.

Each whole summary is checked in a run and in a sweep. Each brief pin is checked in a run if it has
`slot_ms`, and otherwise both compiled and in the environment, which are far quicker.
"""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

from aoi_testbed.inputs.settings import resolve_scenario
from aoi_testbed.sweeps.engine import Simulation, simulate
from aoi_testbed.sweeps.sources import CompiledSources
from support import pins
from support.pins import compiles

FOLDER = Path(__file__).with_name("pinned")
PINNED = json.loads((FOLDER / "traces.json").read_text())
WORLDS = json.loads((FOLDER / "ages.json").read_text())["worlds"]
LOCK_STEP = [name for name, world in WORLDS.items() if "slot_ms" not in world["settings"]]

# What a sweep's cell and an episode share with a run's summary.
FIGURES = {
    *("trace_sha256", "oracle", "regret", "regret_against", "collisions", "fairness", "wasted"),
    *("total_aoi", "oracle_total_aoi", "mean_aoi", "peak_aoi", "p99_aoi", "max_aoi"),
    *("attempts_per_delivery", "pulls"),
}
OF_A_SWEEP = FIGURES | {"violation", "mean_aoi_ms", "peak_aoi_ms", "p99_aoi_ms", "max_aoi_ms"}
OF_AN_EPISODE = FIGURES | {"told", "missed", "idle", "oracle_mean_aoi", "oracle_max_aoi"}


def brief_pins(world, policy):
    """Without `told`, which only the environment has."""
    return {key: value for key, value in world["policies"][policy].items() if key != "told"}


def pinned(world, keys, policies):
    """By policy. A sweep has one None for a figure that a run gives as None for any source."""
    return {
        policy: {
            key: value
            for key, value in (
                world["policies"][policy] | world["summaries"].get(policy, {})
            ).items()
            if key in keys and not (isinstance(value, list) and None in value)
        }
        for policy in policies
    }


@pytest.mark.parametrize("name", WORLDS)
@pytest.mark.slow
def test_a_run_keeps_every_age_and_figure(name, scratch):
    world = WORLDS[name]
    for policy in world["summaries" if name in LOCK_STEP else "policies"]:
        run = pins.in_process(world["settings"], policy, scratch())
        then = brief_pins(world, policy)
        now = run.summary | {"ages": pins.digest(run.arrays()["aoi"].ravel().tolist())}
        if policy in world["summaries"]:
            then |= world["summaries"][policy]
            now["columns"] = pins.column_digests(run.frame())
        pins.assert_kept({policy: then}, {policy: now})


@pytest.mark.parametrize("name", WORLDS)
@compiles
def test_a_sweep_has_the_figures_of_the_run(name, scratch):
    world = WORLDS[name]
    now = pins.in_sweep(world["settings"], list(world["summaries"]), scratch())
    pins.assert_kept(pinned(world, OF_A_SWEEP, world["summaries"]), now)


@compiles
@pytest.mark.parametrize("name", LOCK_STEP)
def test_compiled_policies_keep_every_age(name):
    world = WORLDS[name]
    for policy in world["policies"]:
        scenario = resolve_scenario(world["settings"] | {"policy": policy.split("+")})
        simulation = Simulation(scenario, CompiledSources(scenario))
        with mock.patch.object(simulation.metrics, "add", wraps=simulation.metrics.add) as add:
            figures = simulation.finish().as_dict()
        ages = np.vstack([call.args[0].aoi for call in add.call_args_list])
        now = figures | {"ages": pins.digest(ages.ravel().tolist())}
        pins.assert_kept({policy: brief_pins(world, policy)}, {policy: now})


@pytest.mark.parametrize("name", LOCK_STEP)
@pytest.mark.slow
def test_the_environment_has_the_figures_of_the_run_and_tells_the_same_ages(name):
    world = WORLDS[name]
    now = {policy: pins.in_environment(world["settings"], policy) for policy in world["policies"]}
    pins.assert_kept(pinned(world, OF_AN_EPISODE, world["policies"]), now)


@pytest.mark.parametrize("case", PINNED["traces"])
@compiles
def test_a_released_scenario_keeps_its_trace_and_its_regrets(case, monkeypatch):
    monkeypatch.chdir(FOLDER)
    model, collision, policy = case.split()
    settings = {"slots": PINNED["slots"], "collision": collision, "policy": policy}
    figures = simulate(resolve_scenario(PINNED["models"][model] | settings)).as_dict()
    oracles = ("round-robin", "best-rotation", "oldest-first")
    regrets = [figures["regret_against"][name] for name in oracles]
    assert [figures["trace_sha256"], *regrets] == PINNED["traces"][case]
