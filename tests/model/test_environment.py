"""The PettingZoo environment is the testbed's own model, and tells an agent only its own part."""

import json
import multiprocessing
import pickle
import re
import runpy
import sys

import numpy as np
import pytest
from pettingzoo.test import parallel_api_test, parallel_seed_test
from pettingzoo.utils import BaseParallelWrapper

from aoi_testbed import environment
from aoi_testbed.environment import Environment, Observation, PolicyAgent, parallel_env, play
from aoi_testbed.sweeps.engine import Simulation
from aoi_testbed.sweeps.sources import PythonSources
from shared.config.scenario import build_scenario
from shared.errors import InputError
from shared.system.packages import MissingPackage
from source_agent import Policy
from support.basics import ROOT

PINS = ROOT / "tests/model/pinned"
PINNED = json.loads((PINS / "traces.json").read_text())
SCENARIOS = ROOT / "examples/scenarios"
EVERYTHING = {
    "source_mu": [[0.9, 0.2], [0.5, 0.6], [0.1, 0.8], [0.7, 0.7], [1, 0]],
    "mu_changes": [{"slot": 30, "source_mu": [[0.2, 0.9]] * 4 + [[0.6, 0.3]]}],
    "bursts": {"to_bad": 0.1, "to_good": 0.4, "bad_factor": 0.5},
    "weights": [1, 2, 0.5, 4, 1],
    "hide": ["number", "clock", "collisions"],
    "slots": 70,
}


