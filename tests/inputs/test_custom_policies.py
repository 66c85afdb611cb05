import sys

import pytest

from shared.errors import InputError
from source_agent.checked_policy import PolicyError
from source_agent.loading import load_policy_class, make_policy

HEAD = "from source_agent import Policy\nclass Mine(Policy):\n    def choose(self, slot, age):\n"


@pytest.fixture
def written(tmp_path):
    def written(text):
        (tmp_path / "random.py").write_text(text)
        return f"{tmp_path}/random.py:Mine"

    return written


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("def (", "SyntaxError.*line 1"),
        ("\nimport not_installed", "ModuleNotFoundError.*line 2"),
        ("class Mine: pass", "derived from Policy"),
        ("from source_agent import Policy\nclass Mine(Policy): pass", "needs a method choose"),
    ],
)
def test_a_policy_that_cannot_be_loaded_says_why(written, text, cause):
    with pytest.raises(InputError, match=cause):
        load_policy_class(written(text))


@pytest.mark.parametrize("answer", ["0", "6", "1.0", "True", "'2'"])
def test_a_choice_that_is_no_channel_is_refused(written, answer):
    policy = make_policy(written(f"{HEAD}        return {answer}"), 2, 3, 5, seed=1)
    with pytest.raises(PolicyError, match=r"source 2, slot 7: Mine chose .*1 to 5"):
        policy.choose(7, 1)


@pytest.mark.parametrize("reading", ["'x' * 47", "float('nan')", "True", "[1]", "'\\ud800'"])
def test_a_reading_that_cannot_be_sent_is_refused(written, reading):
    text = f"{HEAD}        return 1\n    def reading(self, slot):\n        return {reading}"
    with pytest.raises(PolicyError, match="at most 48 bytes"):
        make_policy(written(text), 1, 1, 1, seed=1).reading(1)


@pytest.mark.parametrize("how", [["run"], ["run", "--in-process"]], ids=" ".join)
def test_an_exception_names_the_source_the_slot_and_the_users_line(lab, how):
    (lab.folder / "mine.py").write_text(f"{HEAD}        return 1 + 0 // (slot + self.source - 19)")
    output = lab.start(*how, "--policy", "dlf,mine:Mine,dlf", "--out", lab.out).wait(1)
    assert "source 2, slot 17: Mine raised ZeroDivisionError" in output
    assert "mine.py, line 4: return 1 + 0 //" in output
    assert (lab.summary["slots"], lab.summary["complete"]) == (16, False)


@pytest.mark.parametrize("name", ["shared", "monitor", "numpy"])
@pytest.mark.parametrize("through", ["{}", "in_between"])
def test_a_neighbour_whose_name_is_taken_is_not_passed_over_in_silence(
    written, tmp_path, monkeypatch, name, through
):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    (tmp_path / f"{name}.py").write_text("RATE = 1")
    (tmp_path / "in_between.py").write_text(f"from {name} import *")
    with pytest.raises(InputError, match=rf"name {name} is taken.*{name}\.py.*rename"):
        load_policy_class(written(f"import {through.format(name)}\n{HEAD}        return 1"))


def test_a_neighbour_named_like_a_standard_module_is_blamed_only_for_a_failure(written, tmp_path):
    (tmp_path / "statistics.py").write_text("RATE = 1")
    with pytest.raises(InputError, match="name statistics is taken"):
        load_policy_class(written(f"from statistics import RATE\n{HEAD}        return 1"))
    assert load_policy_class(written(f"import random, statistics\n{HEAD}        return 1"))
