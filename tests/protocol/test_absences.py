"""Sources, monitors and channel brokers that die, freeze, restart or come twice."""

import pytest

from channel_broker.core import ChannelBroker
from monitor import load_run
from support.simulated import TOPICS, undisturbed_trace


def kinds(world):
    return [
        (e["kind"], e["source"]) for e in load_run(world.folder).events if e["kind"] != "joined"
    ]


def with_source_2_frozen(new_world, **settings):
    world = new_world(**{"slots": 100} | settings)
    world.run_to_slot(50)
    world.frozen.add(world.sources[1])
    return world


def test_a_dead_source_is_named_in_time_and_its_slots_are_missed(new_world):
    world = with_source_2_frozen(new_world)
    summary = world.finish()
    assert summary["complete"] and summary["missed"] == [0, 50, 0]
    assert "source 2 was gone" in summary["warnings"][0]
    gone = load_run(world.folder).events[-1]
    assert (gone["kind"], gone["slot"]) == ("gone", 51) and 5 < gone["at_s"] < 5.5


def test_the_scenario_can_choose_to_stop_instead(new_world):
    summary = with_source_2_frozen(new_world, on_absence="stop").finish()
    assert not summary["complete"] and summary["slots"] == 50
    assert "source 2 is gone" in summary["stopped"]


@pytest.mark.slow
def test_without_timeouts_everyone_waits_for_a_debugger(new_world):
    world = with_source_2_frozen(new_world, timeouts=False)
    world.run_for(700)
    world.frozen.clear()
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=100)


@pytest.mark.parametrize("slot_ms", [None, 5])
def test_a_frozen_source_comes_back(new_world, slot_ms):
    world = with_source_2_frozen(new_world, slots=900, source_timeout_s=1, slot_ms=slot_ms)
    world.run_to_slot(300)
    world.frozen.clear()
    assert 240 < world.finish()["missed"][1] < 800
    assert kinds(world) == [("gone", 2), ("back", 2)]


def test_a_restarted_source_takes_its_place_with_fresh_statistics(new_world):
    world = with_source_2_frozen(new_world, policy="dlf")
    world.add_source(2)
    summary = world.finish()
    assert summary["missed"] == [0, 0, 0] and kinds(world) == [("restarted", 2)]
    # Knowing nothing, DLF tries the lowest channel that it has not yet acquired.
    run = load_run(world.folder).arrays()
    assert run["channel"][50:, 1][run["acquired"][50:, 1]][:5].tolist() == [1, 2, 3, 4, 5]


def test_with_every_source_gone_the_run_stops_rather_than_use_up_its_slots(new_world):
    world = new_world(slots=200)
    world.run_to_slot(50)
    world.frozen.update(world.sources)
    summary = world.finish()
    assert summary["slots"] == 50 and "any source" in summary["stopped"]


def test_a_second_device_with_the_same_name_is_refused_and_the_first_plays_on(new_world):
    world = new_world(slots=900)
    world.run_to_slot(50)
    twin = world.add_source(2)
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=900)
    assert "another agent" in twin.ending.error and "source-2" in twin.ending.error


def test_a_device_that_never_joins_is_named(new_world):
    summary = new_world(external=1, join_timeout_s=20).finish()
    assert "source 3 (an outside device)" in summary["stopped"]


def test_lock_step_waits_for_a_paused_monitor_with_a_bounded_buffer(new_world):
    world = new_world(slots=100, buffer_slots=20)
    world.run_to_slot(10)
    world.frozen.add(world.monitor)
    world.run_for(60)
    assert world.sent_to("source-1", "outcome")[-1]["slot"] <= 30
    world.frozen.clear()
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=100)


def test_a_restarted_monitor_loses_nothing_and_refuses_the_wrong_folder(new_world, tmp_path):
    world = new_world(slots=900)
    world.run_to_slot(400)
    world.frozen.add(world.monitor)
    misplaced = world.add_monitor(tmp_path)
    world.run_until(lambda: misplaced.ending)
    assert "--out" in misplaced.ending.error and not list(tmp_path.iterdir())
    world.monitor = world.add_monitor()
    summary = world.finish()
    assert summary["trace_sha256"] == undisturbed_trace(slots=900)
    assert summary["regret"] == new_world(slots=900).finish()["regret"]


def test_a_second_channel_broker_in_the_namespace_gives_way(new_world):
    world = new_world(slots=200)
    world.run_to_slot(10)
    rival = world.add(ChannelBroker(world.scenario, TOPICS, "a"))
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=200)
    assert "--namespace" in rival.ending.error


def test_a_device_that_keeps_rebooting_cannot_hold_a_slot_open(new_world):
    world = new_world(slots=100, external=1)
    for boot in range(12):
        world.publish("pi", {"v": 1, "type": "join", "token": f"t{boot // 4}"})
        world.run_for(1)
    assert world.broker.ending and world.finish()["policy"] == ["dlh-aa", "dlh-aa", None]


def test_stopping_in_mid_slot_blames_no_source(new_world):
    world = new_world()
    world.run_to_slot(50)
    world.broker.stop("enough", world.now)
    assert world.finish()["stopped"] == "enough"
    assert not world.sent_to("source-1", "error")
