"""A user's own policy file, and the parameters of any policy."""

import sys

import pytest

from aoi_testbed.inputs.settings import resolve_scenario
from aoi_testbed.sweeps.plan import plan_cells
from shared.errors import InputError
from source_agent.checked_policy import PolicyError
from source_agent.policy_lookup import load_policy_class, make_policy
from support.processes import clean_trace

HEAD = "from source_agent import Policy\nclass Mine(Policy):\n    def choose(self, slot, age):\n"
MINE = """
from __future__ import annotations
from typing import Literal
from source_agent import Policy

class Mine(Policy):
    window = 50
    rate: float = 1
    index: Literal["ucb", "kl"] = "ucb"
    limit: int | None = None
    greedy = False
    _private = 3

    def __init__(self, source, sources, channels, rng):
        super().__init__(source, sources, channels, rng)

    def setup(self):
        self.seen = self.window, self.rate, self.index, self.limit, self.greedy, self.horizon

    def choose(self, slot, age):
        return 1

class OwnHorizon(Mine):
    horizon = 7
"""


@pytest.fixture
def policy_file(tmp_path):
    def policy_file(text):
        (tmp_path / "random.py").write_text(text)
        return f"{tmp_path}/random.py:Mine"

    return policy_file


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def (", "SyntaxError.*line 1"),
        ("\nimport not_installed", "ModuleNotFoundError.*line 2"),
        ("class Mine: pass", "derived from Policy"),
        ("from source_agent import Policy\nclass Mine(Policy): pass", "method choose"),
    ],
)
def test_a_policy_that_cannot_be_loaded_says_why(policy_file, text, cause):
    with pytest.raises(InputError, match=cause):
        load_policy_class(policy_file(text))


@pytest.mark.parametrize("answer", ["0", "6", "1.0", "True", "'2'"])
def test_a_choice_that_is_no_channel_is_refused(policy_file, answer):
    policy = make_policy(policy_file(f"{HEAD}        return {answer}"), 2, 3, 5, seed=1)
    with pytest.raises(PolicyError, match=r"source 2, slot 7: Mine chose .*1 to 5"):
        policy.choose(7, 1)


@pytest.mark.parametrize("reading", ["'x' * 47", "float('nan')", "True", "[1]", "'\\ud800'"])
def test_a_reading_that_cannot_be_sent_is_refused(policy_file, reading):
    text = f"{HEAD}        return 1\n    def reading(self, slot):\n        return {reading}"
    with pytest.raises(PolicyError, match="at most 48 bytes"):
        make_policy(policy_file(text), 1, 1, 1, seed=1).reading(1)


@pytest.mark.parametrize("how", [["run"], ["run", "--in-process"]], ids=" ".join)
def test_an_exception_names_the_source_the_slot_and_the_users_line(lab, how):
    (lab.folder / "mine.py").write_text(f"{HEAD}        return 1 + 0 // (slot + self.source - 19)")
    output = lab.start(*how, "--policy", "dlf,mine:Mine,dlf", "--out", lab.out).wait(1)
    for fact in ("source 2, slot 17", "ZeroDivisionError", "mine.py, line 4", "return 1 + 0 //"):
        assert fact in output
    assert (lab.summary["slots"], lab.summary["complete"]) == (16, False)


@pytest.mark.parametrize("name", ["shared", "monitor", "numpy"])
@pytest.mark.parametrize("through", ["{}", "in_between"])
def test_a_local_module_with_an_installed_modules_name_is_refused(
    policy_file, tmp_path, monkeypatch, name, through
):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / f"{name}.py").write_text("RATE = 1")
    (tmp_path / "in_between.py").write_text(f"from {name} import *")
    with pytest.raises(InputError, match=rf"{name}\.py.*rename"):
        load_policy_class(policy_file(f"import {through.format(name)}\n{HEAD}        return 1"))


def test_a_local_module_with_a_standard_name_is_named_only_on_failure(policy_file, tmp_path):
    (tmp_path / "statistics.py").write_text("RATE = 1")
    with pytest.raises(InputError, match=r"statistics\.py.*rename"):
        load_policy_class(policy_file(f"from statistics import RATE\n{HEAD}        return 1"))
    assert load_policy_class(policy_file(f"import random, statistics\n{HEAD}        return 1"))


@pytest.fixture
def mine(tmp_path):
    (folder := tmp_path / "my (copy)").mkdir()
    (folder / "mine.py").write_text(MINE)
    return f"{folder}/mine.py"


def test_parameters_and_the_horizon_are_there_in_setup(mine):
    spec = f"{mine}:Mine( window = 1e3, rate=2; index='kl', limit=4, greedy=True )"
    assert make_policy(spec, 1, 1, 1, 1, horizon=9).inner.seen == (1000, 2.0, "kl", 4, True, 9)
    plain = make_policy(f"{mine}:OwnHorizon", 1, 1, 1, 1, horizon=9)
    assert plain.inner.seen == (50, 1, "ucb", None, False, 7)


def test_parameters_are_stored_in_one_spelling_with_the_defaults():
    scenario = resolve_scenario({"policy": "dlf,SEATS(Margin=1e-1,lead=1),seats()"})
    assert scenario.policy == ("dlf", "seats(lead=1.0,margin=0.1)", "seats")
    assert scenario.parameters[:2] == [{}, {"sweeps": 3, "lead": 1.0, "margin": 0.1, "memory": 4}]


def test_a_sweep_splits_its_policies_outside_the_brackets_only():
    cells = plan_cells({"policies": "seats(lead=1e+0,sweeps=2)+dlf+dlf,seats(sweeps=1)"})
    assert [cell.label for cell in cells] == ["seats(sweeps=2,lead=1.0)+dlf+dlf", "seats(sweeps=1)"]


@pytest.mark.slow
def test_each_of_seats_constants_is_a_parameter():
    given = ["", "sweeps=1", "lead=0", "margin=0.3", "memory=1"]
    assert len({clean_trace(policy=f"seats({each})", slots=3000) for each in given}) == len(given)


@pytest.mark.parametrize(
    ("spec", "cause"),
    [
        ("{}:Mine(windw=5)", "did you mean window"),
        ("{}:Mine(_private=5)", "unknown parameter"),
        ("{}:Mine(window=2.5)", r"window.*2\.5.*integer"),
        ("{}:Mine(window=true)", "valid integer"),
        ("{}:Mine(rate=fast)", "valid number"),
        ("{}:Mine(rate=nan)", "valid number"),
        ("{}:Mine(index=ts)", "'ucb' or 'kl'"),
        ("{}:Mine(greedy=1)", "boolean"),
        ("{}:Mine(50)", "key=value"),
        ("{}:Mine(rate=1,rate=2)", "twice"),
        ("{}:Mine(rate=1", r"name\(key=value"),
        ("{}:Mine(rate=__import__('os'))", r"name\(key=value"),
        ("seats(margin=-1)", r"margin.*-1.* 0"),
        ("dlf(p=1)", "no parameters"),
    ],
)
def test_a_wrong_parameter_is_named(mine, spec, cause):
    with pytest.raises(InputError, match=cause):
        resolve_scenario({"policy": spec.format(mine)})
