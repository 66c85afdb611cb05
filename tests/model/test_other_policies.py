from collections import Counter

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import Simulation
from aoi_testbed.sweeps.sources import CompiledSources
from aoi_testbed.sweeps.workers import play
from monitor.storage.sweep_store import Cell
from shared.config.scenario import build_scenario
from source_agent.policy_lookup import make_policy
from support.pins import compiles


def trained(name, mu, sources=2, seed=1, tries=2000):
    policy = make_policy(name, 1, sources, len(mu), seed)
    for channel, value in enumerate(mu, 1):
        for index in range(tries):
            policy.observe(1, channel, True, index < value * tries)
    return policy


def test_random_is_uniform():
    policy = make_policy("random", 1, 2, 4, seed=1)
    picks = Counter(policy.choose(t, 1) for t in range(1, 4001))
    assert sorted(picks) == [1, 2, 3, 4]
    assert max(abs(count - 1000) for count in picks.values()) < 110


def test_selfish_counts_lost_collisions_as_failures():
    policy = trained("selfish", [0.9, 0.7], tries=200)
    assert policy.choose(500, 1) == 1
    for _ in range(200):
        policy.observe(500, 1, False, False)
    assert policy.choose(501, 1) == 2


def test_rho_rand_keeps_its_rank_until_it_loses_and_then_draws_among_the_best_m():
    policy, after_losses = trained("rho-rand", [0.2, 0.9, 0.6]), set()
    for t in range(5000, 5080, 2):
        channel = policy.choose(t, 1)
        policy.observe(t, channel, True, True)
        assert policy.choose(t + 1, 1) == channel
        policy.observe(t + 1, channel, False, False)
        after_losses.add(channel)
    assert after_losses == {2, 3}


@pytest.mark.parametrize(("losses", "stays_always"), [(1, True), (2, False)])
def test_a_seated_mctopm_source_sits_out_one_loss(losses, stays_always):
    stayed = []
    for seed in range(20):
        policy = trained("mctopm", [0.2, 0.9, 0.6], seed=seed, tries=200)
        for step, acquired in enumerate([True] * 3 + [False] * losses):
            channel = policy.choose(900 + step, 1)
            policy.observe(900 + step, channel, acquired, acquired)
        assert channel in (2, 3)
        stayed.append(policy.choose(910, 1) == channel)
    assert all(stayed) == stays_always


def test_mctopm_leaves_a_channel_that_drops_out_of_the_best_m():
    policy = trained("mctopm", [0.9, 0.6], sources=1, tries=200)
    assert policy.choose(900, 1) == 1
    for _ in range(400):
        policy.observe(900, 1, True, False)
    assert policy.choose(901, 1) == 2


def test_seats_sweeps_three_times_then_gives_the_weakest_seat_to_a_better_channel():
    fresh = make_policy("seats", 1, 2, 3, seed=1)
    assert [fresh.choose(t, 1) for t in range(1, 10)] == [3, 1, 2] * 3
    policy = trained("seats", [0.9, 0.2, 0.7])
    assert [policy.choose(t, 1) for t in range(101, 105)] == [1, 3, 1, 3]


def test_seats_swaps_two_seats_that_both_lose():
    policy = trained("seats", [0.9, 0.8])
    for t in (101, 102):
        policy.observe(t, policy.choose(t, 1), False, False)
    assert [policy.choose(t, 1) for t in (103, 104)] == [2, 1]


def test_seats_does_not_explore_channels_that_can_only_tie():
    policy = trained("seats", [1.0] * 6, tries=300)
    assert {policy.choose(t, 1) for t in range(101, 600)} == {1, 2}


@pytest.mark.parametrize(
    ("sources", "mu", "share"),
    [
        (2, [0.8, 0.75, 0.7, 0.65], 1 / 4),
        (3, [0.8, 0.75, 0.7, 0.65, 0.6], 1 / 5),
        (4, [1.0] * 9 + [0.7, 0.6], 1 / 10),
    ],
)
@compiles
def test_seats_has_a_fraction_of_the_papers_regret_and_is_fair(sources, mu, share):
    def runs(policy):
        cell = Cell(build_scenario({"sources": sources, "mu": mu, "policy": policy}), 0, True)
        return [play(cell, run) for run in range(40)]

    ours, theirs = runs("seats"), runs("dlh-aa")
    assert sum(run["regret"] for run in ours) < share * sum(run["regret"] for run in theirs)
    ages = np.mean([run["mean_aoi"] for run in ours], axis=0)
    assert ages.max() / ages.min() < 1.03


