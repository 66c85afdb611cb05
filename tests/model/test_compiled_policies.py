"""Compiling never changes a result or hides an error."""

import contextlib
import ctypes
import os
import re
import subprocess
import sys

import numpy as np
import pytest

from aoi_testbed.sweeps.compiler import CompiledPolicy, NotCompiled
from aoi_testbed.sweeps.engine import Simulation, simulate
from aoi_testbed.sweeps.sources import CompiledSources, NeedsPython, PythonSources
from shared.config.policy_spec import BUILT_IN
from shared.config.scenario import build_scenario
from source_agent.checked_policy import PolicyError
from support.basics import ROOT
from support.processes import clean_trace

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compiler")]

AWKWARD = ROOT / "tests/support/awkward_policies.py"
KL_UCB = f"{ROOT}/examples/kl_ucb.py:KlUcb(c=0.5)"


def scenario_of(policy, slots=400):
    policy = policy if ":" in policy else f"{AWKWARD}:{policy}"
    return build_scenario({"policy": [policy], "slots": slots})


def trace(scenario, sources):
    return Simulation(scenario, sources).finish().as_dict()["trace_sha256"]


def notices_of(scenario):
    """Also holds the result to Python's."""
    notices = []
    found = simulate(scenario, notices.append).as_dict()["trace_sha256"]
    assert found == trace(scenario, PythonSources(scenario))
    return " ".join(notices)


@pytest.mark.timeout(600)  # compiling takes minutes on a slow host
@pytest.mark.parametrize("name", ["Numbers", "Arrays"])
def test_every_bit_is_pythons(name):
    scenario = scenario_of(name)
    compiled, plain = CompiledSources(scenario), PythonSources(scenario)
    assert trace(scenario, compiled) == trace(scenario, plain)
    for ours, theirs in zip(compiled.policies, plain.policies, strict=True):
        assert ours.values.any()
        assert ours.values.tolist() == theirs.inner.values.tolist()


