"""Crowds, a link per source and what is hidden, between the live cores."""

import json
import re

import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor import load_run
from monitor.dashboard.server import ThrottledCache
from shared import limits
from shared.model.world import World
from shared.protocol.messages import packet_size
from support.simulated import HOP_S, RUN, TOPICS
from support.worlds import EVERYTHING, TOUCHY

CROWD = {"sources": 512, "policy": "aloha"}
ENVELOPE = {"v": 1, "token": "t", "run": RUN}
SLEEPY = {"sources": 8, "mu": [0.9, 0.6], "hide": "clock", "policy": TOUCHY}


def sleepiest(world):
    sleeps = World(world.scenario).sleeps
    assert max(sleeps) >= 5
    return sleeps.index(max(sleeps)) + 1, max(sleeps)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        *({"hide": word} for word in ("nothing", "number", "clock", "collisions")),
        {"collision": "all-lose", "slot_ms": 10},
        {"impairments": [{"loss": 0.2, "duplication": 0.2, "jitter_ms": 30}], "timeouts": False},
        {"slots": 1},  # some never wake
    ],
    ids=str,
)
def test_live_cores_and_sweeps_give_the_same_metrics(new_world, settings):
    world = new_world(**EVERYTHING | {"slots": 80} | settings)
    summary, swept = world.finish(), simulate(world.scenario).as_dict()
    assert summary["complete"] and not summary["warnings"] and summary["format"] == 2
    assert {key: summary[key] for key in swept} == swept
    assert summary["idle"] == summary["missed"] and summary["miss_rate"] == [0] * 4
    assert load_run(world.folder).summary == summary


def test_equal_rows_give_the_trace_and_the_format_of_mu(new_world):
    row = [0.8, 0.3, 0.6]
    by_rows, by_mu = (
        new_world(slots=80, **channels).finish()
        for channels in ({"source_mu": [row] * 3}, {"mu": row})
    )
    assert by_rows["trace_sha256"] == by_mu["trace_sha256"]
    assert by_rows["format"] == by_mu["format"] == 1


def test_a_long_sleep_is_no_absence_and_no_silence(new_world):
    world = new_world(**SLEEPY, slots=10, slot_ms=3000, peer_timeout_s=2, source_timeout_s=1)
    number, sleep = sleepiest(world)
    world.run_for(3 * sleep - 1)
    assert not world.sent_to(f"source-{number}", "outcome")
    assert {presence for _, presence in world.monitor.status.members} == {"connected"}
    summary = world.finish()
    assert summary["complete"] and not summary["warnings"] and not summary["rejected"]
    assert not [source.ending.error for source in world.sources if source.ending.error]


def test_a_silent_sleeper_is_gone_only_after_it_wakes(new_world):
    world = new_world(**SLEEPY, slots=20)
    number, sleep = sleepiest(world)
    world.run_until(lambda: world.broker.phase == "running")
    world.frozen.add(world.sources[number - 1])
    summary = world.finish()
    assert (summary["missed"][number - 1], summary["idle"][number - 1]) == (20, sleep)
    (warning,) = summary["warnings"]
    assert f"source {number} " in warning and f" {20 - sleep} slots" in warning


def test_a_restarted_source_goes_on_by_its_own_count(new_world):
    world = new_world(**SLEEPY, slots=40)
    number, sleep = sleepiest(world)
    world.run_to_slot(20)
    world.frozen.add(world.sources[number - 1])
    world.add_source(number)
    assert world.finish()["agents"][number - 1]["restarts"] == 1
    outcomes = world.sent_to(f"source-{number}", "outcome")
    assert {outcome["slot"] for outcome in outcomes} == set(range(41 - sleep))


def test_a_late_attempt_to_send_nothing_is_not_idle(new_world):
    def network(topic, payload):
        is_held = topic == TOPICS.up(f"source-{number}") and b'"attempt"' in payload
        return [0.025 if is_held else HOP_S]

    world = new_world(network, **SLEEPY, slots=30, slot_ms=10)
    number, sleep = sleepiest(world)
    summary = world.finish()
    assert (summary["idle"][number - 1], summary["late"][number - 1]) == (sleep, 30 - sleep)
    assert summary["miss_rate"][number - 1] == (30 - sleep) / 30
    assert load_run(world.folder).summary == summary


