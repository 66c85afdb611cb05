"""A user's medium, in every way of running."""

import copy
import gc
import json
import pickle
import re
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import aoi_testbed
from aoi_testbed import InputError, Medium, environment
from aoi_testbed.launch import launcher
from aoi_testbed.medium.checked_medium import CheckedMedium, playing
from aoi_testbed.medium.hang_guard import HangGuard, Hung
from monitor.storage.sweep_store import SweepStore
from shared.config.scenario import build_scenario
from support.basics import until
from support.processes import read_summary, stored_slots

# Each instance writes a line when it is set up, for each slot, and when it is closed.
LOSSY = """
import os, signal, subprocess, time
from aoi_testbed import Medium

class Lossy(Medium):
    loss: float = 0.5
    failing: int = 0
    how: str = "raise"
    seen = []  # a run must not find an earlier run's slots here

    def setup(self):
        self.log = open(f"calls-{time.monotonic_ns()}-{os.getpid()}", "w", buffering=1)
        print("setup", self.rng.random(), file=self.log)
        if self.how == "setup":
            raise OSError("no radio")

    def play(self, slot, choices):
        print(slot, file=self.log)
        self.seen.append(slot)
        if slot == self.failing:
            return self.fail(choices)
        loss = self.loss * (len(self.seen) % 2 + 1) / 2
        return [m for m, n in enumerate(choices, 1) if n and self.rng.random() > loss]

    def fail(self, choices):
        if self.how == "block":
            os.read(os.pipe()[0], 1)
        while self.how == "spin": pass
        if self.how == "exit":
            raise SystemExit(3)
        if self.how == "base":
            raise GeneratorExit
        if self.how == "interrupt":
            raise KeyboardInterrupt
        if self.how == "crash":
            os._exit(3)
        if self.how == "kill":
            os.kill(os.getpid(), signal.SIGKILL)
        return {
            "nothing": None, "text": "12", "flags": [True, False], "zero": [0],
            "idle": [[*choices, None].index(None) + 1], "generator": (1 / 0 for _ in choices),
        }[self.how]

    def close(self):
        print("close", file=self.log)
        self.log.close()
"""
WORLD = {"sources": 3, "channels": 2, "slots": 40, "seed": 5}
POLICY = "aloha(p=0.5)"


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("lossy.py").write_text(LOSSY)


def run(**settings):
    usual = WORLD | {"policy": POLICY, "in_process": True, "report": False, "dashboard": False}
    return aoi_testbed.run(**usual | settings)


def sweep(**settings):
    usual = WORLD | {"policies": [POLICY], "runs": 2, "jobs": 1, "report": False, "crowded": True}
    return aoi_testbed.sweep(**usual | settings)


def traces(swept):
    store = SweepStore(swept.folder)
    try:
        return [each["trace_sha256"] for each in store.runs(0)]
    finally:
        store.close()


def instances():
    return [file.read_text().splitlines() for file in sorted(Path().glob("calls-*"))]


def assert_played_in_order_and_closed():
    assert instances()
    for first, *slots, last in instances():
        assert first.startswith("setup") and last == "close"
        assert slots == [str(slot + 1) for slot in range(len(slots))]


class Coin(Medium):
    loss: float = 0.5

    def play(self, slot, choices):
        return (m for m, n in enumerate(choices, 1) if n and self.rng.random() > self.loss)


def test_one_seed_gives_one_trace_in_every_way():
    medium, clock = "lossy.py:Lossy(loss=0.3)", {"slot_ms": 10, "virtual_time": True}
    first, second = (run(medium=medium, seed=seed).summary["trace_sha256"] for seed in (5, 6))
    assert first != second
    assert [len(calls) for calls in instances()] == [42, 42]
    assert run(medium="lossy.py:Lossy").summary["trace_sha256"] != first
    assert run(medium="lossy:Lossy(loss=0.3)", **clock).summary["trace_sha256"] == first
    env = environment.parallel_env(medium=medium, **WORLD)
    assert [environment.play(env, POLICY)["trace_sha256"] for _ in "12"] == [first, second]
    for swept in (sweep(medium=medium), sweep(medium=medium, **clock)):
        assert traces(swept) == [first, second]
        assert [cell["compiled"] for cell in swept.summary["cells"]] == [False]
    assert_played_in_order_and_closed()