ERRORS = [
    *("IndexError", "IndexError", "ValueError", "ZeroDivisionError", "ValueError"),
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
    Simulation(scenario, CompiledSources(scenario)).advance(299)  # so it is compiled
    with pytest.raises(PolicyError, match=f"source 1, slot 300: Failing {cause}"):
        simulate(scenario)


def test_a_run_that_outgrows_64_bits_is_played_again():
    assert re.search(r"played again.*line \d+: self.big \*=", notices_of(scenario_of("Outgrowing")))


@pytest.mark.parametrize(
    ("name", "line"),
    [
        ("WithDict", "self.seen = {}"),
        ("WithSinglePrecision", "self.row = np.ones(3, np.float32)"),
        ("WithGlobalGenerator", "return np.random.randint(1, 2)"),
        ("WithLateAttribute", "self.last = slot"),
        ("WithSharedArray", "SHARED[0] = 1"),
        ("WithCountInSetup", "type(self)._made += 1"),
        ("WithBorrowedArray", "self.counts = SHARED[1:]"),
        ("WithUnseededGenerator", "self.own = np.random.default_rng()"),
        ("WithTwoTypes", "either = np.ones(2) if slot > 1000 else 1"),
    ],
)
def test_a_class_that_cannot_be_compiled_runs_and_its_line_is_named(name, line):
    number = [text.strip() for text in AWKWARD.read_text().splitlines()].index(line) + 1
    notice = notices_of(scenario_of(name))
    assert name in notice and "uncompiled" in notice
    assert f"awkward_policies.py, line {number}: {line}" in notice


@pytest.mark.parametrize("name", ["WithBorrowedArray", "WithClassGenerator"])
def test_compiled_code_never_changes_a_class_attribute_or_a_global(name):
    with pytest.raises(NotCompiled, match="class or module"):
        CompiledPolicy(PythonSources(scenario_of(name)).policies[0].inner)


def test_a_file_edited_after_it_was_loaded_is_not_compiled_in_its_new_form(tmp_path):
    text = "from source_agent import Policy\nclass Mine(Policy):\n def choose(s, t, a): return {}\n"
    (file := tmp_path / "mine.py").write_text(text.format("t % 2 + 1"))
    policy = PythonSources(scenario_of(f"{file}:Mine")).policies[0].inner
    file.write_text(text.format("t % 3 + 1  # edited"))
    with pytest.raises(NotCompiled, match="changed"):
        CompiledPolicy(policy)


TEMPLATE = """import numpy as np
from source_agent import Policy
class Mine(Policy):
    def setup(self):
        self.row, self.table, self.done, self.flag = np.ones(5), np.ones((6, 6)), 0, False
    def choose(self, slot, age):
        {}
        return 1
"""


@pytest.mark.parametrize(
    ("lines", "advice"),  # the line to blame ends in #
    [
        ("grid = np.arange(0.5, 1.0, 0.1) #", "start + step"),
        ("grid = np.arange(slot / 7) #", "start + step"),
        ("bonus = np.full(5, max(0, 1 - slot / 1000)) #", "0.0"),
        ("bonus = np.full(5, 0 if slot > 1000 else 0.5) #", "0.0"),
        ("bonus = np.full(5, slot % 2 or 0.5) #", "0.0"),
        ("bonus = np.full(5, slot > 9 and 2) #", "one type"),
        ("total = 0 #|for q in self.row:|    total += q|self.row[0] = total", "0.0"),
        ("if slot > 9:|    return True #", "one type"),
        ("bonus = np.array([slot, 0.5][:1]) #", "one type"),
        ("some = [0.5]|some.append(slot) #", "one type"),
        ("some = [0.5]|some[0] = slot #", "float()"),
        ("self.done = self.row[0] > 1000 #", "one type"),
        ("self.done += 0.5 #", "0.0"),
        ("if slot > 9:|    best = 1|self.row[0] = best #", "give it one before"),
        ("self.done = None #", "one type"),
        ("self.row[:] = self.row.cumsum() #", "mind its type"),
        ("self.flag += 1 #", "one type"),
        ("self.row[0] = ~self.flag #", "`not`"),
        ("self.row[0] = (slot > 1) + (age > 1) #", "int()"),
        ("self.row[0] = self.table[:, np.array([0, 2, 3, 5])].sum() #", "one row at a time"),
        ("self.row[0] = self.table.sum() #", "one row at a time"),
        ("self.row[0] = self.table.sum(axis=0)[0] #", "one row at a time"),
        ("self.row[0] = self.table.T[0, 0] #", "loop"),
        ("best = 1|for n, q in enumerate(self.row, start=1): #|    best = n", "enumerate(x, 1)"),
        ("best = 1|for n, q in zip(self.row, slot): #|    best = n", "a range"),
        ("best = 1|for n in range(slot / 2): #|    best = n", "int()"),
        ("best = 1|one, two, three = slot, age #", "loops"),
        ("best = 1|best = np.zeros(2, float, 1) #", "shape"),
        ("best = (|    slot|    + np.sum(self.table) #|)", "one row at a time"),
        ("type(self).count = slot #", "on self"),
        ("global COUNT #|COUNT = slot", "on self"),
    ],
)
def test_what_might_differ_is_refused_with_its_line_and_a_rewrite(lines, advice, tmp_path):
    text = TEMPLATE.format(lines.replace("|", "\n        "))
    (tmp_path / "mine.py").write_text(text)
    number = text[: text.index("#")].count("\n") + 1
    with pytest.raises(NotCompiled, match=rf"{re.escape(advice)}.*mine.py, line {number}:"):
        CompiledPolicy(PythonSources(scenario_of(f"{tmp_path}/mine.py:Mine")).policies[0].inner)


def test_a_power_of_numpys_int_keeps_its_last_bit(tmp_path):
    # numpy takes a square root here, which now and then rounds otherwise than Python's power.
    line = "return 1 + (np.arange(slot, slot + 1)[0] ** 0.5 == slot**0.5)"
    (tmp_path / "mine.py").write_text(TEMPLATE.format(line))
    scenario = scenario_of(f"{tmp_path}/mine.py:Mine", slots=9000)
    with contextlib.suppress(NeedsPython):
        assert trace(scenario, CompiledSources(scenario)) == trace(
            scenario, PythonSources(scenario)
        )


def test_a_check_that_fails_after_a_comprehension_is_not_ignored(tmp_path):
    line = "return 1 + sum(2**62 for n in range(slot) if n) % 3"
    (tmp_path / "mine.py").write_text(TEMPLATE.format(line))
    assert "played again" in notices_of(scenario_of(f"{tmp_path}/mine.py:Mine", slots=20))


def test_the_manuals_first_example_is_compiled():
    assert not notices_of(scenario_of(f"{ROOT}/examples/my_policy.py:EpsilonGreedy"))


def test_numpy_is_not_called_through_a_layout_that_has_changed(monkeypatch):
    from aoi_testbed.sweeps.compiler import internals

    class Shifted(ctypes.Structure):
        _fields_ = (("more", ctypes.c_int64), *internals._UfuncStruct._fields_)

    monkeypatch.setattr(internals, "_UfuncStruct", Shifted)
    with pytest.raises(OSError, match=r"log.* unknown"):
        internals.ufunc_loop(np.log)
    with pytest.raises(OSError, match=r"normal.* unknown"):
        internals.random_routine("normal", (2.0, 3.0), lambda rng: rng.normal(3, 2))


@pytest.mark.parametrize("cause", ["NUMBA_DISABLE_JIT", "needs an older NumPy"])
def test_with_a_numba_that_cannot_be_used_a_run_is_uncompiled_and_says_why(cause, tmp_path):
    (tmp_path / "numba.py").write_text(f"raise ImportError({cause!r})")
    path = os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])
    variables = {cause: "1"} if cause.isupper() else {"PYTHONPATH": path}
    script = (
        "from aoi_testbed.sweeps.engine import simulate;"
        "from shared.config.scenario import Scenario;"
        "print(simulate(Scenario(policy=['seats'], slots=200), print).as_dict()['trace_sha256'])"
    )
    said = subprocess.check_output([sys.executable, "-c", script], env=os.environ | variables)
    assert cause in said.decode() and "uncompiled" in said.decode()
    assert clean_trace(policy="seats", slots=200) in said.decode()


def test_a_users_kl_ucb_is_compiled_and_has_one_trace_everywhere(lab):
    scenario = scenario_of(KL_UCB)
    assert not notices_of(scenario)
    lab.start_run("--policy", KL_UCB, "--slots", scenario.slots).wait()
    assert lab.summary["trace_sha256"] == clean_trace(policy=KL_UCB, slots=scenario.slots)
    assert lab.summary["trace_sha256"] != clean_trace(policy=KL_UCB[:-7], slots=scenario.slots)
    assert lab.summary["parameters"] == [{"c": 0.5, "halvings": 12}]


@pytest.mark.parametrize("name", BUILT_IN)
def test_a_built_in_policy_compiles_and_so_does_its_copy(name, tmp_path):
    module, _, kind = BUILT_IN[name].partition(".")
    (tmp_path / "copied.py").write_bytes((ROOT / f"source_agent/policies/{module}.py").read_bytes())
    ours, copy = build_scenario({"policy": name, "slots": 400}), f"{tmp_path}/copied.py:{kind}"
    assert trace(ours, CompiledSources(ours)) == trace(ours, CompiledSources(scenario_of(copy)))
