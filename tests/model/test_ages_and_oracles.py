import hashlib
import itertools
import math

import numpy as np
import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor import dlf_regret_bound, iid_age, rotation_age, round_robin_age
from monitor.metrics.run_metrics import RunMetrics
from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.timing import TimeHistogram
from shared.config.scenario import build_scenario
from shared.model.closed_forms import best_rotation
from shared.model.oracles import Oracle
from shared.model.slot import next_age
from shared.model.world import World
from support.pins import compiles

# Two sources and μ = 0.5, 0.9, 0.7: channel 2 is best and 3 next. Source 1's rank is 1, 2, 1, 2.
SCENARIO = build_scenario({"sources": 2, "mu": [0.5, 0.9, 0.7], "slots": 4})
STATES = np.array([[1, 0, 1], [0, 1, 1], [1, 1, 0], [1, 1, 1]], dtype=bool)
CHANNEL = np.array([[2, 2], [1, 3], [1, 0], [3, 3]])
ACQUIRED = np.array([[1, 0], [1, 1], [1, 0], [0, 1]], dtype=bool)
SUCCESS = np.array([[0, 0], [0, 1], [1, 0], [0, 1]], dtype=bool)
AGES = np.array([[1, 1], [2, 2], [3, 1], [1, 2]])


def block(start=0, stop=4):
    return SlotBlock(
        start + 1, *(a[start:stop] for a in (STATES, CHANNEL, ACQUIRED, SUCCESS, AGES))
    )


def test_ages_of_a_short_trace():
    assert np.vectorize(next_age)(AGES, SUCCESS).tolist() == [*AGES[1:].tolist(), [2, 1]]


def test_round_robin_on_a_short_trace():
    played = Oracle("round-robin", World(SCENARIO)).play(1, STATES)
    assert played.channel.tolist() == [[2, 3], [3, 2], [2, 3], [3, 2]]
    assert played.aoi.tolist() == [[1, 1], [2, 1], [1, 1], [1, 2]]


def test_oldest_first_on_a_short_trace():
    played = Oracle("oldest-first", World(SCENARIO)).play(1, STATES)
    assert played.channel.tolist() == [[2, 3], [2, 3], [2, 3], [3, 2]]


@pytest.mark.parametrize("cuts", [(0, 4), (0, 1, 3, 4)])
def test_figures_of_a_short_trace(cuts):
    metrics = RunMetrics(SCENARIO)
    for start, stop in itertools.pairwise(cuts):
        metrics.add(block(start, stop))
    figures = metrics.as_dict()
    assert figures["regret"] == 13 - 10
    assert metrics.regret_curve.points()[:, :2].tolist() == [[1, 0], [2, 1], [3, 3], [4, 3]]
    assert figures["collisions"] == 2
    assert figures["pulls"] == [[2, 1, 1], [0, 1, 2]]
    assert figures["mean_aoi"] == [1.75, 1.5]
    assert figures["missed"] == [0, 1]
    assert figures["wasted"] == {"lost_collisions": 2, "outside_best": 2, "missed": 1}
    assert figures["fairness"] == pytest.approx(3.25**2 / (2 * (1.75**2 + 1.5**2)))
    cells = "02000100 02000000 01000100 03000101 01000101 00000000 03000000 03000101"
    assert figures["trace_sha256"] == hashlib.sha256(bytes.fromhex(cells)).hexdigest()


def test_oracles_follow_a_change_of_mu():
    changed = build_scenario(
        SCENARIO.model_dump() | {"mu_changes": [{"slot": 3, "mu": [1, 0.5, 0]}]}
    )
    played = Oracle("round-robin", World(changed)).play(1, STATES)
    assert played.channel.tolist() == [[2, 3], [3, 2], [1, 2], [2, 1]]


@pytest.mark.parametrize(
    ("mu", "in_order", "best", "dealt"),
    [
        ([0.8, 0.75], 2.578947, 2.578947, 2.580645),
        ([0.8, 0.75, 0.7], 3.994924, 3.994924, 4.0),
        ([0.8, 0.75, 0.7, 0.65], 5.508671, 5.501131, 5.517241),
        ([0.9, 0.8, 0.7, 0.6, 0.5, 0.4, 0.3], 11.703366, 11.149647, 11.666667),
    ],
)
def test_closed_form_ages(mu, in_order, best, dealt):
    assert round_robin_age([0.1, *reversed(mu)], len(mu)) == pytest.approx(in_order, abs=1e-6)
    assert rotation_age([mu[i] for i in best_rotation(mu)]) == pytest.approx(best, abs=1e-6)
    assert iid_age([0.1, *mu], len(mu)) == pytest.approx(dealt, abs=1e-6)


@compiles
def test_replayed_oracles_meet_the_closed_forms():
    mu, slots = [0.3, 0.9, 0.5, 0.8, 0.1, 0.7, 0.4, 0.6], 300_000
    scenario = build_scenario({"sources": 7, "mu": mu, "slots": slots, "policy": "random"})
    figures = simulate(scenario).as_dict()
    against = figures["regret_against"]
    assert sum(figures["oracle_mean_aoi"]) == pytest.approx(11.703366, abs=0.04)
    saved = (against["best-rotation"] - against["round-robin"]) / slots
    assert saved == pytest.approx(11.703366 - 11.149647, abs=0.03)
    assert against["oldest-first"] > against["best-rotation"]


