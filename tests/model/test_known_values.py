"""Values from closed forms, the literature and independent simulations. None is from our code."""

import math

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import rel_entr

from aoi_testbed.sweeps.engine import simulate
from monitor import kadota_lower_bound
from shared.config.scenario import build_scenario
from source_agent.policies.baselines import kl_upper_bound
from support.pins import compiles

UNEQUAL = {"source_mu": [[0.25], [0.5], [0.75], [1]], "weights": [4, 3, 2, 1]}


def figures(**settings):
    return simulate(build_scenario(settings)).as_dict()


def mean_age(policy, sources, slots, mu=(1,), collision="all-lose"):
    found = figures(policy=policy, sources=sources, slots=slots, mu=mu, collision=collision)
    return found["total_aoi"] / sources


@pytest.mark.parametrize("policy", ["aloha", "aloha(p=0.1)"])
@compiles
def test_aloha_on_one_perfect_channel(policy):
    assert mean_age(policy, 10, 200_000) == pytest.approx(25.81, rel=0.015)


@compiles
def test_threshold_aloha_with_a_hundred_sources():
    age = mean_age("threshold-aloha(p=0.035,threshold=200)", 100, 100_000)
    assert age == pytest.approx(149, rel=0.02)


@compiles
def test_the_asymptotic_optimum_of_threshold_aloha_collapses():
    assert mean_age("threshold-aloha(p=0.0469,threshold=220)", 100, 30_000) > 700


@pytest.mark.parametrize("collision", ["all-lose", "random-winner"])
@pytest.mark.parametrize(
    ("sources", "channels"), [(1, 1), (2, 1), (3, 1), (3, 2), (3, 5), (17, 16), (60, 1), (1024, 32)]
)
@compiles
def test_the_defaults_of_aloha_do_not_collapse(sources, channels, collision):
    turn = max(sources / channels, 1)
    plain, waiting = (
        mean_age(policy, sources, max(int(40 * turn), 40_000 // sources), [1] * channels, collision)
        for policy in ("aloha", "threshold-aloha")
    )
    assert plain < 1.05 * math.e * turn  # 1 / (p(1 − p/N)^(M−1)) is below e·M/N
    assert waiting < 1.8 * turn + 1


@pytest.mark.parametrize("sources", [2, 10, 51])
@compiles
def test_taking_turns_on_one_perfect_channel(sources):
    found = figures(policy="dlf", sources=sources, mu=[1], slots=10_000)
    assert found["collisions"] == 0
    for key in ("total_aoi", "oracle_total_aoi"):
        assert found[key] / sources == pytest.approx((sources + 1) / 2, rel=0.002)


@compiles
def test_max_weight_on_unequal_links_and_kadotas_bound():
    found = figures(policy="aloha", slots=300_000, **UNEQUAL)
    assert found["oracle"] == "max-weight"
    # The Markov chain of the ages, cut off at 50, gives 54.82. A run this long varies by 0.17.
    assert found["oracle_total_aoi"] == pytest.approx(54.7, rel=0.01)
    assert kadota_lower_bound(**UNEQUAL) == pytest.approx(46.25, abs=0.005)
    assert kadota_lower_bound([0.25, 0.5, 0.75, 1], [4, 3, 2, 1]) == pytest.approx(46.25, abs=0.005)


@pytest.mark.parametrize(
    ("source_mu", "bound"),
    [
        ([1] * 10, 55),  # taking turns reaches it
        ([[1, 1]] * 6, 12),  # and so here, where each has the ages 1, 2, 3
        ([[1, 1, 1]] * 2, 2),  # a spare channel is no help
        ([[0.8, 0.4]] * 3, (9 / 1.2 + 3) / 2),  # 1.2 successes a slot are shared by three
        ([0.5, 0], math.inf),
    ],
)
def test_the_bound_by_hand(source_mu, bound):
    assert kadota_lower_bound(source_mu) == pytest.approx(bound)


@pytest.mark.parametrize("shape", [(2, 4), (3, 3), (7, 2)])
@compiles
def test_max_weight_is_above_the_bound_on_several_channels(shape):
    rng = np.random.default_rng(shape)
    world = {
        "source_mu": rng.uniform(0.2, 1, shape).tolist(),
        "weights": rng.uniform(1, 5, shape[0]).tolist(),
    }
    bound = kadota_lower_bound(**world)
    assert bound < figures(policy="aloha", slots=5000, **world)["oracle_total_aoi"] < 2 * bound


@pytest.mark.parametrize(
    ("source_mu", "weights"),
    [([], None), ([[1], [1, 1]], None), ([1.5], None), ([1, 1], [1]), ([1, 1], [1, 0])],
)
def test_the_bound_refuses_what_is_no_world(source_mu, weights):
    with pytest.raises(ValueError, match="must"):
        kadota_lower_bound(source_mu, weights)


@pytest.mark.parametrize(("mean", "bound"), [(0.1, 0.378391), (0.5, 0.787088)])
def test_kl_ucb(mean, bound):
    assert kl_upper_bound(mean, 0.2) == pytest.approx(bound, abs=1e-6)


@pytest.mark.parametrize("mean", [0, 1e-6, 0.03, 0.5, 0.97, 1 - 1e-6, 1])
def test_kl_ucb_at_the_extremes(mean):
    def excess(q, level):
        return rel_entr(mean, q) + rel_entr(1 - mean, 1 - q) - level

    top = 1 - 1e-14
    for level in (0, 1e-8, 1e-3, 0.7, 5, 21):
        bound = brentq(excess, mean, top, (level,)) if excess(top, level) > 0 and mean < 1 else 1
        assert kl_upper_bound(mean, level) == pytest.approx(bound, abs=1e-8)


@pytest.mark.parametrize(("hide", "age", "within"), [([], 4.28, 0.01), (["number"], 12.2, 0.03)])
@compiles
def test_dlf_with_and_without_numbers(hide, age, within):
    world = {"policy": "dlf", "mu": [0.5, 0.9, 0.7, 0.3], "slots": 3000, "hide": hide}
    ages = [figures(seed=seed, **world)["total_aoi"] for seed in range(40)]
    assert np.mean(ages) == pytest.approx(age, rel=within)