def test_the_medium_alone_decides_and_is_told_the_choices():
    class Everyone(Medium):
        def play(self, slot, choices):
            with Path("told").open("a") as file:
                print(choices, file=file)
            return [m for m in (1, 2) if choices[m - 1]]

    env = environment.parallel_env(medium=Everyone, **WORLD)
    env.reset()
    for actions, expected in (
        ((1, 1, 1), [(True, True), (True, True), (False, False)]),
        ((0, 1, 2), [(False, False), (True, True), (True, False)]),
    ):
        seen = env.step(dict(zip(env.agents, actions, strict=True)))[0].values()
        assert [environment.Observation.read(each)[-2:] for each in seen] == expected
    assert Path("told").read_text().splitlines() == ["[1, 1, 1]", "[None, 1, 2]"]


def test_a_class_goes_to_workers_and_into_copies_of_an_environment():
    medium = aoi_testbed.with_parameters(Coin, loss=0.2)
    expected = run(medium="Coin(loss=0.2)").summary["trace_sha256"]
    assert traces(sweep(medium=medium, jobs=2))[0] == expected
    env = environment.parallel_env(medium=medium, **WORLD)
    for each in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(copy.deepcopy(env)))):
        assert environment.play(each, POLICY, seed=5)["trace_sha256"] == expected


def test_each_run_and_episode_plays_a_fresh_copy_of_a_class(caplog):
    class Tiring(Medium):
        seen = []  # noqa: RUF012

        def play(self, slot, choices):
            self.seen.append(slot)
            return [m for m, n in enumerate(choices, 1) if n and len(self.seen) <= 40]

    env = environment.parallel_env(medium=Tiring, **WORLD)
    results = [run(medium=Tiring).summary for _ in "12"]
    results += [environment.play(env, POLICY, seed=5) for _ in "12"]
    assert len({each["trace_sha256"] for each in results}) == 1
    assert not Tiring.seen and "cannot be copied" not in caplog.text


def test_a_class_that_cannot_be_copied_plays_with_a_warning(caplog):
    class Locked(Coin):
        lock = threading.Lock()

    assert run(medium=Locked).summary["complete"]
    assert "Locked cannot be copied" in caplog.text
    caplog.clear()
    assert environment.play(environment.parallel_env(medium=Locked, **WORLD), POLICY)["total_aoi"]
    assert "Locked cannot be copied" in caplog.text


def test_a_sweep_varies_the_medium():
    swept = sweep(vary={"medium": ["Coin(loss=0)", aoi_testbed.with_parameters(Coin, loss=1)]})
    good, dead = (cell["total_aoi"]["mean"] for cell in swept.summary["cells"])
    assert good < dead == 3 * (1 + 40) / 2
    assert "two ways" not in json.dumps(swept.summary)


def test_an_edited_medium_is_not_mixed_into_a_sweep():
    Path("lossy.py").write_text("import table\n" + LOSSY)
    Path("table.py").write_text("")
    for _ in range(2):
        sweep(medium="lossy.py:Lossy", out="out")
    Path("table.py").write_text("edited = True")
    with pytest.raises(InputError, match="your medium has changed"):
        sweep(medium="lossy.py:Lossy", out="out")


def test_a_medium_that_ignores_the_seed_is_named_and_the_policy_is_not():
    class Unseeded(Medium):
        def play(self, slot, choices):
            import secrets

            return [m for m, n in enumerate(choices, 1) if n and secrets.randbits(1)]

    swept = sweep(medium=Unseeded, policies=["source_agent.policies.paper:Dlf"], channels=3)
    for summary in (swept.summary, json.loads((swept.folder / "sweep.json").read_text())):
        (warning,) = (each for each in summary["warnings"] if "self.rng" in each)
        assert "medium class:Unseeded" in warning and not summary["cells"][0]["caveats"]


