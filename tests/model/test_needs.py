"""A policy with no meaning in a world is refused, and one that merely suffers is not."""

import pytest

from aoi_testbed.cli.policies import policies
from aoi_testbed.environment import parallel_env, play
from aoi_testbed.inputs.settings import resolve_scenario
from aoi_testbed.sweeps.engine import simulate
from aoi_testbed.sweeps.plan import plan_cells
from shared.config.policy_spec import POLICY_NAMES
from shared.errors import InputError
from shared.protocol.messages import Welcome
from source_agent.checked_policy import PolicyError
from source_agent.join_handshake import JoinHandshake

CROWD = {"sources": 3, "mu": [0.9, 0.5]}
NEED_ROOM = ("seats", "mctopm", "rho-rand", "musical-chairs")
MINE = '''
from source_agent import Needs, Policy

class Undeclared(Policy):
    def choose(self, slot, age):
        return 1 + (slot > self.horizon / 2)

class Planner(Undeclared):
    """Plans ahead."""
    needs = Needs(horizon=True, number=True)
    window: int = 5

class Needy(Undeclared):
    needs = 3
'''


@pytest.fixture
def mine(tmp_path):
    (file := tmp_path / "mine.py").write_text(MINE)
    return file


def join(policy):
    size = {"source": 1, "sources": 3, "channels": 2, "seed": 1, "slot_ms": 0, "timeout_s": 9}
    welcome = Welcome(run="run", token="token", policy="dlf", **size)
    JoinHandshake(None, policy, "own").start(welcome)


WAYS = {
    "run": lambda policy: resolve_scenario(CROWD | {"policy": ["dlf", policy, "dlf"]}),
    "broker": lambda policy: resolve_scenario(CROWD | {"policy": policy}, load_policies=False),
    "sweep": lambda policy: plan_cells(CROWD | {"policies": ["dlf", policy]}),
    "source": join,
    "environment": lambda policy: play(parallel_env(**CROWD), policy),
}


@pytest.mark.parametrize("policy", NEED_ROOM)
@pytest.mark.parametrize("way", WAYS)
def test_a_crowd_is_refused_by_name_with_the_policies_that_fit(way, policy):
    with pytest.raises(InputError, match=f"{policy} needs a channel") as refusal:
        WAYS[way](policy)
    fitting = str(refusal.value).partition("these fit: ")[2].split(", ")
    assert fitting == [name for name in POLICY_NAMES if name not in NEED_ROOM]


@pytest.mark.parametrize("hide", ["number", "clock"])
def test_a_survey_is_refused_where_the_sources_cannot_take_turns(hide):
    for way in (
        lambda: resolve_scenario({"policy": "survey", "hide": hide}, load_policies=False),
        lambda: plan_cells({"policies": "survey", "hide": hide}),
        lambda: play(parallel_env(hide=hide), "survey"),
    ):
        with pytest.raises(InputError, match="survey takes turns") as refusal:
            way()
        assert "survey" not in str(refusal.value).partition("these fit: ")[2]
    assert resolve_scenario({"policy": "survey", "hide": "collisions"})


@pytest.mark.parametrize("policy", [name for name in POLICY_NAMES if name != "survey"])
def test_nothing_hidden_bars_any_other_built_in_policy(policy):
    settings = {"policy": policy, "sources": 5, "hide": "number,clock,collisions"}
    assert resolve_scenario(settings).policy == (policy,)


def test_a_users_policy_can_need_the_horizon(mine):
    assert resolve_scenario({"policy": f"{mine}:Planner", "hide": "number"})
    with pytest.raises(InputError, match=r"mine.py:Planner.*horizon.*dlf"):
        resolve_scenario({"policy": f"{mine}:Planner", "hide": "clock"})


@pytest.mark.slow
def test_reading_a_hidden_horizon_is_explained(mine):
    scenario = resolve_scenario({"policy": f"{mine}:Undeclared", "hide": "clock", "slots": 9})
    with pytest.raises(PolicyError, match=r"hidden.*mine.py, line 6"):
        simulate(scenario)


def test_a_class_may_use_the_name_needs_for_something_else(mine):
    assert resolve_scenario({"policy": f"{mine}:Needy(needs=4)"}).parameters == [{"needs": 4}]


def test_the_list_has_every_policy_or_those_named(mine, capsys):
    policies()
    entries = capsys.readouterr().out.split("\n\n")
    listed = {entry.split()[0].partition("(")[0]: entry for entry in entries}
    assert tuple(listed) == POLICY_NAMES
    assert "index: ucb or kl or thompson" in listed["mctopm"]
    assert tuple(name for name in listed if "Cannot run" in listed[name]) == (*NEED_ROOM, "survey")
    policies([f"{mine}:Planner"])
    name, description, refused, suffers = capsys.readouterr().out.splitlines()
    assert (name, description.strip()) == (f"{mine}:Planner(window=5)", "Plans ahead.")
    assert "horizon" in refused and "number" in suffers
    with pytest.raises(InputError, match="aloha"):
        policies(["alhoa"])
