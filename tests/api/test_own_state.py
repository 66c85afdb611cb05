"""A user's policy gives what it would give over MQTT, or the results say why not."""

import functools
import json
import textwrap
import warnings

import numpy as np
import pytest

import aoi_testbed
from aoi_testbed import Policy, environment
from aoi_testbed.sweeps import sources

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("compiler")]

HEAD = "import random\nimport numpy as np\nfrom aoi_testbed import Policy\n"
PHASES = """
T0 = 0

class P(Policy):
    share: float = 0.1

    def setup(self):
        global T0
        T0 = self.share * self.horizon

    def choose(self, slot, age):
        return (slot + self.source) % 5 + 1 if slot <= T0 else self.source
"""
# Each plays channel 1 alone if it has its state to itself, and spreads out if it shares it.
SHARING = {
    "class array": """
        class P(Policy):
            asked = np.zeros(1, np.int64)
            def choose(self, slot, age):
                self.asked[0] += 1
                return (self.asked[0] - slot) % 5 + 1
    """,
    "alias of a global": """
        ASKED = np.zeros(4, np.int64)
        class P(Policy):
            def setup(self):
                self.asked = ASKED[:1]
            def choose(self, slot, age):
                self.asked[0] += 1
                return (self.asked[0] - slot) % 5 + 1
    """,
    "counter in setup": """
        class P(Policy):
            _made = 0
            def setup(self):
                type(self)._made += 1
                self.mine = self._made % 5 or 5
            def choose(self, slot, age):
                return self.mine
    """,
    "cleared in every slot": """
        taken = []
        class P(Policy):
            def choose(self, slot, age):
                taken.append(slot)
                return len(taken)
            def observe(self, slot, channel, acquired, success):
                taken.clear()
    """,
    "neighbour": """
        import counting
        class P(Policy):
            def choose(self, slot, age):
                return (counting.bump() - slot) % 5 + 1
    """,
    "cached array": """
        import functools
        @functools.cache
        def counter():
            return np.zeros(1, np.int64)
        class P(Policy):
            def setup(self):
                self.asked = counter()
            def choose(self, slot, age):
                self.asked[0] += 1
                return (self.asked[0] - slot) % 5 + 1
    """,
    "generator": """
        numbers = (n % 5 + 1 for n in range(10**6))
        class P(Policy):
            def setup(self):
                self.mine = next(numbers)
            def choose(self, slot, age):
                return self.mine
    """,
    "pickles itself": """
        import pickle
        class P(Policy):
            def choose(self, slot, age):
                return pickle.loads(pickle.dumps(self)).channels - 4
    """,
    "default argument": """
        class P(Policy):
            def choose(self, slot, age, asked=[]):
                asked.append(slot)
                return (len(asked) - slot) % 5 + 1
    """,
}
UNSEEDED = {
    "numpy": "return np.random.randint(5) + 1",
    "random, late": "return random.randint(1, 5) if slot > 190 else 1",
    "own generator": "return int(self.own.integers(5)) + 1",
}
STAYS = "class P(Policy):\n    def choose(self, slot, age):\n        return 1\n"
SMALL = {"slots": 200, "report": False}


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(tmp_path, text):
    bump = "n = 0\ndef bump():\n    global n\n    n += 1\n    return n\n"
    (tmp_path / "counting.py").write_text(bump)
    (tmp_path / "p.py").write_text(HEAD + textwrap.dedent(text))
    return f"{tmp_path}/p.py:P"


def unseeded(tmp_path, line):
    own = "np.random.default_rng()" if "own" in line else "np.random.default_rng(7)"
    methods = f"    def setup(self):\n        self.own = {own}\n    def choose(self, slot, age):\n"
    return saved(tmp_path, f"class P(Policy):\n{methods}        {line}\n")


def sweep(*policies, **settings):
    return aoi_testbed.sweep(policies=policies, **{"runs": 3, "jobs": 1, **SMALL, **settings})


@pytest.mark.parametrize("text", SHARING.values(), ids=SHARING)
def test_each_source_has_its_own_copy_of_a_file(tmp_path, text):
    policy, alone = saved(tmp_path, text), [[200, 0, 0, 0, 0]] * 3
    swept = sweep(policy, audit=False).summary["cells"][0]
    run = aoi_testbed.run(policy=policy, in_process=True, **SMALL).summary
    episode = environment.play(environment.parallel_env(slots=200), policy)
    assert swept["pulls"] == run["pulls"] == episode["pulls"] == alone
    assert not swept["caveats"] and not run["warnings"] and not episode["warnings"]


def test_shared_statistics_give_one_trace_in_a_sweep_and_over_mqtt(tmp_path, lab):
    policy = saved(tmp_path, SHARING["class array"])
    lab.start_run("--policy", policy, "--slots", 200, "--seed", 2).wait()
    assert sweep(policy).frame()["trace_sha256"][1] == lab.summary["trace_sha256"]
    assert not lab.summary["warnings"]


def counting_class():
    class Counting(Policy):
        asked = np.zeros(1, np.int64)

        def choose(self, slot, age):
            self.asked[0] += 1
            return int(self.asked[0] - slot) % 5 + 1

    return Counting


def test_a_class_is_copied_for_a_sweep_and_warned_of_where_it_plays_itself():
    assert sweep(counting_class()).summary["cells"][0]["pulls"] == [[200, 0, 0, 0, 0]] * 3
    run = aoi_testbed.run(policy=counting_class(), in_process=True, **SMALL)
    assert "shares state" in run.summary["warnings"][0]
    with pytest.warns(UserWarning, match="shares state"):
        episode = environment.play(environment.parallel_env(slots=200), counting_class())
    assert "shares state" in episode["warnings"][0]