@pytest.mark.parametrize(
    ("how", "cause"),
    [
        ("raise", "raised KeyError"),
        ("exit", "raised SystemExit"),
        ("base", "raised GeneratorExit"),
        ("generator", "raised ZeroDivisionError"),
        ("nothing", "returned None"),
        ("text", "returned '12'"),
        ("flags", r"returned \[True, False\]"),
        ("zero", "named source 0"),
        ("idle", r"named source \d, which did not send"),
        ("block", r"did not return within 0.5 s .*os\.read.*source_timeout_s"),
        ("spin", "did not return within 0.5 s .*while"),
    ],
)
def test_a_failure_stops_the_run_with_its_slot_and_line(how, cause):
    medium, handler = f"lossy.py:Lossy(failing=30,how={how})", signal.getsignal(signal.SIGURG)
    limit = {"source_timeout_s": 0.5} if how in ("block", "spin") else {}
    with pytest.raises(aoi_testbed.IncompleteRun) as raised:
        run(medium=medium, policy="aloha(p=0.1)", out="out", **limit)
    assert re.search(f"slot 30: the medium Lossy {cause}", text := str(raised.value))
    assert re.search(r"\(lossy\.py, line \d+", text) and "\n" not in text
    assert stored_slots(Path("out")) == 29
    assert_played_in_order_and_closed()
    assert signal.getsignal(signal.SIGURG) == handler


def test_an_interrupt_in_a_medium_is_no_failure_of_it():
    with pytest.raises(KeyboardInterrupt):
        run(medium="lossy.py:Lossy(failing=30,how=interrupt)")
    assert_played_in_order_and_closed()


def test_our_own_error_from_a_medium_is_shown_as_its_text():
    class Lacking(Coin):
        def setup(self):
            raise aoi_testbed.TestbedError("no compiler")

    with pytest.raises(aoi_testbed.TestbedError, match=r"Lacking stopped: no compiler$"):
        environment.parallel_env(medium=Lacking, **WORLD).reset()


@pytest.mark.slow
def test_a_medium_that_ends_its_process_is_named():
    with pytest.raises(aoi_testbed.IncompleteRun, match=r"channel broker .*medium lossy\.py:Lossy"):
        run(medium="lossy.py:Lossy(failing=30,how=crash)", in_process=False)


def test_a_failure_stops_a_sweep_and_an_episode():
    for medium, cause in (("failing=30", "slot 30: .*KeyError"), ("how=setup", "no radio")):
        medium = f"lossy.py:Lossy({medium})"
        for clock in ({}, {"slot_ms": 10}):
            with pytest.raises(aoi_testbed.TestbedError, match=f"seed 5: .*{cause}"):
                sweep(medium=medium, **clock)
        env = environment.parallel_env(medium=medium, **WORLD)
        with pytest.raises(aoi_testbed.TestbedError, match=cause):
            environment.play(env, POLICY)
        assert not env.agents
    assert_played_in_order_and_closed()


def test_an_abandoned_episode_is_closed():
    env = environment.parallel_env(medium="lossy.py:Lossy", **WORLD)
    for abandon, closed in ((env.reset, [True, False]), (env.close, [True] * 3)):
        env.reset()
        abandon()
        assert [calls[-1] == "close" for calls in instances()][-len(closed) :] == closed
    env.reset()
    del env, abandon
    gc.collect()
    assert_played_in_order_and_closed()


def test_a_hang_is_found_outside_the_main_thread_too():
    threads = set(threading.enumerate())
    medium = "lossy.py:Lossy(failing=3,how=spin)"
    env = environment.parallel_env(medium=medium, source_timeout_s=0.5, **WORLD)
    with ThreadPoolExecutor(1) as thread, pytest.raises(aoi_testbed.TestbedError) as raised:
        thread.submit(environment.play, env, POLICY).result()
    assert re.search(r"slot 3: .*did not return.*lossy\.py, line \d+: while", str(raised.value))
    assert_played_in_order_and_closed()
    until(lambda: set(threading.enumerate()) <= threads, "the endless loop to end")


def test_an_answer_after_an_interruption_is_not_used():
    def stubborn():
        try:
            time.sleep(60)
        except BaseException:
            return []

    guard = HangGuard(0.05)
    with pytest.raises(Hung):
        guard.call(stubborn, 0.05)
    guard.close()


def test_without_timeouts_a_slow_medium_is_waited_for():
    class Slow(Medium):
        def play(self, slot, choices):
            time.sleep(0.8)
            return []

    assert run(medium=Slow, slots=1, source_timeout_s=0.5, timeouts=False).summary["complete"]


def test_a_failure_to_close_is_a_warning(caplog):
    class Untidy(Coin):
        def close(self):
            raise OSError("stuck")

    assert run(medium=Untidy).summary["complete"]
    assert "Untidy raised OSError: stuck" in caplog.text