@compiles
def test_oldest_first_gains_what_an_independent_simulation_found():
    runs = [simulate(build_scenario({"policy": "random", "seed": s})).as_dict() for s in range(30)]
    gain = np.mean([run["regret"] - run["regret_against"]["oldest-first"] for run in runs])
    assert gain == pytest.approx(-930, abs=130)


@pytest.mark.parametrize("size", [9, 40])
def test_the_heuristic_rotation_beats_the_sorted_one(size):
    mu = np.linspace(0.95, 0.2, size).tolist()
    order = best_rotation(mu)
    assert sorted(order) == list(range(size))
    assert rotation_age([mu[i] for i in order]) < rotation_age(mu)


def test_theorem_5_by_hand():
    # c = −1 / ln √(0.2 · 0.25) = 0.667616 and ln T = 9.903488; the bracket is 95,097.2.
    bound = dlf_regret_bound([0.8, 0.75, 0.7, 0.65], 2, 20_000)
    assert bound == pytest.approx(4 / 0.65 * (1 + 0.667616 * 9.903488 * 95_097.2), rel=1e-5)
    assert dlf_regret_bound([0.8, 0.8, 0.7], 2, 100) == math.inf


def test_percentiles_are_exact_to_three_digits():
    spread = TimeHistogram(1)
    spread.add(np.array([-1, *range(1, 100), 123_456])[:, None])
    assert spread.percentiles() == {"p50": 0.05, "p99": 0.099, "max": 123.456}
    spread.add(np.full((500, 1), 12_345))
    assert spread.percentiles()["p50"] == 12.4


def replayed(oracle, mu, sources, states, cut, **keys):
    """The oracle's channels and ages, a text per slot. The slots come in two blocks."""
    playing = Oracle(oracle, World(build_scenario({"sources": sources, "mu": mu} | keys)))
    states = np.array([[digit == "1" for digit in row] for row in states.split()])
    channels, ages = [], []
    for first, rows in ((0, states[:cut]), (cut, states[cut:])):
        played = playing.play(first + 1, rows)
        channels += ["".join(map(str, row)) for row in played.channel]
        ages += ["".join(map(str, row)) for row in played.aoi]
    return " ".join(channels), " ".join(ages)


# With two sources a rotation looks the same in both directions, so these cases have more.
# Best first, the channels are 2, 4, 1. In slot 1 the ranks ((m + 1) mod 3) + 1 are 3, 1, 2.
@pytest.mark.parametrize(
    ("oracle", "channels", "ages"),
    [
        ("round-robin", "124 241 412 124 241", "111 211 122 213 124"),
        ("best-rotation", "124 241 412 124 241", "111 211 122 213 124"),  # no order is better
        ("oldest-first", "241 412 241 124 412", "111 112 211 122 213"),
    ],
)
@pytest.mark.parametrize("cut", [1, 2])
def test_three_sources(oracle, channels, ages, cut):
    states = "0101 0110 1010 1010 1111"
    states = {"oldest-first": "0101 1100 0110 0100 1111"}.get(oracle, states)
    assert replayed(oracle, [0.7, 0.9, 0.1, 0.8], 3, states, cut) == (channels, ages)


# Best first, the channels are 5, 1, 4, 2, and in slot 1 the ranks are 3, 4, 1, 2. The best cycle
# keeps the two weak channels apart: 5, 4, 1, 2.
@pytest.mark.parametrize(
    ("oracle", "channels", "ages"),
    [
        ("round-robin", "4251 2514 5142 1425 4251", "1111 2211 3121 4112 1121"),
        ("best-rotation", "1254 2541 5412 4125 1254", "1111 1212 2113 3114 1121"),
        ("oldest-first", "5142 4251 4125 4215 1542", "1111 1122 1213 1124 1211"),
    ],
)
@pytest.mark.parametrize("cut", [1, 3])
def test_four_sources(oracle, channels, ages, cut):
    states = "10001 00011 10010 10011 11111"
    assert replayed(oracle, [0.8, 0.2, 0.1, 0.3, 0.9], 4, states, cut) == (channels, ages)


# With a feedback delay of 2, no source can send before slot 3, so neither does an oracle, though
# every channel works. Best first, the channels are 2, 3. In slot 3 the ranks are 1, 2.
@pytest.mark.parametrize("oracle", ["round-robin", "best-rotation", "oldest-first", "max-weight"])
@pytest.mark.parametrize("cut", [1, 2, 3])
def test_an_oracle_waits_out_the_feedback_delay(oracle, cut):
    played = replayed(oracle, [0.5, 0.9, 0.7], 2, "111 111 010 011 111", cut, feedback_delay=2)
    assert played == ("00 00 23 32 23", "11 22 33 14 11")
