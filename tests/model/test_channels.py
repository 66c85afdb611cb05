import numpy as np
import pytest

from shared.config.scenario import build_scenario
from shared.model.collisions import COLLISION_RULES
from shared.model.draws import ChannelDraws
from shared.model.slot import ModelState, SlotDraws, SlotResult, play_slot
from shared.model.world import World


def draws(count, **settings):
    states, lots = ChannelDraws(build_scenario({"sources": 1} | settings)).take(count)
    return states.astype(bool), lots


def outcome(choices, states, lots, rule="random-winner"):
    count = len(choices)
    result = SlotResult(choices, *([None] * count for _ in range(3)))
    state = ModelState(*([1] * count for _ in range(3)), [9] * len(states))
    drawn = SlotDraws(states, lots, [[0] * len(states)] * count)
    rules = World(build_scenario({"sources": count})).slot_rules()
    play_slot(COLLISION_RULES[rule], None, rules, state, 1, drawn, result)
    return result.acquired, result.success


def test_channels_have_their_mu_and_are_independent():
    mu = [0.3, 1, 0, 0.8, 0.3]
    states, _ = draws(50_000, mu=mu)
    assert np.allclose(states.mean(axis=0), mu, atol=0.008)
    assert states[:, 1].all() and not states[:, 2].any()
    assert abs(np.corrcoef(states[:, 0], states[:, 4])[0, 1]) < 0.02
    assert abs(np.corrcoef(states[1:, 0], states[:-1, 0])[0, 1]) < 0.02


def test_one_slot_by_hand():
    # Sources 1, 3 and 4 queue on channel 2, whose lot 0.5 picks the second of three.
    acquired, success = outcome([2, 1, 2, 2, 0], [False, True, True], [0.9, 0.5, 0.1])
    assert acquired == [False, True, True, False, False]
    assert success == [False, False, True, False, False]


def test_under_all_lose_only_a_lone_source_acquires():
    assert outcome([2, 1, 2], [True, True], [0.1, 0.1], "all-lose")[0] == [False, True, False]


@pytest.mark.slow
def test_winners_are_uniform_whatever_the_channels_state():
    states, lots = draws(24_000, mu=[0.5])
    won = np.array([outcome([1, 1, 1], *row)[0] for row in zip(states, lots, strict=True)])
    assert (won.sum(axis=1) == 1).all()
    for rows in (states[:, 0], ~states[:, 0]):
        assert np.allclose(won[rows].mean(axis=0), 1 / 3, atol=0.016)


def test_mu_changes_at_exactly_the_slot_named():
    states, _ = draws(6, mu=[0], mu_changes=[{"slot": 3, "mu": [1]}, {"slot": 6, "mu": [0]}])
    assert states[:, 0].tolist() == [False, False, True, True, True, False]


@pytest.mark.parametrize(("to_bad", "to_good"), [(0.05, 0.2), (0.9, 0.7), (0.5, 0.5)])
def test_bursts_have_their_transition_probabilities(to_bad, to_good):
    good = draws(100_000, mu=[1], bursts={"to_bad": to_bad, "to_good": to_good})[0][:, 0]
    assert np.isclose((~good[1:])[good[:-1]].mean(), to_bad, atol=0.012)
    assert np.isclose(good[1:][~good[:-1]].mean(), to_good, atol=0.012)


def test_a_bad_spell_scales_mu():
    bursts = {"to_bad": 1, "to_good": 0, "bad_factor": 0.5}
    assert np.isclose(draws(20_000, mu=[0.8], bursts=bursts)[0].mean(), 0.4, atol=0.015)


@pytest.mark.parametrize("to_bad", [0.1, 0.9])
def test_draws_do_not_depend_on_how_many_are_taken_at_once(to_bad):
    settings = {
        "bursts": {"to_bad": to_bad, "to_good": 0.3},
        "mu_changes": [{"slot": 50, "mu": [0.1] * 5}],
    }
    pieces = ChannelDraws(build_scenario(settings))
    states, lots = zip(*(pieces.take(count) for count in (1, 48, 1, 7, 143)), strict=True)
    whole = draws(200, **settings)
    assert (np.vstack(states) == whole[0]).all() and (np.vstack(lots) == whole[1]).all()
