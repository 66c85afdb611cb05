"""The live cores and the compiled sweep are one system."""

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor import load_run
from shared.config.policy_spec import POLICY_NAMES
from support.basics import ROOT
from support.processes import clean_trace

CASES = {
    **{name: {"policy": name, "slots": 600} for name in POLICY_NAMES},
    "mixed": {"policy": "seats,dl-ts,mctopm"},
    "custom": {"policy": f"dlf,{ROOT}/examples/my_policy.py:EpsilonGreedy,seats"},
    "all-lose": {"collision": "all-lose", "policy": "seats"},
    "bursts": {"bursts": {"to_bad": 0.1, "to_good": 0.3, "bad_factor": 0.2}},
    "changes": {"mu_changes": [{"slot": 100, "mu": [0.1, 0.2, 0.3, 0.9, 1]}]},
    "real time": {"slot_ms": 10},
}


@pytest.mark.slow
@pytest.mark.parametrize("settings", CASES.values(), ids=CASES)
def test_live_cores_and_sweeps_give_the_same_metrics(new_world, settings):
    world = new_world(**{"slots": 200} | settings)
    summary, swept = world.finish(), simulate(world.scenario).as_dict()
    assert summary["complete"] and not summary["warnings"]
    assert {key: summary[key] for key in swept} == swept
    assert load_run(world.folder).summary == summary


@pytest.mark.slow
def test_another_seed_gives_another_trace():
    assert clean_trace(slots=200, seed=1) != clean_trace(slots=200, seed=2)


def test_all_policies_face_the_same_channels(new_world):
    worlds = [new_world(slots=100, policy=policy) for policy in ("dlf", "random")]
    first, second = ((world.finish(), load_run(world.folder).arrays())[1] for world in worlds)
    assert (first["states"] == second["states"]).all()
    assert (first["channel"] != second["channel"]).any()


@pytest.mark.slow
@pytest.mark.parametrize("policy", POLICY_NAMES)
@pytest.mark.parametrize(
    ("sources", "mu"), [(1, [0.4]), (1, [0.2, 0.9]), (3, [0.6, 0.6, 0.6]), (2, [0, 1, 0.5, 1])]
)
def test_edge_instances_obey_the_model(new_world, policy, sources, mu):
    world = new_world(sources=sources, mu=mu, policy=policy, slots=30)
    assert world.finish()["trace_sha256"] == simulate(world.scenario).as_dict()["trace_sha256"]
    run = load_run(world.folder).arrays()
    state = np.take_along_axis(run["states"], run["channel"] - 1, axis=1)
    assert (run["success"] == (run["acquired"] & state)).all()
    assert (run["aoi"][1:] == np.where(run["success"], 1, run["aoi"] + 1)[:-1]).all()
    for channels, acquired in zip(run["channel"], run["acquired"], strict=True):
        assert sorted(channels[acquired]) == sorted(set(channels) - {0})


def test_dead_and_perfect_channels(new_world):
    dead = new_world(sources=2, mu=[0, 0], slots=9).finish()
    assert dead["mean_aoi"] == [5, 5] and dead["regret"] == 0
    perfect = new_world(sources=1, mu=[1], slots=9).finish()
    assert perfect["mean_aoi"] == [1] and perfect["regret"] == 0
