"""Crowds, a link per source, weights and sleeps: the draws, and the oracles that meet them."""

import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import chisquare

from aoi_testbed.sweeps.loops import run_kernel
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from shared.config.scenario import build_scenario
from shared.kernel import in_python
from shared.model.draws import ChannelDraws
from shared.model.oracles import Oracle
from shared.model.seeds import stream
from shared.model.world import World
from support.pins import compiles


def replayed(scenario, name="max-weight", run=in_python, states=None):
    states = ChannelDraws(scenario).take(scenario.slots)[0] if states is None else states
    return Oracle(name, World(scenario), run).play(1, states)


def would_succeed(scenario):
    """By slot, source and channel."""
    states = ChannelDraws(scenario).take(scenario.slots)[0]
    spans = World(scenario).spans(1, scenario.slots)
    return np.concatenate([states[span, None] > mu.tiers for span, mu in spans])


@pytest.mark.parametrize("kind", ["any", "ties and zeros", "one mu"])
@pytest.mark.parametrize("shape", [(2, 5), (4, 4), (9, 9), (7, 3), (6, 1)])
@pytest.mark.parametrize("weighted", [False, True])
@compiles
def test_max_weight_plays_the_best_matching_in_every_slot(shape, kind, weighted):
    rng, (sources, channels) = np.random.default_rng(shape), shape
    mu = rng.choice([0, 0.5, 1], shape) if kind == "ties and zeros" else rng.random(shape)
    mu = mu[[0] * sources] if kind == "one mu" else mu
    weights = rng.choice([0.1, 1, 7], sources) if weighted else np.ones(sources)
    scenario = build_scenario({"source_mu": mu.tolist(), "weights": weights.tolist(), "slots": 60})
    draws = stream(scenario.seed, "channels").random((60, channels))
    played, ages = replayed(scenario), np.ones(sources)
    for draw, channel, aoi in zip(draws, played.channel, played.aoi, strict=True):
        assert (aoi == ages).all()
        gain, senders = (weights * ages * (ages + 2))[:, None] * mu, np.flatnonzero(channel)
        used = channel[senders] - 1
        assert len(set(used)) == len(used) == min(shape)
        best = gain[linear_sum_assignment(gain, maximize=True)].sum()
        assert gain[senders, used].sum() == pytest.approx(best, rel=1e-12)
        ages += 1
        ages[senders[draw[used] < mu[senders, used]]] = 1
    compiled = replayed(scenario, run=run_kernel)
    assert all((ours == theirs).all() for ours, theirs in zip(compiled, played, strict=True))


def test_max_weight_is_oldest_first_in_the_papers_world():
    scenario = build_scenario({"mu": [0.6, 0.8, 0.3, 0.8, 0.5], "slots": 300})
    played = replayed(scenario)
    assert (played.channel == replayed(scenario, "oldest-first").channel).all()
    oldest = np.argsort(-played.aoi, kind="stable")
    assert (np.take_along_axis(played.channel, oldest, axis=1) == [2, 4, 1]).all()


def test_a_weighted_crowd_by_hand():
    """One channel, which fails in slot 2. The sources take turns: 2, 1, 3, 2, 1.

    slot   our ages   max-weight's   weight × a(a + 2)   oldest-first's
    1      1 1 1      1 1 1          3  3  9             1 1 1
    2      2 1 2      2 2 1          8  8  9             1 2 2
    3      3 2 3      3 3 2          15 15 24            2 3 3
    4      4 3 1      4 4 1          24 24 9             3 1 4
    5      5 1 2      1 5 2          3  35 24            4 2 1
    sum    15 8 9     11 15 7                            11 9 11
    """
    scenario = build_scenario({"sources": 3, "mu": [0.5], "weights": [1, 1, 3], "slots": 5})
    states = np.array([[1], [0], [1], [1], [1]], np.uint16)
    channel = np.eye(3, dtype=np.int64)[[1, 0, 2, 1, 0]]
    ages = np.array([[1, 1, 1], [2, 1, 2], [3, 2, 3], [4, 3, 1], [5, 1, 2]])
    assert replayed(scenario, states=states).channel.argmax(axis=1).tolist() == [2, 2, 2, 0, 1]
    metrics = RunMetrics(scenario)
    metrics.add(SlotBlock(1, states, channel, channel > 0, channel * states > 0, ages))
    found = metrics.as_dict()
    assert (found["oracle"], found["regret"]) == ("max-weight", 50 - 47)
    assert (found["total_aoi"], found["oracle_total_aoi"]) == (50 / 5, 47 / 5)
    assert found["regret_against"] == {
        "round-robin": 0,
        "best-rotation": None,
        "oldest-first": 50 - 53,
        "max-weight": 3,
    }
    assert found["idle"] == found["missed"] == [3, 3, 4]


ROWS = [[0.2, 1, 0.5], [0.9, 0, 0.5], [0.2, 0.4, 0.7]]


def test_each_source_meets_its_own_mu_in_one_draw_for_all():
    later = [{"slot": 20_001, "source_mu": ROWS[::-1]}, {"slot": 40_001, "mu": [0.1, 0.6, 1]}]
    found = would_succeed(build_scenario({"source_mu": ROWS, "mu_changes": later, "slots": 60_000}))
    mu = np.repeat([ROWS, ROWS[::-1], [[0.1, 0.6, 1]] * 3], 20_000, axis=0)
    for part in np.split(np.arange(60_000), 3):
        assert np.allclose(found[part].mean(axis=0), mu[part[0]], atol=0.012)
    assert (found == (stream(1, "channels").random((60_000, 1, 3)) < mu)).all()


def test_under_bursts_each_source_meets_the_channels_that_its_row_alone_would_give():
    bursts = {"to_bad": 0.1, "to_good": 0.3, "bad_factor": 0.2}
    common = {"bursts": bursts, "slots": 40_000}
    found = would_succeed(build_scenario(common | {"source_mu": ROWS}))
    assert np.allclose(found.mean(axis=0), np.multiply(ROWS, 0.75 + 0.25 * 0.2), atol=0.015)
    for source, row in enumerate(ROWS):
        alone = would_succeed(build_scenario(common | {"sources": 1, "mu": row}))
        assert (found[:, source] == alone[:, 0]).all()


def test_sleeps_are_uniform_and_independent():
    scenario = build_scenario({"sources": 5, "hide": "clock"})
    sleeps = np.array([World(scenario.model_copy(update={"seed": n})).sleeps for n in range(2000)])
    for column in sleeps.T:
        assert set(column) == {0, 1, 2, 3, 4}
        assert chisquare(np.bincount(column)).pvalue > 0.001
    assert chisquare(np.bincount(5 * sleeps[:, 0] + sleeps[:, 1])).pvalue > 0.001
    assert World(build_scenario({"sources": 5, "hide": "number"})).sleeps == [0] * 5
