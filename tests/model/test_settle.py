"""A few runs of each kind. benchmarks/worlds.py holds it to its targets over a hundred."""

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor.summaries.run_warnings import starved_sources
from shared.config.scenario import build_scenario
from source_agent.policy_lookup import make_policy
from support.pins import compiles

ALL_LOSE = {"collision": "all-lose"}
UNSEEN = {"hide": "number,clock,collisions"}


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({}, 1.04),
        (ALL_LOSE | UNSEEN, 1.05),
        ({"feedback_delay": 5}, 1.04),
        ({"source_mu": [[0.9, 0.85, 0.8], [0.3, 0.02, 0.02], [0.9, 0.9, 0.1]]}, 1.05),
        ({"sources": 6} | ALL_LOSE, 1.4),
        ({"sources": 6} | ALL_LOSE | UNSEEN, 1.6),
        ({"sources": 20}, 1.33),
        ({"sources": 16, "mu": [0.9, 0.9, 0.9, 0]}, 1.8),
        ({"sources": 50, "mu": [1]}, 1.08),
        ({"sources": 50, "mu": [1]} | ALL_LOSE, 1.3),
        ({"sources": 50, "mu": [1]} | ALL_LOSE | UNSEEN, 1.3),
    ],
    ids=str,
)
@compiles
def test_it_comes_near_max_weight_and_starves_nobody(settings, most):
    ratios = []
    for seed in range(1, 6):
        scenario = build_scenario(
            {"policy": "settle", "hide": "number,clock", "seed": seed} | settings
        )
        figures = simulate(scenario).as_dict()
        assert not starved_sources(figures | {"mu": scenario.mu})
        total = figures["total_aoi"] * scenario.slots
        ratios.append(total / (total - figures["regret_against"]["max-weight"]))
    assert np.mean(ratios) < most


@pytest.mark.parametrize("sources", [3, 12])
def test_it_never_uses_its_number(sources):
    def choices(number):
        policy, made = make_policy("settle", number, sources, 4, seed=5), []
        for slot in range(1, 300):
            made.append(channel := policy.choose(slot, 1 + slot % 4))
            if channel:
                policy.observe(slot, channel, slot % 5 > 1, slot % 5 > 2)
        return made

    assert choices(1) == choices(3)
    assert len(set(choices(1))) > 2
