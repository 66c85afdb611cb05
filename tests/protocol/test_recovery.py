"""A killed channel broker goes on from its write-ahead log, with the same result."""

import pytest

from aoi_testbed.launch.fault_injector import FaultInjector
from monitor import load_run
from source_agent import Policy
from support.simulated import TOPICS, undisturbed_trace


def test_a_start_by_hand_goes_on_with_the_draws_where_they_were(new_world):
    settings = {"slots": 300, "bursts": {"to_bad": 0.1, "to_good": 0.2}, "feedback_delay": 2}
    world = new_world(**settings)
    for slot in (1, 64, 70, 200, 299):
        world.run_to_slot(slot)
        world.kill_broker(3, run="other")
    assert world.finish()["trace_sha256"] == undisturbed_trace(**settings)


@pytest.mark.parametrize("away_s", [1, 40])
def test_a_log_whose_agents_are_gone_does_not_block_a_new_run(new_world, away_s):
    world = new_world()
    world.run_to_slot(20)
    world.frozen |= set(world.sources)
    world.add_source(1)
    world.kill_broker(away_s, run="other")
    world.run_for(6)
    assert world.broker.is_stale


def test_in_real_time_the_outage_is_missed_slots_and_no_sources_fault(new_world):
    world = new_world(slots=600, slot_ms=10, buffer_slots=100)
    world.run_to_slot(100)
    world.kill_broker(3)
    summary = world.finish()
    assert summary["complete"] and summary["seconds"] == pytest.approx(6, abs=1e-4)
    assert 300 <= min(summary["missed"]) <= max(summary["missed"]) <= 325
    (warning,) = summary["warnings"]
    assert "down once" in warning
    assert load_run(world.folder).summary == summary


def test_stepping_aside_stores_the_slots_and_leaves_the_run_open(new_world):
    world = new_world(slots=100)
    world.run_to_slot(50)
    world.broker.step_aside(world.now)
    world.run_until(lambda: world.broker.ending)
    assert world.broker.is_unfinished and world.monitor.recorder.run_summary.metrics.slots == 50
    world.start_broker("other")
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=100)


def test_faults_and_absences_survive_kills(new_world):
    faults = [
        {"slot": 10, "source": 2, "action": "cut-off"},
        {"slot": 30, "source": 2, "action": "reconnect"},
    ]
    world = new_world(slots=50, faults=faults, source_timeout_s=1)
    world.add(FaultInjector(world.scenario, TOPICS, lambda fault: None, cuts_links=False))
    for slot in (9, 10, 20, 29, 30):
        world.run_until(lambda slot=slot: world.closed >= slot)
        world.kill_broker(0.1)
    summary = world.finish()
    assert summary["missed"] == [0, 20, 0]
    assert [agent["absences"] for agent in summary["agents"]] == [0, 1, 0]
    assert len(summary["warnings"]) == 2 and "source 2" in summary["warnings"][1]


def with_faults(world):
    """Applies the scenario's faults as the launcher does. A paused source reads on when resumed."""
    unread = []

    def apply(fault):
        index = fault.source - 1
        source = world.sources[index]
        if fault.action in ("kill", "restart"):
            world.frozen.add(source)
        if fault.action == "restart":
            world.sources[index] = world.add_source(fault.source)
        elif fault.action == "pause":
            source.receive = lambda topic, payload, now: unread.append((topic, payload))
        elif fault.action == "resume":
            del source.receive
            for message in unread:
                source.receive(*message, world.now)
            world.attend(source)

    world.add(FaultInjector(world.scenario, TOPICS, apply, cuts_links=False))
    return world


def fault(slot, action, source=1):
    return {"slot": slot, "source": source, "action": action}


@pytest.mark.parametrize("delay", [0, 3])
@pytest.mark.parametrize("resume_at", [22, 30, pytest.param(700, marks=pytest.mark.slow)])
def test_a_pause_costs_exactly_its_slots_whatever_the_clock_does(new_world, delay, resume_at):
    def play(hop_s=0.001, kill_at=None):
        faults = [fault(20, "pause"), fault(resume_at, "resume")]
        settings = {"slots": resume_at + 40, "feedback_delay": delay, "faults": faults}
        world = with_faults(new_world(lambda *_: [hop_s], policy="dl-ts", **settings))
        if kill_at:
            world.run_until(lambda: world.closed >= kill_at)
            world.kill_broker(2, run="other")
        summary = world.finish()
        assert summary["missed"][0] - summary["idle"][0] == resume_at - 20
        return summary["trace_sha256"]

    assert play() == play(hop_s=0.004) == play(kill_at=resume_at - 2)


@pytest.mark.parametrize("action", ["restart", "kill"])
def test_a_start_by_hand_goes_on_though_a_fault_has_just_taken_the_only_agent(new_world, action):
    def play(is_killed):
        faults = [fault(20, action), *([fault(30, "restart")] if action == "kill" else [])]
        world = with_faults(new_world(sources=1, slots=60, faults=faults))
        first = world.sources[0]
        world.run_until(lambda: first in world.frozen)
        if is_killed:
            world.kill_broker(1, run="other")
        return world.finish()["trace_sha256"]

    assert play(True) == play(False)


@pytest.mark.parametrize("monitor_waits", [True, False])
def test_without_timeouts_the_monitor_confirms_the_run_when_no_agent_is_asked(
    new_world, monitor_waits
):
    world = new_world(slots=100, slot_ms=10, feedback_delay=5, timeouts=False)
    world.run_to_slot(97)
    if not monitor_waits:
        world.frozen.add(world.monitor)
    world.kill_broker(40, run="other")
    assert world.finish()["complete"] == monitor_waits != world.broker.is_stale


def test_an_outage_in_real_time_leaves_no_gap_and_makes_nobody_late(new_world):
    world = new_world(slots=400, slot_ms=10, buffer_slots=20, impairments=[{"delay_ms": 3}])
    world.run_until(lambda: world.closed == 100)
    world.kill_broker(1)
    summary = world.finish()
    assert summary["complete"] and summary["late"] == [0, 0, 0]


def test_an_outage_in_lock_step_is_said_to_count_in_the_times(new_world):
    world = new_world(slots=100)
    world.run_to_slot(50)
    world.kill_broker(20)
    summary = world.finish()
    (warning,) = summary["warnings"]
    assert summary["seconds"] > 20 and "ages in milliseconds" in warning


class FailsAtFifty(Policy):
    def choose(self, slot, age):
        return 1 // (slot != 50 or self.source != 2)


@pytest.mark.parametrize("cause", ["outage", "loss"])
def test_a_policys_failure_ends_the_run_though_it_is_not_heard_at_once(new_world, cause):
    lost = []

    def network(topic, payload):
        if cause == "loss" and b'"error"' in payload and len(lost) < 3:
            lost.append(payload)
            return []
        return [0.001]

    world = new_world(network, slots=200, policy=f"{__file__}:FailsAtFifty")
    world.run_until(lambda: world.sources[1].failure)
    if cause == "outage":
        world.kill_broker(3)
    summary = world.finish()
    assert not summary["complete"] and "ZeroDivisionError" in summary["stopped"]
    assert "ZeroDivisionError" in world.sources[1].ending.error


def test_counts_of_refused_messages_survive_kills(new_world):
    world = new_world(slots=40)
    for slot in (5, 15, 25):
        world.run_until(lambda slot=slot: world.closed >= slot)
        world.publish("stranger", b"?")
        world.publish("stranger", b"?")
        world.run_until(lambda slot=slot: world.closed >= slot + 2)
        world.kill_broker()
    assert world.finish()["rejected"] == {"strangers": {"not-json": 6}}
