"""Real-time scenarios on the virtual clock, alone and in sweeps."""

import json
import math
import os
import subprocess
import sys

import numpy as np
import pytest

import aoi_testbed
from aoi_testbed.cli import app
from aoi_testbed.compose.user_settings import read_scenario
from shared.errors import InputError
from shared.errors import TestbedError as Failure
from source_agent import Policy

LINK = {"delay_ms": 5, "jitter_ms": 4, "tail_ms": 1, "loss": 0.02, "duplication": 0.1}


def faults(*entries):
    return [dict(zip(("slot", "source", "action"), entry, strict=True)) for entry in entries]


@pytest.fixture
def run(scratch):
    def play(**settings):
        given = {"slots": 100, "slot_ms": 20, "policy": "random"} | settings
        return aoi_testbed.run(out=scratch(), report=False, virtual_time=True, **given)

    return play


def missed_slots(run, source):
    return (np.flatnonzero(run.arrays()["channel"][:, source - 1] == 0) + 1).tolist()


def within_sampling_error(share, count):
    return pytest.approx(share, abs=3.5 * math.sqrt(share * (1 - share) / count))


# An answer takes 2d + J(U + V), with U and V uniform on 0 to 1, and has the slot's length S.
# It misses if U + V > x = (S - 2d) / J. In the unit square, that is all but a corner of
# area x²/2 while x ≤ 1, and then a corner of area (2 - x)²/2.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("delay_ms", "share"), [(6, 0), (7, 1 / 8), (8, 1 / 2), (9, 7 / 8), (10, 1)]
)
def test_misses_meet_the_closed_form(run, delay_ms, share):
    summary = run(slots=1000, impairments={"delay_ms": delay_ms, "jitter_ms": 4}).summary
    assert np.mean(summary["miss_rate"]) == within_sampling_error(share, 3000)
    assert summary["late"] == summary["missed"]


@pytest.mark.slow
def test_feedback_delay_moves_the_closed_form_by_whole_slots(run):
    link = {"delay_ms": 17, "jitter_ms": 4}  # S = 40, so x = 1.5
    summary = run(slots=1000, feedback_delay=1, impairments=link).summary
    assert np.mean(summary["miss_rate"]) == within_sampling_error(1 / 8, 3000)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "more"),
    [
        ({"delay_ms": 250, "jitter_ms": 4500}, {}),  # x = 1
        ({"measured_ms": [500, 6000]}, {}),
        ({"measured_ms": [2, 24], "duplication": 0.9}, {"slot_ms": 20}),
    ],
)
def test_heartbeats_and_duplicates_give_a_slow_answer_no_second_chance(run, link, more):
    summary = run(slots=200, impairments=link, **{"slot_ms": 5000} | more).summary
    assert np.mean(summary["miss_rate"]) == within_sampling_error(1 / 2, 600)


def test_under_loss_alone_joining_costs_no_slot_however_short_the_slots(run):
    def traces(slot_ms):
        runs = (run(slot_ms=slot_ms, seed=seed, impairments={"loss": 0.3}) for seed in (1, 2, 3))
        return [each.summary["trace_sha256"] for each in runs]

    assert traces(1) == traces(50)


@pytest.mark.slow
def test_a_restarted_source_gets_its_welcome_through_a_lossy_link(run):
    for seed in range(1, 4):
        restart = {"faults": faults((10, 1, "restart")), "impairments": {"loss": 0.25}}
        restarted = run(sources=1, slots=2500, slot_ms=3, seed=seed, **restart)
        assert restarted.arrays()["channel"][-100:].any()


def test_the_warning_says_what_no_feedback_delay_would_fix(run):
    def warnings(**settings):
        return " ".join(run(sources=1, slot_ms=10, **settings).summary["warnings"])

    slow = warnings(virtual_decision_ms=20)
    assert "longer than a slot" in slow and "is the smallest" not in slow
    assert "no source had a slot to play" in warnings(feedback_delay=100)
    assert "overtaken" in warnings(impairments={"delay_ms": 20, "jitter_ms": 30})
    steady = warnings(impairments={"delay_ms": 1102})  # the first answer comes after the last slot
    assert "feedback_delay = 220 " in steady and "overtaken" not in steady


def test_an_answer_due_at_the_very_deadline_is_always_late(run):
    assert run(impairments={"delay_ms": 10}).summary["missed"] == [100] * 3
    assert run(impairments={"delay_ms": 9.999}).summary["missed"] == [0] * 3


