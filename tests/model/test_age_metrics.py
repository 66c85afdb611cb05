import itertools

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock, SlotTimes
from shared.config.scenario import build_scenario
from support.worlds import recounted_ages

KEYS = "peak_aoi", "p99_aoi", "max_aoi", "violation", "attempts_per_delivery"


def counted(success, cuts, channel=None, opened_ms=None, skipped=None, **settings):
    slots, sources = success.shape
    metrics = RunMetrics(build_scenario({"sources": sources, "mu": [0.5] * sources} | settings))
    channel = np.tile(np.arange(1, sources + 1), (slots, 1)) if channel is None else channel
    aoi = recounted_ages(success)
    for start, stop in itertools.pairwise([0, *cuts, slots]):
        rows, times = slice(start, stop), None
        if opened_ms:
            opened, zeros = 1000 * np.array(opened_ms)[rows], 0 * aoi[rows]
            times = SlotTimes(opened, opened, 0 * opened, zeros, zeros, zeros > 0)
        tables = success.astype(np.uint16), channel, channel > 0, success, aoi
        if start != skipped:
            metrics.add(SlotBlock(start + 1, *(table[rows] for table in tables), times))
    return metrics


# The first source's ages are 1 2 3 1 1 2, and it sits out slot 2. The second never delivers.
SUCCESS = np.array([[0, 0, 1, 1, 0, 0], [0] * 6], bool).T
CHANNEL = np.array([[1, 0, 1, 1, 1, 1], [2] * 6]).T


@pytest.mark.parametrize("cuts", [(), (2, 3), range(1, 6)])
def test_a_short_trace_with_known_values(cuts):
    metrics = counted(SUCCESS, cuts, CHANNEL, [0, 10, 25, 30, 40, 50], age_limit=2, slot_ms=10)
    assert {key: metrics.as_dict()[key] for key in KEYS} == {
        "peak_aoi": [(3 + 1) / 2, None],
        "p99_aoi": [3, 6],
        "max_aoi": [3, 6],
        "violation": [1 / 6, 4 / 6],
        "attempts_per_delivery": [5 / 2, None],
    }
    ages, shares = metrics.ages.tail()
    assert ages.tolist() == [1, 2, 3, 4, 5, 6]
    assert (6 * shares.T).tolist() == [[3, 1, 0, 0, 0, 0], [5, 4, 3, 2, 1, 0]]
    assert metrics.clock_metrics() == {  # 10 20 35 5 10 20, and 10 20 35 40 50 60
        "mean_aoi_ms": [16.6667, 35.8333],
        "peak_aoi_ms": [(35 + 5) / 2, None],
        "p99_aoi_ms": [35, 60],
        "max_aoi_ms": [35, 60],
    }


@pytest.mark.parametrize("cuts", [(), (2,), (199,)])
def test_ages_that_end_with_a_delivery_in_the_last_slot_count_once(cuts):
    success = np.ones((200, 1), bool)
    success[-4:-1] = False  # 197 slots have age 1, and the last three have 2, 3 and 4
    metrics = counted(success, cuts)
    ages, shares = metrics.ages.tail()
    assert ages.tolist() == [1, 2, 3, 4]
    assert shares[:, 0].tolist() == [3 / 200, 2 / 200, 1 / 200, 0]
    assert metrics.as_dict()["p99_aoi"] == [2]


def test_what_cannot_be_known_is_none():
    assert counted(SUCCESS, ()).as_dict()["violation"] == [None, None]
    found = counted(SUCCESS, (2, 3), skipped=2, age_limit=2).as_dict()
    assert [found[key] for key in KEYS] == [[None, None]] * 5
    assert found["mean_aoi"] == [7 / 5, 18 / 5]


def test_a_source_has_the_same_metrics_among_many():
    success = np.random.default_rng(1).random((300, 100)) < np.geomspace(0.9, 0.01, 100)
    many = counted(success, (4, 100), 1 * success, mu=[0.5]).as_dict()
    few = counted(success[:, ::33], (), 1 * success[:, ::33], mu=[0.5]).as_dict()
    assert [many[key][::33] for key in KEYS] == [few[key] for key in KEYS]


@pytest.mark.parametrize("cuts", [(), (1, 700, 701, 4000)])
def test_long_ages_agree_with_counting_every_slot(cuts):
    success = np.random.default_rng(1).random((6000, 3)) < [0.3, 0.02, 0]
    success[[1233, 4577], 2] = True
    aoi = recounted_ages(success)
    metrics = counted(success, cuts, age_limit=1235)
    found, (ages, shares) = metrics.as_dict(), metrics.ages.tail()
    assert np.array_equal(shares, (aoi > ages[:, None, None]).mean(axis=1))
    assert found["violation"] == (aoi > 1235).mean(axis=0).tolist()
    assert found["peak_aoi"] == [aoi[success[:, m], m].mean() for m in range(3)]
    exact = np.sort(aoi, axis=0)[-61].tolist()
    assert exact[2] == 3284 and found["p99_aoi"] == [*exact[:2], 3290]


@pytest.mark.slow
def test_one_source_on_one_channel_follows_the_geometric_law():
    keys = {"sources": 1, "mu": [0.3], "policy": "random", "slots": 400_000, "age_limit": 5}
    metrics = simulate(build_scenario(keys))
    found, (ages, shares) = metrics.as_dict(), metrics.ages.tail()
    assert shares[:10, 0] == pytest.approx(0.7 ** ages[:10], rel=0.05)
    assert found["violation"] == [pytest.approx(0.7**5, rel=0.02)]
    assert found["p99_aoi"] == [13]  # 0.7¹² = 0.0138 and 0.7¹³ = 0.0097
    for key in ("peak_aoi", "attempts_per_delivery"):
        assert found[key] == [pytest.approx(1 / 0.3, rel=0.01)]


@pytest.mark.parametrize("cuts", [(), (1, 700, 701, 4000)])
def test_ages_that_do_not_fall_to_1_agree_with_counting_every_slot(cuts):
    rng, slots = np.random.default_rng(2), np.arange(1, 5001)
    success, aoi = rng.random((5000, 3)) < [0.5, 0.02, 0.002], np.ones((5000, 3), np.int64)
    for row in range(1, 5000):
        aoi[row] = np.where(success[row - 1], rng.integers(1, aoi[row - 1] + 1), aoi[row - 1] + 1)
    opened = 1000 * slots + rng.integers(0, 500, 5000)
    metrics = RunMetrics(build_scenario({"slot_ms": 1}))
    for start, stop in itertools.pairwise([0, *cuts, 5000]):
        rows = slice(start, stop)
        ones, clock = 1 + 0 * aoi[rows], opened[rows]
        times = SlotTimes(clock, clock, 0 * clock, ones, ones, ones < 0)
        states = np.ones((stop - start, 5), np.uint16)
        metrics.add(SlotBlock(start + 1, states, ones, ones > 0, success[rows], aoi[rows], times))
    ages, shares = metrics.ages.tail()
    assert np.array_equal(shares, (aoi > ages[:, None, None]).mean(axis=1))
    assert metrics.as_dict()["peak_aoi"] == [aoi[success[:, m], m].mean() for m in range(3)]
    in_us = opened[:, None] - np.append(opened[0] - 1000, opened)[slots[:, None] - aoi]
    assert metrics.clock_metrics()["mean_aoi_ms"] == pytest.approx(in_us.mean(0) / 1000, abs=1e-4)