def test_a_class_that_only_reads_what_it_shares_gets_no_warning():
    order = np.array([3, 1, 2])

    class Reading(Policy):
        def choose(self, slot, age):
            return int(order[self.source - 1])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert not environment.play(environment.parallel_env(slots=50), Reading)["warnings"]


def test_a_module_that_a_method_imports_is_shared_and_warned_of(tmp_path):
    text = """
        class P(Policy):
            def choose(self, slot, age):
                import counting
                return counting.bump() % 5 + 1
    """
    assert sweep(saved(tmp_path, text)).summary["cells"][0]["caveats"] == ["shared"]


@pytest.mark.parametrize("line", UNSEEDED.values(), ids=UNSEEDED)
@pytest.mark.parametrize("slot_ms", [None, 10])
def test_a_policy_that_the_seed_does_not_fix_is_not_ranked(tmp_path, line, slot_ms):
    swept = sweep(unseeded(tmp_path, line), "dlf", slot_ms=slot_ms)
    own, other = swept.summary["cells"]
    assert (own["caveats"], other["caveats"]) == (["unseeded"], [])
    assert own["significantly_better_than"] == other["significantly_better_than"] == []
    assert "self.rng" in swept.summary["warnings"][0]
    assert "not ranked" in str(swept)
    assert list(swept.frame()["caveats"]) == ["unseeded"] * 3 + [""] * 3


def test_a_run_over_mqtt_stores_that_the_seed_does_not_fix_it(tmp_path, lab):
    lab.start_run("--policy", unseeded(tmp_path, UNSEEDED["numpy"]), "--slots", 50).wait()
    assert "self.rng" in aoi_testbed.load_run(lab.out).summary["warnings"][0]


def test_a_sweep_finds_any_generator_without_a_seed_and_spares_a_derived_one(tmp_path):
    text = """
        class P(Policy):
            derived: bool = False
            def setup(self):
                jumped = np.random.Generator(self.rng.bit_generator.jumped())
                self.own = jumped if self.derived else random.Random()
            def choose(self, slot, age):
                return int(5 * self.own.random()) + 1
    """
    swept = sweep(saved(tmp_path, text), vary={"policy.derived": [False, True]})
    assert [cell["caveats"] for cell in swept.summary["cells"]] == [["unseeded"], []]


def test_a_cache_is_shared_where_a_class_plays_itself_and_is_copied_for_a_sweep():
    counter = functools.cache(lambda: np.zeros(1, np.int64))

    class Counting(Policy):
        def choose(self, slot, age):
            counter()[0] += 1
            return int(counter()[0] - slot) % 5 + 1

    assert sweep(Counting).summary["cells"][0]["pulls"] == [[200, 0, 0, 0, 0]] * 3
    run = aoi_testbed.run(policy=Counting, in_process=True, **SMALL)
    assert "shares state" in run.summary["warnings"][0]


def test_a_global_that_an_installed_policy_writes_once_is_warned_of(tmp_path, monkeypatch):
    (tmp_path / "lib").mkdir()
    (tmp_path / "lib/once.py").write_text(HEAD + PHASES.replace("T0 = self", "T0 = T0 or self"))
    monkeypatch.syspath_prepend(tmp_path / "lib")
    swept = sweep("once:P", vary={"policy.share": [0.1, 0.9]})
    assert [cell["caveats"] for cell in swept.summary["cells"]] == [["shared"]] * 2


def test_a_learners_own_draws_are_not_blamed_on_the_policy_beside_it(tmp_path):
    env, agent = environment.parallel_env(slots=20), environment.PolicyAgent(saved(tmp_path, STAYS))
    seen, infos = env.reset()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        while env.agents:
            actions = {name: np.random.randint(6) for name in env.agents}
            actions["source_1"] = agent.act(seen["source_1"], infos["source_1"])
            seen, *_, infos = env.step(actions)


def phases(tmp_path, **settings):
    return sweep(saved(tmp_path, PHASES), vary={"policy.share": [0.1, 0.9]}, **settings)


def last_channels_pulls(swept):
    return [cell["pulls"][0][4] for cell in swept.summary["cells"]]


def test_a_global_that_setup_sets_has_each_cells_own_value(tmp_path):
    assert last_channels_pulls(phases(tmp_path, audit=False)) == [4, 36]


def test_the_audit_catches_what_no_check_foresaw(tmp_path, monkeypatch):
    monkeypatch.setattr(sources, "_check_own_state", lambda *_: None)
    unaudited = phases(tmp_path, audit=False, out="out")
    assert last_channels_pulls(unaudited) == [4, 4]
    assert [cell["audited"] for cell in unaudited.summary["cells"]] == [False, False]

    audited = phases(tmp_path, out="out")
    assert last_channels_pulls(audited) == [4, 36]
    stored = json.loads((tmp_path / "out/sweep.json").read_text())
    flags = [(cell["compiled"], cell["audited"], cell["runs"]) for cell in stored["cells"]]
    assert flags == [(True, True, 3), (False, True, 3)]
    assert sum("audit" in warning for warning in stored["warnings"]) == 1
    assert last_channels_pulls(phases(tmp_path, out="at-once")) == [4, 36]


def test_a_built_in_policy_is_compiled_and_not_audited():
    (cell,) = sweep("random").summary["cells"]
    assert (cell["compiled"], cell["audited"]) == (True, False)