def test_a_source_named_twice_is_refused():
    Path("twice.py").write_text(LOSSY + "    def play(self, slot, choices): return choices")
    medium = CheckedMedium.of(build_scenario(WORLD | {"medium": "twice.py:Lossy"}))
    with playing(medium), pytest.raises(aoi_testbed.TestbedError, match="twice"):
        medium(1, [1, 1, 2])


class NoPlay(Medium):
    pass


@pytest.mark.parametrize(
    ("medium", "cause"),
    [
        ("gateway", "cannot .*gateway"),
        ("absent.py:Lossy", "medium absent.py:Lossy: there is no file"),
        ("lossy.py:Other", "no class Other derived from Medium"),
        ("lossy.py:Lossy(los=1)", "loss"),
        ("lossy.py:Lossy(failing=0.5)", "failing is 0.5"),
        ("class:Gone", "give the class itself"),
        (NoPlay, r"needs a method play\(self, slot, choices\)"),
        (aoi_testbed.Policy, "not a name or a subclass of Medium"),
    ],
)
def test_what_is_no_medium_is_refused_before_anything_is_stored(medium, cause):
    for start in (run, sweep, environment.parallel_env):
        with pytest.raises(InputError, match=cause):
            start(medium=medium, channels=2)
    assert not Path("results").exists()


def test_other_misuses_are_refused():
    with pytest.raises(InputError, match="derived from Policy"):
        run(medium="lossy.py:Lossy", policy="lossy.py:Lossy")
    with pytest.raises(InputError, match="shuffle"):
        sweep(medium=Coin, shuffle=True)
    with pytest.raises(InputError, match=r"cannot .*gateway"):
        sweep(vary="medium=lossy.py:Lossy,gateway")


@pytest.mark.slow
def test_over_mqtt_the_trace_is_the_same_and_no_source_gets_the_class(monkeypatch):
    class Turns(aoi_testbed.Policy):
        def choose(self, slot, age):
            return (self.source + slot) % self.channels + 1

    sent, start_role = {}, launcher.start_role

    def start_and_note(role, *arguments, **config):
        sent[role] = list(config.get("pickled", ()))
        return start_role(role, *arguments, **config)

    monkeypatch.setattr(launcher, "start_role", start_and_note)
    local, real = (run(medium=Coin, policy=Turns, in_process=each) for each in (True, False))
    assert real.summary["trace_sha256"] == local.summary["trace_sha256"]
    assert sent == {"channel-broker": ["class:Coin"], "monitor": [], "source": ["class:Turns"]}


def test_a_channel_broker_alone_plays_on_after_a_kill_and_reports_a_hang(lab, server):
    """The first instance kills its process in slot 20, and the second hangs in slot 30."""
    Path("twice.py").write_text(
        LOSSY
        + """
class Twice(Lossy):
    def setup(self):
        is_first = not any(name.startswith("calls-") for name in os.listdir())
        self.failing, self.how = (20, "kill") if is_first else (30, "block")
        super().setup()
"""
    )
    variables = {f"AOI_{key.upper()}": str(value) for key, value in WORLD.items()}
    variables |= {"AOI_BROKER": server.url, "AOI_POLICY": POLICY, "AOI_SOURCE_TIMEOUT_S": "4"}
    command = ("channel-broker", "--medium", "twice.py:Twice")
    lab.start("source", "--count", 3, "--number", 1, "--broker", server.url)
    quiet = ("--no-report", "--no-dashboard")
    monitor = lab.start("monitor", "--out", lab.out, *quiet, "--broker", server.url)
    lab.start(*command, **variables).wait(-signal.SIGKILL)
    assert "slot 30: the medium Twice did not return" in lab.start(*command, **variables).wait(1)
    monitor.wait(1)

    (first_draw, *first), (second_draw, *second) = instances()
    assert first == [str(slot) for slot in range(1, 21)]
    assert second == [*map(str, range(20, 31)), "close"]
    assert first_draw != second_draw
    assert stored_slots(lab.out) == 29
    assert "medium played from slot 20" in " ".join(read_summary(lab.out)["warnings"])
    kept, clean = aoi_testbed.load_run(lab.out), run(medium="lossy.py:Lossy", slots=19)
    columns = ["slot", "source", "channel", "success", "aoi"]
    assert kept.frame()[columns].head(3 * 19).equals(clean.frame()[columns])