def step(env, *channels):
    return env.step(dict(zip(env.possible_agents, channels, strict=True)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("keys", [{"slots": 40}, {"sources": 1, "mu": [1], "slots": 1}, EVERYTHING])
def test_pettingzoos_own_tests_pass_without_warnings(keys):
    parallel_api_test(parallel_env(**keys))
    parallel_seed_test(lambda: parallel_env(**keys))


# test_pinned_runs.py plays every policy in the environment, in worlds that have no K7 trace.
@pytest.mark.parametrize("case", ["k7 all-lose mctopm", "k7-replay random-winner dlf"])
def test_a_built_in_policy_gives_the_released_trace_and_regrets(case, monkeypatch):
    monkeypatch.chdir(PINS)
    model, collision, policy = case.split()
    keys = dict(PINNED["models"][model])
    seed = keys.pop("seed")
    figures = play(parallel_env(**keys, slots=PINNED["slots"], collision=collision), policy, seed)
    regrets = list(figures["regret_against"].values())[:3]
    assert [figures["trace_sha256"], *regrets] == PINNED["traces"][case]


def test_a_mix_with_a_users_policy_gives_a_runs_figures(new_world, tmp_path):
    (tmp_path / "shy.py").write_text(
        "from source_agent import Policy\n"
        "class Shy(Policy):\n"
        "    p: float = 1.0\n"
        "    def choose(self, slot, age):\n"
        "        return 1 if self.rng.random() < self.p else None\n"
        "    def reading(self, slot):\n"
        "        return self.rng.random()\n"
    )
    mix = [f"{tmp_path}/shy.py:Shy(p=0.5)", "dlf", "seats"]
    figures = play(BaseParallelWrapper(parallel_env(slots=60)), mix)
    summary = new_world(slots=60, policy=mix).finish()
    assert figures["missed"][0] > 0
    assert figures == {key: summary[key] for key in figures}


@pytest.mark.parametrize(
    "keys",
    [{}, {"feedback_delay": 3}, {"hide": [], "feedback_delay": 1}, {"slots": 2, "mu_changes": []}],
)
@pytest.mark.slow
def test_everything_at_once_gives_a_sweeps_figures(keys, tmp_path, monkeypatch):
    (tmp_path / "echo.py").write_text(
        "from source_agent import Policy\n"
        "class Echo(Policy):\n"
        "    heard = 0\n"
        "    def choose(self, slot, age):\n"
        "        told = slot, age, self.source, int(2 * self.weight), getattr(self, 'horizon', 0)\n"
        "        return hash((*told, self.heard, int(self.rng.integers(9)))) % 3 or None\n"
        "    def observe(self, *outcome):\n"
        "        self.heard = hash((self.heard, *outcome))\n"
    )
    monkeypatch.setattr(environment.episode, "_BLOCK_SLOTS", 16)
    policy = f"{tmp_path}/echo.py:Echo"  # whatever it is told changes its choices
    env = Environment(build_scenario(EVERYTHING | keys))
    for seed in range(1, 4):
        scenario = env.scenario.model_copy(update={"policy": (policy,), "seed": seed})
        swept = Simulation(scenario, PythonSources(scenario)).finish().as_dict()
        assert play(env, policy, seed) == swept | {"seed": seed, "complete": True, "warnings": []}


def test_nothing_hidden_reaches_an_agent():
    env = parallel_env(sources=6, mu=[0], slots=20, hide="number,clock,collisions")
    observations, infos = env.reset()
    rewards, lives = dict.fromkeys(env.agents, 0), {}
    while env.agents:
        for agent in env.agents:
            assert observations[agent] in env.observation_space(agent)
            assert list(infos[agent]) == ["seed"]
            lives.setdefault(agent, []).append((*observations[agent], rewards[agent]))
        observations, rewards, *_, infos = env.step(dict.fromkeys(env.agents, 1))
    # They woke at different times and nearly always collided, and yet all have seen the same.
    assert len(lives) == 6 and len(set(map(len, lives.values()))) > 1
    for life in lives.values():
        later = [(1, 6, 1, 0, 1, t, t, t - 1, 1, 1, 0, -t) for t in range(2, len(life) + 1)]
        assert life == [(1, 6, 1, 0, 1, 1, 1, 0, 0, 0, 0, 0), *later]
    assert 20 not in env.observation_space("source_1").high


def test_a_class_is_played_as_it_is_and_told_the_horizon():
    class LastMinute(Policy):
        def choose(self, slot, age):
            return self.source if slot == self.horizon else None

    env = parallel_env(sources=2, mu=[1, 1], slots=9)
    assert play(env, LastMinute)["pulls"] == [[1, 0], [0, 1]]


def test_observations_and_rewards_of_an_episode_worked_by_hand():
    env = parallel_env(sources=2, mu=[1, 0], slots=3, collision="all-lose")
    observations, _ = env.reset()
    assert Observation.read(observations["source_2"]) == (2, 2, 2, 3, 1, 1, 1, 0, 0, False, False)
    # slot, age, outcome_slot, channel, acquired, success
    for channels, expected in [
        ((1, 2), [(2, 1, 1, 1, True, True), (2, 2, 1, 2, True, False)]),
        ((1, 1), [(3, 2, 2, 1, False, False), (3, 3, 2, 1, False, False)]),
        ((1, 0), [(0, 1, 3, 1, True, True), (0, 4, 3, 0, False, False)]),
    ]:
        observations, rewards, terminated, truncated, _ = step(env, *channels)
        assert [Observation.read(each)[5:] for each in observations.values()] == expected
        assert all(each in env.observation_space(agent) for agent, each in observations.items())
        assert list(rewards.values()) == [-each[1] for each in expected]
        assert not any(terminated.values())
        assert set(truncated.values()) == {channels == (1, 0)} == {env.figures()["complete"]}
    assert env.agents == []
    assert (env.figures()["mean_aoi"], env.figures()["collisions"]) == ([4 / 3, 2], 1)


def test_an_agent_learns_nothing_of_other_sources_or_other_channels():
    def seen_by_first(mu, others):
        env = parallel_env(mu=mu, slots=30)
        results = [env.reset(), *(step(env, 1, *others) for _ in range(30))]
        del results[-1][-1]["source_1"]["figures"]  # the experimenter's, once the episode is over
        return [[part["source_1"] for part in result] for result in results]

    np.testing.assert_equal(seen_by_first([0.5, 1, 1], (2, 3)), seen_by_first([0.5, 0, 0], (2, 2)))


def test_resets_without_a_seed_count_on_from_the_last_seed():
    env = parallel_env(slots=20, seed=5)
    episodes = [play(env, "random", seed) for seed in (None, None, np.int64(5), None, 0, None)]
    assert [each["seed"] for each in episodes] == [5, 6, 5, 6, 0, 1]
    assert episodes[:2] == episodes[2:4]
    assert len({each["trace_sha256"] for each in episodes}) == 4
    assert play(pickle.loads(pickle.dumps(env)), "random", 5) == episodes[0]
    with pytest.raises(InputError, match="seed: -1"):
        env.reset(seed=-1)


def copies_of(env, count=4):
    """As SuperSuit's concat_vec_envs_v1 makes them. It gives copy i the seed + i."""
    return [pickle.loads(pickle.dumps(env)) for _ in range(count)]


def three_seeds(env, first=None):
    return [play(env, "random", seed)["seed"] for seed in (first, None, None)]


def test_copies_share_no_seed_and_the_same_program_gives_the_same_seeds():
    def seeds():
        env = parallel_env(slots=2)
        copies = copies_of(env)
        twins = map(pickle.loads, [pickle.dumps(env)] * 2)
        everyone = env, *copies, *twins, *copies_of(copies[0])
        return [seed for each in everyone for seed in three_seeds(each)]

    first = seeds()
    assert first[:3] == [1, 2, 3] and len(set(first)) == 33 and seeds() == first


def test_copies_that_are_given_neighbouring_seeds_play_those_and_then_part():
    env = parallel_env(slots=2)
    first, again = ([three_seeds(c, i) for i, c in enumerate(copies_of(env))] for _ in range(2))
    assert [seeds[0] for seeds in first] == [0, 1, 2, 3]
    assert len(np.unique(first)) == 12 and again == first


@pytest.mark.slow
def test_copies_in_other_processes_share_no_seed():
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        episodes = pool.starmap(play, [(parallel_env(slots=2), "random")] * 2, chunksize=1)
    assert episodes[0]["seed"] != episodes[1]["seed"]


def test_only_the_last_info_has_the_figures_and_they_heed_the_age_limit():
    env = parallel_env(sources=2, mu=[1, 0], slots=4, age_limit=3)
    env.reset()
    *earlier, last = (step(env, 1, 2)[-1] for _ in range(4))
    assert not any("figures" in info for infos in earlier for info in infos.values())
    assert last["source_1"]["figures"] == last["source_2"]["figures"] == env.figures()
    assert env.figures()["violation"] == [0, 0.25]


def test_reading_the_figures_or_reusing_an_agent_changes_nothing():
    env, player = parallel_env(sources=1, slots=25), PolicyAgent("dl-ts")
    for seed in (3, 4):
        observations, infos = env.reset(seed=seed)
        while env.agents:
            action = player.act(observations["source_1"], infos["source_1"])
            observations, *_, infos = step(env, action)
            figures = env.figures()
        assert figures | {"warnings": []} == play(env, "dl-ts", seed)


@pytest.mark.parametrize(
    ("actions", "cause"),
    [
        ({"source_1": 1}, "source_2.* no action"),
        ({"source_1": 1, "source_2": 1, "source_0": 1}, "no agent 'source_0'"),
        ([1, 2], "takes a dict"),
        *(
            ({"source_1": 1, "source_2": bad}, "source_2.* 1 to 5")
            for bad in (6, -1, 1.5, True, np.True_, "1", np.array([1, 2]))
        ),
    ],
)
def test_a_bad_action_is_named_and_plays_no_slot(actions, cause):
    env = parallel_env(sources=2)
    env.reset()
    with pytest.raises(InputError, match=cause):
        env.step(actions)
    step(env, np.uint8(5), np.array(0))
    assert env.figures()["pulls"] == [[0, 0, 0, 0, 1], [0] * 5]


def test_calls_out_of_turn_are_refused():
    env = parallel_env(sources=1, slots=2)
    for call in (env.figures, lambda: step(env, 1)):
        with pytest.raises(InputError, match=r"call reset\(\)"):
            call()
    env.reset()
    observations, *_, infos = step(env, 1)
    with pytest.raises(InputError, match=r"slot 1.* 2"):
        PolicyAgent("dlf").act(observations["source_1"], infos["source_1"])
    step(env, 1)
    with pytest.raises(InputError, match=r"call reset\(\)"):
        step(env, 1)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"slot_ms": 10}, "leave out slot_ms"),
        ({"virtual_time": True}, "leave out virtual_time"),
        ({"virtual_server_ms": 1}, "leave out virtual_server_ms"),
        ({"devices": "uno"}, "leave out devices"),
        ({"external": 1}, "leave out external"),
        ({"impairments": [{"loss": 0.1}]}, "leave out impairments"),
        ({"source_timeout_s": 9}, "leave out source_timeout_s"),
        ({"policy": "dlh-aa"}, "leave out policy"),
        ({"render_mode": "human"}, "leave out render_mode"),
        ({"slot": 5}, "unknown key 'slot'"),
        ({"scenario": SCENARIOS / "faults.toml"}, "leave out"),
        ({"scenario": {"slots": 5}}, "as keywords"),
    ],
)
def test_a_setting_without_meaning_is_refused_by_name(keys, cause):
    with pytest.raises(InputError, match=cause):
        parallel_env(**keys)


