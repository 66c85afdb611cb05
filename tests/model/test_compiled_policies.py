"""Compiling never changes a result or hides an error."""

import re

import pytest

from aoi_testbed.sweeps import players
from aoi_testbed.sweeps.engine import Simulation, simulate
from aoi_testbed.sweeps.players import CompiledPlayers, PythonPlayers
from shared.policy_spec import BUILT_IN
from shared.scenario import build_scenario
from source_agent.guard import PolicyError
from support.basics import ROOT
from support.processes import clean_trace

pytestmark = pytest.mark.xdist_group("compiler")  # they share what is compiled

AWKWARD = ROOT / "tests/support/awkward_policies.py"
KL_UCB = f"{ROOT}/examples/kl_ucb.py:KlUcb(c=0.5)"


def scenario_of(policy, slots=400):
    policy = policy if ":" in policy else f"{AWKWARD}:{policy}"
    return build_scenario({"policy": [policy], "slots": slots})


def trace(scenario, sources):
    return Simulation(scenario, sources).finish().figures()["trace_sha256"]


def remarks_on(scenario):
    """Also holds the result to Python's."""
    remarks = []
    found = simulate(scenario, remarks.append).figures()["trace_sha256"]
    assert found == trace(scenario, PythonPlayers(scenario))
    return " ".join(remarks)


@pytest.mark.timeout(600)  # compiling takes minutes on a slow host
@pytest.mark.parametrize("name", ["Numbers", "Arrays", "Draws"])
def test_every_bit_is_pythons(name):
    scenario = scenario_of(name)
    compiled, plain = CompiledPlayers(scenario), PythonPlayers(scenario)
    assert trace(scenario, compiled) == trace(scenario, plain)
    for ours, theirs in zip(compiled.policies, plain.policies, strict=True):
        assert ours.notes.any()
        assert ours.notes.tolist() == theirs.inner.notes.tolist()


ERRORS = [
    *("IndexError", "IndexError", "ValueError", "ZeroDivisionError", "UnboundLocalError"),
    *("ValueError", "OverflowError", "IndexError", "AssertionError", "ValueError", "ValueError"),
]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        *((n, rf"raised {error}.*policies.py, line") for n, error in enumerate(ERRORS)),
        (99, "chose 10"),
    ],
)
def test_an_error_is_pythons(how, cause):
    scenario = scenario_of(f"Failing(how={how})")
    Simulation(scenario, CompiledPlayers(scenario)).advance(299)  # so it is compiled
    with pytest.raises(PolicyError, match=f"source 1, slot 300: Failing {cause}"):
        simulate(scenario)


def test_a_run_that_outgrows_64_bits_is_played_again():
    assert re.search(r"played again.*line \d+: self.big \*=", remarks_on(scenario_of("Outgrowing")))


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("WithDict", "self.seen = {}"),
        ("WithSinglePrecision", "self.row = np.ones(3, np.float32)"),
        ("WithGlobalDice", "return np.random.randint(1, 2)"),
        ("WithLateAttribute", "self.last = slot"),
        ("WithSharedArray", "SHARED[0] = 1"),
        ("WithTwoTypes", "return either  # noqa: RET504"),
    ],
)
def test_a_class_that_cannot_be_compiled_runs_and_its_line_is_named(name, line):
    number = [text.strip() for text in AWKWARD.read_text().splitlines()].index(line) + 1
    remark = remarks_on(scenario_of(name))
    assert f"{name} runs uncompiled" in remark
    assert f"awkward_policies.py, line {number}: {line}" in remark


def test_a_file_edited_after_it_was_loaded_is_not_compiled_in_its_new_form(tmp_path):
    text = "from source_agent import Policy\nclass Mine(Policy):\n def choose(s, t, a): return {}\n"
    (file := tmp_path / "mine.py").write_text(text.format("t % 2 + 1"))
    policy = PythonPlayers(scenario_of(f"{file}:Mine")).policies[0].inner
    file.write_text(text.format("t % 3 + 1  # edited"))
    with pytest.raises(players.NotCompiled, match="has changed since"):
        players.CompiledPolicy(policy)


def test_a_difference_that_no_check_foresaw_is_caught_by_the_trial(tmp_path):
    # Compiled, the two branches have one type, and so the whole number is rounded.
    (tmp_path / "mine.py").write_text(
        "from source_agent import Policy\nclass Mine(Policy):\n def choose(self, slot, age):\n"
        "  big = 2**60 + slot if slot else 0.5\n  return 1 + (big + 1 > big)\n"
    )
    assert "differs from Python" in remarks_on(scenario_of(f"{tmp_path}/mine.py:Mine"))


def test_a_users_kl_ucb_is_compiled_and_has_one_trace_everywhere(lab):
    scenario = scenario_of(KL_UCB)
    assert not remarks_on(scenario)
    lab.start_run("--policy", KL_UCB, "--slots", scenario.slots).wait()
    assert lab.summary["trace_sha256"] == clean_trace(policy=KL_UCB, slots=scenario.slots)
    assert lab.summary["trace_sha256"] != clean_trace(policy=KL_UCB[:-7], slots=scenario.slots)
    assert lab.summary["parameters"] == [{"c": 0.5, "halvings": 12}]


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_policy_compiles_and_so_does_its_copy(name, tmp_path):
    module, _, kind = BUILT_IN[name].partition(".")
    (tmp_path / "copied.py").write_bytes((ROOT / f"source_agent/policies/{module}.py").read_bytes())
    ours, copy = build_scenario({"policy": name, "slots": 400}), f"{tmp_path}/copied.py:{kind}"
    assert trace(ours, CompiledPlayers(ours)) == trace(ours, CompiledPlayers(scenario_of(copy)))


def test_the_other_indices_compile_and_play_a_crowd():
    policy = ["selfish(index=kl)", "selfish(index=thompson)", "threshold-aloha", "dlh-aa"]
    world = {"sources": 4, "mu": [0.9, 1, 0.1], "slots": 600}
    assert not remarks_on(build_scenario(world | {"policy": policy}))
