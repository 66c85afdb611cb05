"""The capture rule, against the closed form Π 1/(1 + θPⱼ/Pᵢ)."""

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import Simulation, simulate
from aoi_testbed.sweeps.sources import PythonSources
from shared.config.scenario import build_scenario
from support.pins import compiles

CAPTURE = {"collision": "capture", "mu": [1.0], "policy": "aloha(p=1)", "slots": 1_000_000}


def shares(**settings):
    metrics = simulate(build_scenario(CAPTURE | settings))
    return metrics.ages.deliveries / metrics.slots


@compiles
def test_a_near_and_a_far_source():
    assert shares(power_db=[10, 0]) == pytest.approx([0.8337, 0.0477], abs=0.0012)


@compiles
@pytest.mark.parametrize("capture_db", [0, 6])
def test_three_rivals_and_a_channel_that_may_fail(capture_db):
    power_db = np.array([4, -3, 0])
    powers, ratio = 10 ** (power_db / 10), 10 ** (capture_db / 10)
    expected = [0.5 / np.prod(1 + ratio * np.delete(powers, m) / powers[m]) for m in range(3)]
    found = shares(power_db=power_db.tolist(), capture_db=capture_db, mu=[0.5])
    assert found == pytest.approx(expected, abs=0.0015)


@compiles
def test_ten_equal_sources_with_aloha():
    found = simulate(build_scenario(CAPTURE | {"sources": 10, "policy": "aloha(p=0.2)"}))
    assert np.mean(found.as_dict()["mean_aoi"]) == pytest.approx(18.11, abs=0.12)


@compiles
def test_one_trace_compiled_in_python_and_live(new_world):
    settings = {"power_db": [6, 0, -2, 0], "mu": [0.9, 0.6], "policy": "aloha", "slots": 300}
    world = new_world(**CAPTURE | settings)
    scenario = world.scenario
    swept = simulate(scenario), Simulation(scenario, PythonSources(scenario)).finish()
    assert {each.as_dict()["trace_sha256"] for each in swept} == {world.finish()["trace_sha256"]}