def test_nothing_takes_time_unless_it_is_given_some(run, scratch):
    free = run()
    lock_step = aoi_testbed.run(
        out=scratch(), in_process=True, report=False, slots=100, policy="random"
    )
    assert free.summary["trace_sha256"] == lock_step.summary["trace_sha256"]
    assert (free.summary["virtual_time"], lock_step.summary["virtual_time"]) == (True, False)
    assert "20 ms slots on a virtual clock" in str(free) and free.summary["seconds"] == 2
    given = run(virtual_decision_ms=3, virtual_server_ms="250us")
    for name, took in ("response_ms", 3.5), ("decision_ms", 3), ("lateness_ms", 0):
        assert set(free.summary["timing"][name].values()) == {0}
        assert set(given.summary["timing"][name].values()) == {took}


def test_a_source_that_decides_slower_than_the_slots_falls_ever_further_behind(run):
    rows = run(slots=10, sources=1, virtual_decision_ms=25).frame()
    assert rows.response_ms.tolist() == list(range(25, 75, 5))


def test_faults_strike_at_their_slots(run):
    schedule = faults(
        *((10, 1, "kill"), (400, 1, "restart"), (20, 2, "pause"), (30, 2, "resume")),
        *((40, 3, "cut-off"), (50, 3, "reconnect")),
    )
    played = run(slots=420, faults=schedule)
    assert missed_slots(played, 1) == list(range(10, 400))
    assert missed_slots(played, 2) == list(range(20, 30))
    assert missed_slots(played, 3) == list(range(40, 51))  # its 50th was offered while it was cut
    assert played.summary["late"] == [0, 10, 0]
    (gone,) = (event for event in played.events if event["kind"] == "gone")
    assert gone["source"] == 1 and gone["at_s"] == pytest.approx(0.18 + 5, abs=0.21)
    assert played.summary["agents"][0]["restarts"] == 1


@pytest.mark.slow
def test_another_process_gives_the_same_metrics(run, scratch):
    settings = {"slots": 100, "slot_ms": 20, "hide": "number,clock", "policy": "settle"}
    settings |= {"impairments": [LINK], "faults": faults((30, 2, "restart"))}
    out, call = scratch(), "import aoi_testbed, sys; aoi_testbed.run(out=sys.argv[1], **%r)"
    words = [sys.executable, "-c", call % (settings | {"report": False}), out]
    subprocess.run(
        words, env=os.environ | {"PYTHONHASHSEED": "7", "AOI_VIRTUAL_TIME": "yes"}, check=True
    )
    ours, theirs = run(**settings).summary, json.loads((out / "summary.json").read_text())
    assert {key for key in ours if ours[key] != theirs[key]} <= {"run", "created", "agents"}
    assert sum(ours["late"]) > 10


@pytest.mark.slow
def test_the_tail_is_log_normal_and_leaves_the_other_draws_alone(run):
    link = {"direction": "up", "jitter_ms": 4, "loss": 0.1}
    plain, tailed = (
        run(slots=600, impairments=link | more).frame().response_ms
        for more in ({}, {"tail_ms": 2, "tail_sigma": 0.5})
    )
    assert plain.isna().equals(tailed.isna())
    logs = np.log((tailed - plain).dropna())
    assert (logs.mean(), logs.std()) == pytest.approx((math.log(2), 0.5), abs=0.04)


@pytest.mark.slow
def test_measured_times_are_replayed_whole_and_stored(run, scratch):
    board = run(slots=1200, sources=2, impairments={"source": 2, "direction": "up", "tail_ms": 15})
    measured = board.frame().query("source == 2").response_ms.dropna()
    file = scratch() / "again.toml"
    folder = os.path.relpath(board.folder, file.parent)
    file.write_text(f"[[impairments]]\nmeasured-run = '{folder}'\nmeasured_source = 'source-2'")
    again = run(scenario_file=file, slots=1000, seed=2)
    share = (measured > 20).mean()
    assert share > 0.3 and np.mean(again.summary["miss_rate"]) == within_sampling_error(share, 3000)
    assert set(again.frame().response_ms.dropna()) <= set(measured)
    for wanted, cause in (None, "give measured_source"), (3, "no source 3"), ("x", "source-1, "):
        with pytest.raises(InputError, match=cause):
            run(impairments={"measured_run": board.folder, "measured_source": wanted})
    (board.folder / "run.sqlite").unlink()
    alone = run(slots=1000, seed=2, impairments=again.scenario["impairments"])
    assert alone.summary["trace_sha256"] == again.summary["trace_sha256"]