def test_refusals_and_the_timeout_give_nothing_away(new_world):
    faults = [{"slot": 40, "source": 8, "action": "cut-off"}]
    timeouts = set()
    for slots in (50, 5000):
        world = new_world(**SLEEPY, slots=slots, faults=faults)
        world.run_for(0.3)
        timeouts.add(world.sent_to("source-8", "welcome")[0]["timeout_s"])
    assert len(timeouts) == 1

    world = new_world(**SLEEPY | {"hide": "number,clock"}, external=8, slots=50)
    world.run_for(0.1)
    number, _ = sleepiest(world)
    world.publish("pi", ENVELOPE | {"type": "join", "source": number})
    world.publish("rival", ENVELOPE | {"type": "join", "source": number})
    assert re.findall(r"\d+", world.sent_to("rival", "error")[0]["detail"]) == [str(number)]
    for other in range(7):
        world.publish(f"other-{other}", ENVELOPE | {"type": "join"})
    world.run_until(lambda: world.sent_to("pi", "outcome"))
    world.publish("pi", ENVELOPE | {"type": "attempt", "slot": 2, "channel": 1})
    assert re.findall(r"\d+", world.sent_to("pi", "error")[0]["detail"]) == ["2", "1"]
    assert world.sent_to("pi", "welcome")[0]["source"] == 1
    world.run_for(1)
    assert world.monitor.status.members[number - 1][0] == "pi"


@pytest.mark.parametrize("kind", ["device", "source"])
def test_a_name_that_counts_does_not_tell_the_place(new_world, kind):
    names = [f"{kind}-{index}" for index in range(1, 9)]

    def places(order, **settings):
        world = new_world(sources=8, external=8, **settings)
        world.run_for(0.1)
        for name in order:
            world.publish(name, ENVELOPE | {"type": "join"})
        world.run_for(0.5)
        return [name for name, _ in world.monitor.status.members]

    assert places(names[::-1]) == names
    hidden = places(names, hide="number")
    assert places(names[::-1], hide="number") == hidden
    assert names != hidden != places(names, hide="number", seed=2)


@pytest.mark.slow
def test_the_largest_crowd_is_recorded_whole_in_small_packets(new_world):
    count = limits.MAX_SOURCES
    rows = [[1 - index / 2048] for index in range(count)]
    world = new_world(source_mu=rows, external=count, hide="collisions", slots=2)
    world.run_for(0.1)
    names = world.scenario.device_names
    for name in names:
        world.publish(name, ENVELOPE | {"type": "join", "policy": "by-hand"})
    for slot in (1, 2):
        world.run_for(0.05)
        for name in names:
            world.publish(name, ENVELOPE | {"type": "attempt", "slot": slot, "channel": 1})
    world.run_until(lambda: world.broker.phase == "ended")
    summary = load_run(world.folder).summary
    assert summary["complete"] and summary["collisions"] == 2 and not any(summary["missed"])
    assert [agent["name"] for agent in summary["agents"]] == list(names)
    down = [(topic, payload) for topic, payload in world.said if "/down/" in topic]
    assert max(packet_size(*message) for message in down) <= limits.PACKET_BYTES
    results = [json.loads(payload) for _, payload in down if b'"channel":1,' in payload]
    assert len(results) >= 2 * count and all(result["acquired"] for result in results)


def test_a_crowds_warnings_name_only_a_few(new_world):
    world = new_world(sources=14, mu=[1], policy=TOUCHY, slots=9)
    world.run_to_slot(1)
    world.frozen |= set(world.sources[1:])
    *named, rest = world.finish()["warnings"]
    assert len(named) == 10 and rest.startswith("3 more")


@pytest.mark.parametrize(("mu", "label"), [([1, 1], "dlf"), ([1], "dlf, by an older agent")])
def test_an_older_agent_is_not_recorded_as_knowing_the_rule_for_crowds(new_world, mu, label):
    world = new_world(sources=2, mu=mu, external=1, policy="dlf", slots=1)
    world.run_for(0.1)
    world.publish("pi", ENVELOPE | {"type": "join", "policy": "as-told"})
    assert world.finish()["policy"] == ["dlf", label]


@pytest.mark.slow
def test_a_waiting_crowd_sends_a_bounded_number_of_joins(new_world):
    world = new_world(**CROWD, external=1, slots=2)
    world.run_for(1)
    world.said.clear()
    world.run_for(2)
    joins = sum(topic.startswith(TOPICS.up("")) for topic, _ in world.said)
    assert 511 <= joins <= 2 * 520


@pytest.mark.slow
def test_a_crowd_holds_fewer_slots_for_a_stalled_monitor(new_world):
    world = new_world(**CROWD, slots=12, buffer_slots=8)
    world.run_until(lambda: world.broker.phase == "running")
    world.frozen.add(world.monitor)
    world.run_for(0.5)
    assert max(outcome["next"] for outcome in world.sent_to("source-1", "outcome")) == 4
    world.frozen.clear()
    assert world.finish()["complete"]


def test_the_dashboard_takes_a_twentieth_of_the_monitors_time():
    now = 0.0

    def slow_state():
        nonlocal now
        now += 0.125
        return now

    latest, answers = ThrottledCache(slow_state, lambda: now), set()
    while now < 10:
        answers.add(latest.as_json())
        now += 0.125
    assert len(answers) == 4
