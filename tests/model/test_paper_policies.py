"""Expected choices are worked out from the definitions in docs/model.md."""

import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from source_agent.policy_lookup import load_policy_class, make_policy


class ScriptedGenerator:
    """Gives scripted draws, and remembers which Beta distributions were asked for."""

    def __init__(self, betas=(), coin=None):
        self.betas, self.coin, self.asked = list(betas), coin, []

    def beta(self, a, b):
        self.asked.append((a, b))
        return self.betas.pop(0)

    def random(self):
        return self.coin


def trained(name, history, source=1, sources=2, rng=None):
    """`history` holds (successes, tries) per channel."""
    policy = load_policy_class(name)(source, sources, len(history), rng or ScriptedGenerator())
    for channel, (wins, tries) in enumerate(history, 1):
        for index in range(tries):
            policy.observe(1, channel, True, index < wins)
    return policy


@pytest.mark.parametrize("name", ["dlf", "dlh", "dlf-aa", "dlh-aa"])
def test_the_opening_sweep_visits_every_channel_whatever_the_age(name):
    policy = trained(name, [(0, 0)] * 5, source=2, sources=3)
    assert [policy.choose(t, age=t) for t in range(1, 6)] == [4, 5, 1, 2, 3]


# At t = 100 and 101, b is about 0.43 for T = 50, 0.68 for T = 20 and 1.52 for T = 4.
#   channel   μ̂     μ̂ + b   μ̂ − b
#   1         0.9   1.33    0.47
#   2         0.5   1.18    −0.18
#   3         0.25  1.77    −1.27
HISTORY = [(45, 50), (10, 20), (1, 4)]


def test_dlf_takes_the_smallest_lower_bound_among_the_k_largest_upper_bounds():
    assert trained("dlf", HISTORY).choose(101, 1) == 3  # k = 1
    assert trained("dlf", HISTORY).choose(100, 1) == 3  # k = 2: of channels 3 and 1
    assert trained("dlf", HISTORY[:2]).choose(101, 1) == 1
    assert trained("dlf", HISTORY[:2]).choose(100, 1) == 2


def test_dlf_treats_an_untried_channel_as_unbounded_and_ties_go_to_the_lowest():
    assert trained("dlf", [(9, 9), (0, 0), (0, 0)]).choose(100, 1) == 2
    assert trained("dlf", [(5, 9)] * 3).choose(100, 1) == 1


def test_a_lost_collision_teaches_nothing():
    rng = ScriptedGenerator([0.1, 0.2])
    policy = trained("dl-ts", [(0, 0), (0, 0)], rng=rng)
    policy.observe(1, 1, False, False)
    policy.choose(2, 2)
    assert rng.asked == [(1, 1), (1, 1)]


@pytest.mark.parametrize(("slot", "expected"), [(1, 2), (2, 3)])
def test_dl_ts_takes_the_kth_largest_posterior_draw_from_the_first_slot(slot, expected):
    rng = ScriptedGenerator([0.2, 0.9, 0.5])
    assert trained("dl-ts", HISTORY, rng=rng).choose(slot, 1) == expected
    assert rng.asked == [(46, 6), (11, 11), (2, 4)]


@pytest.mark.parametrize("name", ["dlh", "dlh-aa"])
@pytest.mark.parametrize(("coin", "expected"), [(0.274, 3), (0.275, 2)])
def test_dlh_plays_dlf_with_probability_mn_ln_t_over_t(name, coin, expected):
    # 2 · 3 · ln 101 / 101 = 0.27417
    assert (
        trained(name, HISTORY, rng=ScriptedGenerator([0.2, 0.9, 0.5], coin)).choose(101, 1)
        == expected
    )


@pytest.mark.parametrize(("name", "plain"), [("dlf-aa", 3), ("dl-ts-aa", 3), ("dlh-aa", 3)])
def test_age_aware_policies_exploit_only_above_the_kth_smallest_limit(name, plain):
    # (T + 2) / (S + 1) is 1.13, 2 and 3. With k = 2 the limit is 2, and the second best μ̂ is 2's.
    def choice(slot, age, betas):
        return trained(name, HISTORY, rng=ScriptedGenerator(betas, 0.0)).choose(slot, age)

    assert choice(100, 2, [0.9, 0.2, 0.5]) == plain
    assert choice(100, 3, []) == 2
    assert choice(101, 1, [0.5, 0.2, 0.9]) == plain
    assert choice(101, 2, []) == 1


counts = st.integers(0, 6).flatmap(lambda tries: st.tuples(st.integers(0, tries), st.just(tries)))


@given(st.lists(counts, min_size=3, max_size=6), st.integers(7, 999), st.integers(1, 5))
def test_dlf_aa_agrees_with_a_literal_reading_of_its_definition(history, t, age):
    k, channels = (2 + t) % 3 + 1, range(len(history))
    mean = [wins / tries if tries else 0 for wins, tries in history]
    b = [math.sqrt(2 * math.log(t) / tries) if tries else math.inf for _, tries in history]
    if age > sorted((tries + 2) / (wins + 1) for wins, tries in history)[k - 1]:
        expected = sorted(channels, key=lambda n: (-mean[n], n))[k - 1]
    else:
        top = sorted(channels, key=lambda n: (-(mean[n] + b[n]), n))[:k]
        expected = min(top, key=lambda n: (mean[n] - b[n], n))
    assert trained("dlf-aa", history, source=2, sources=3).choose(t, age) == expected + 1


def test_dl_ts_with_real_draws_follows_the_posterior():
    policy = make_policy("dl-ts", 1, 1, 2, seed=5)
    policy.observe(1, 1, True, True)
    picks = Counter(policy.choose(2, 1) for _ in range(6000))
    # A draw from Beta(2, 1) beats a uniform one with probability 2/3.
    assert np.isclose(picks[1] / 6000, 2 / 3, atol=0.025)


@pytest.mark.parametrize("name", ["dlf", "dlh", "dlf-aa", "dlh-aa"])
def test_in_a_crowd_the_sweep_lasts_m_slots_and_uses_the_rank(name):
    policy = trained(
        name, [(0, 900), (900, 900)], source=1, sources=5, rng=ScriptedGenerator(coin=0)
    )
    assert [policy.choose(t, 1) for t in range(1, 6)] == [None, None, None, 1, 2]
    assert [policy.choose(t, 1) for t in range(6, 11)] == [None, None, None, 2, 1]


@pytest.mark.parametrize("name", ["dl-ts", "dl-ts-aa"])
def test_an_idle_source_draws_nothing(name):
    policy = trained(name, [(0, 0)] * 2, source=1, sources=5, rng=ScriptedGenerator([0.1, 0.9] * 2))
    assert [policy.choose(t, 1) for t in range(1, 6)] == [None, None, None, 2, 1]