@pytest.mark.parametrize(
    ("policy", "cause"),
    [
        ("dfl", "unknown policy 'dfl'"),
        (dict, "dict.* Policy"),
        (["dlf", "dlh"], "2 policies for 3"),
    ],
)
def test_a_policy_that_cannot_be_played_is_refused(policy, cause):
    with pytest.raises(InputError, match=cause):
        play(parallel_env(), policy)


def test_keys_beat_a_file_and_an_array_keeps_its_digits():
    mu = np.arange(1, 6) / 7
    scenario = parallel_env(SCENARIOS / "changing-channels.toml", sources=2, mu=mu).scenario
    assert (scenario.sources, scenario.mu, scenario.collision) == (2, tuple(mu), "all-lose")
    assert parallel_env(SCENARIOS / "mixed-policies.toml", sources=1).max_num_agents == 1


def test_without_pettingzoo_one_line_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "pettingzoo", None)
    with pytest.raises(MissingPackage, match=r"^.* needs pettingzoo.*aoi-testbed\[pettingzoo\]$"):
        runpy.run_path(environment.__file__)


@pytest.mark.slow
def test_the_manuals_example_runs(capsys):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs/pettingzoo.md").read_text(), re.S)
    exec(example, {})
    assert re.fullmatch(r"fixed: -?\d+\nseats: -?\d+\n", capsys.readouterr().out)