@pytest.mark.slow
@pytest.mark.xdist_group("sweeps")
def test_a_sweep_has_the_runs_of_virtual_time(run, scratch, caplog):
    common = {"slots": 300, "faults": faults((10, 1, "kill"), (290, 1, "restart"))}
    common |= {"virtual_server_ms": 0.5, "hide": "clock"}
    link = {key: value for key, value in LINK.items() if key != "delay_ms"}
    sweep = aoi_testbed.sweep(
        out=scratch(),
        policies="aloha(p=0.8)",
        runs=2,
        jobs=1,
        slot_ms=20,
        impairments=link,
        vary={"impairments.delay_ms": [0, 5]},
        **common,
    )
    assert "is gone" not in caplog.text
    last = sweep.frame().iloc[-1]
    alone = run(policy="aloha(p=0.8)", seed=2, impairments=LINK, **common).summary
    assert "is gone" in caplog.text
    assert (last.trace_sha256, last.regret) == (alone["trace_sha256"], alone["regret"])
    assert last.miss_rate == pytest.approx(np.mean(alone["miss_rate"])) and last.idle > 0
    assert "on a virtual clock" in str(sweep) and "missed, %" in str(sweep)
    assert "Slots missed on the virtual clock" in (sweep.folder / "report.html").read_text()


@pytest.mark.slow
@pytest.mark.xdist_group("sweeps")
def test_a_sweep_names_the_delay_that_its_runs_needed(run, scratch):
    def swept(**settings):
        given = {"policies": ["random", "dlf"], "runs": 2, "slots": 100, "slot_ms": 10, "jobs": 1}
        return aoi_testbed.sweep(out=scratch(), report=False, **given, **settings).summary

    # Round trips of 8, 24 and 42 ms take one, three and five slots.
    summary = swept(vary={"impairments.delay_ms": [4, 12, 21]})
    assert [cell["delay_needed"] for cell in summary["cells"]] == [None, None, 2, 2, 4, 4]
    late = [warning for warning in summary["warnings"] if "came late" in warning]
    assert len(late) == 2 and "feedback_delay = 4 " in late[1] and "delay_ms=21" in late[1]
    served = swept(impairments={"delay_ms": 21}, feedback_delay=4)["cells"][0]
    assert served["delay_needed"] is None and served["miss_rate"]["mean"] == 0
    paused = swept(faults=faults((10, 1, "pause"), (95, 1, "resume")), source_timeout_s=0.5)
    assert paused["cells"][0]["delay_needed"] is None  # an absence is not a slow link


class NeedsItsHorizon(Policy):
    def choose(self, slot, age):
        return {100: 1}[self.horizon]


@pytest.mark.slow
@pytest.mark.xdist_group("sweeps")
def test_a_timed_sweep_tells_the_true_horizon_and_varies_whole_lists_of_times(scratch):
    given = {"policies": [NeedsItsHorizon], "runs": 1, "slots": 100, "slot_ms": 10, "jobs": 1}
    vary = "impairments.measured_ms=[1,2],[30,40]"
    cells = aoi_testbed.sweep(out=scratch(), report=False, vary=vary, **given).summary["cells"]
    assert [cell["miss_rate"]["mean"] for cell in cells] == [0, 1]


class Broken(Policy):
    def choose(self, slot, age):
        return 1 // (slot < 5)


def test_a_policy_that_fails_unheard_still_fails_the_run(run):
    with pytest.raises(Failure, match="slot 5: Broken raised ZeroDivisionError"):
        run(policy=Broken, sources=1, virtual_decision_ms=1, faults=faults((5, 1, "cut-off")))


def test_a_run_that_can_never_begin_ends_even_without_timeouts(run):
    with pytest.raises(Failure, match="had not all joined after 5 s"):
        run(timeouts=False, join_timeout_s=5, impairments={"loss": 1})


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("run --virtual-time", "needs slot_ms"),
        ("run --virtual-time --slot-ms 5 --external 1", "cannot have outside devices"),
        ("run --virtual-time --slot-ms 5 --broker 127.0.0.1", "--virtual-time uses no MQTT server"),
        ("run --slot-ms 5 --virtual-server-ms 1", "needs virtual_time"),
        ("channel-broker --virtual-time --slot-ms 5", "channel-broker cannot have virtual_time"),
        ("sweep --slot-ms 5 --no-virtual-time", "always has virtual_time"),
        ("sweep --slot-ms 5 --vary impairments.tail_sigma=1,2", "no effect without tail_ms"),
        ("sweep --virtual-time", "without slot_ms"),
        ("sweep --slot-ms 5 --vary impairments.measured_run=nowhere", "there is no run.sqlite"),
        ("sweep --slot-ms 5 --vary impairments.measured_source=1", "needs measured_run"),
    ],
)
def test_refusals(words, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        app(words.split(), standalone_mode=False)


def test_compose_refuses_it(monkeypatch):
    monkeypatch.setenv("AOI_VIRTUAL_TIME", "true")
    with pytest.raises(InputError, match="Compose cannot have virtual_time"):
        read_scenario()