@pytest.mark.parametrize(("sources", "channels"), [(2, 4), (3, 5), (4, 7)])
@compiles
def test_seats_breaks_out_of_a_lock_where_all_lose(sources, channels):
    mu = [0.8 - 0.05 * n for n in range(channels)]
    settings = {"sources": sources, "mu": mu, "policy": "seats", "collision": "all-lose"}
    cell = Cell(build_scenario(settings | {"slots": 3000}), 0, False)
    # A pair that locks early has a regret of millions.
    assert max(play(cell, run)["regret"] for run in range(40)) < 10_000


def test_threshold_aloha_waits_for_its_age_and_then_sends_on_any_channel():
    policy = make_policy("threshold-aloha(p=0.6,threshold=7)", 1, 50, 3, seed=1)
    assert {policy.choose(t, 6) for t in range(1, 100)} == {None}
    picks = Counter(policy.choose(t, 7) for t in range(1, 5001))
    assert [picks[each] for each in (None, 1, 2, 3)] == pytest.approx([2000, *[1000] * 3], abs=110)


def test_musical_chairs_learns_at_random_then_sits_on_the_first_free_of_the_best_m():
    policy = trained("musical-chairs(t0=100)", [0.2, 0.9, 0.6], tries=50)
    assert {policy.choose(t, 1) for t in range(1, 101)} == {1, 2, 3}
    assert {policy.choose(t, 1) for t in range(101, 150)} == {2, 3}
    policy.observe(150, 3, True, False)
    for t in range(151, 400):  # losing one slot in five does not move it
        assert policy.choose(t, 1) == 3
        policy.observe(t, 3, t % 5 > 0, False)


@pytest.mark.parametrize("collision", ["random-winner", "all-lose"])
@pytest.mark.parametrize("sources", [3, 16])
@compiles
def test_musical_chairs_ends_with_a_chair_each(collision, sources):
    world = {"sources": sources, "mu": [1] * sources + [0], "collision": collision}
    for seed in range(10):
        scenario = build_scenario(world | {"policy": "musical-chairs(t0=500)", "seed": seed})
        simulation = Simulation(scenario, CompiledSources(scenario))
        simulation.advance(4000)
        before = simulation.metrics.as_dict()["collisions"]
        simulation.advance(500)
        assert simulation.metrics.as_dict()["collisions"] == before


# 80 of 100 against 15 of 25: the indices meet where 0.2 = √(ln t / 2) · (1/5 − 1/10), which is at
# ln t = 8, or t = 2,981. A doubled bonus would move that to t = 7.
@pytest.mark.parametrize(("slot", "channel"), [(2950, 1), (3010, 2)])
@pytest.mark.parametrize("name", ["selfish", "rho-rand", "mctopm"])
def test_the_less_tried_channel_overtakes_where_the_index_says(name, slot, channel):
    policy = make_policy(name, 1, 1, 2, seed=1)
    history = [(1, i < 80) for i in range(100)] + [(2, i < 15) for i in range(25)]
    for t, (tried, success) in enumerate(history, 1):
        policy.observe(t, tried, True, success)
    assert policy.choose(slot, 1) == channel


# None of 10 has the kl index 1 − t^(−1/10). That passes 0.5, about the other's, at t = 2¹⁰.
@pytest.mark.parametrize(("slot", "channel"), [(1000, 1), (1400, 2)])
@pytest.mark.parametrize("name", ["selfish", "rho-rand", "mctopm"])
def test_the_kl_index(name, slot, channel):
    policy = make_policy(f"{name}(index=kl)", 1, 1, 2, seed=1)
    policy.inner.tries[:], policy.inner.wins[:] = (1e6, 10), (5e5, 0)
    assert policy.choose(slot, 1) == channel


@pytest.mark.parametrize("name", ["selfish", "rho-rand", "mctopm"])
def test_the_thompson_index(name):
    policy = make_policy(f"{name}(index=thompson)", 1, 1, 2, seed=1)
    policy.observe(1, 1, True, True)
    policy.observe(2, 2, True, False)
    # A draw from Beta(2, 1) beats one from Beta(1, 2) five times in six.
    assert sum(policy.choose(t, 1) == 1 for t in range(3, 3003)) == pytest.approx(2500, abs=70)
