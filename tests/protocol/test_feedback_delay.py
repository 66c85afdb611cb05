"""Outcomes that come slots late, between the live cores."""

import json
import re

import pytest

from aoi_testbed.sweeps.engine import simulate
from monitor import load_run
from monitor.summaries.run_text import describe
from shared.protocol.records import FaultsApplied
from support.simulated import HOP_S, RUN, TOPICS
from support.worlds import EVERYTHING, TOUCHY

BAD_LINKS = [{"loss": 0.2, "duplication": 0.2, "jitter_ms": 30}]


def ended_well(world):
    world.run_until(lambda: all(source.ending for source in world.sources), longest_s=10)
    return not any(source.ending.exit_status for source in world.sources)


def missed_slots(world, source):
    rows = load_run(world.folder).frame().query(f"source == {source}")
    return rows.slot[rows.channel.isna()].tolist()


def is_about(payload, kind, slot):
    message = json.loads(payload)
    return message["type"] == kind and message["slot"] == slot


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"feedback_delay": 1, "hide": "nothing"},
        {"impairments": BAD_LINKS, "timeouts": False},
        {"slot_ms": 10, "impairments": [{"delay_ms": 20}]},
        *({"slots": slots} for slots in (1, 5, 6, 7)),
        {"slots": 3, "slot_ms": 10},
    ],
    ids=str,
)
def test_live_cores_and_sweeps_give_the_same_metrics(new_world, settings):
    world = new_world(**EVERYTHING | {"slots": 80, "feedback_delay": 5} | settings)
    summary, swept = world.finish(), simulate(world.scenario).as_dict()
    assert summary["complete"] and ended_well(world)
    assert len(summary["warnings"]) == (summary["slots"] <= 5)  # that nothing was left to play
    assert {key: summary[key] for key in swept} == swept
    assert summary["idle"] == summary["missed"] and summary["miss_rate"] == [0] * 4
    assert load_run(world.folder).summary == summary


def test_outcomes_ask_ahead_and_the_last_ask_for_nothing(new_world):
    world = new_world(slots=5, feedback_delay=2)
    world.finish()
    told = {each["slot"]: each["next"] for each in world.sent_to("source-1", "outcome")}
    assert told == {0: 3, 1: 4, 2: 5, 3: 0, 4: 0, 5: 0}


def test_an_attempt_for_a_slot_that_no_outcome_asked_for_is_refused(new_world):
    world = new_world(sources=1, external=1, slots=9, feedback_delay=2)
    world.run_for(0.1)
    envelope = {"v": 1, "token": "t", "run": RUN}
    world.publish("pi", envelope | {"type": "join"})
    world.run_for(0.1)
    for slot in (1, 2, 4):
        world.publish("pi", envelope | {"type": "attempt", "slot": slot, "channel": 1})
    assert [error["reason"] for error in world.sent_to("pi", "error")] == ["wrong-slot"] * 3


def test_a_lost_welcome_is_repeated_even_after_a_run_that_asked_for_nothing(new_world):
    world = new_world(sources=1, external=1, slots=2, feedback_delay=2)
    world.run_for(0.1)
    join = {"v": 1, "type": "join", "token": "t"}
    world.publish("pi", join)
    world.run_until(lambda: world.broker.phase == "ended")
    world.publish("pi", join)
    assert len(world.sent_to("pi", "welcome")) == 2


@pytest.mark.parametrize(
    ("way", "kind", "slot", "delays", "missed", "late"),
    [
        ("down", "outcome", 20, [], [24], 0),
        ("down", "outcome", 20, [0.015], [24], 0),  # overtaken, so the agent ignores it
        ("down", "outcome", 20, [HOP_S, 0.015], [], 0),
        ("up", "attempt", 24, [], [24], 0),
        ("up", "attempt", 24, [0.0385], [], 0),  # overtaken, and just in time
        ("up", "attempt", 24, [0.0395], [24], 1),
    ],
)
def test_in_real_time_one_mishap_costs_at_most_its_own_slot(
    new_world, way, kind, slot, delays, missed, late
):
    def network(topic, payload):
        is_hit = topic == getattr(TOPICS, way)("source-2") and is_about(payload, kind, slot)
        return delays if is_hit else [HOP_S]

    world = new_world(network, slots=40, slot_ms=10, feedback_delay=3)
    summary = world.finish()
    assert missed_slots(world, 2) == [1, 2, 3, *missed]
    assert (summary["idle"], summary["late"]) == ([3] * 3, [0, late, 0])
    response_ms = load_run(world.folder).frame().query("source == 2").set_index("slot").response_ms
    assert response_ms.drop([1, 2, 3, 24]).tolist() == pytest.approx([2] * 36)
    if way == "up" and delays:
        assert response_ms[24] == pytest.approx(1000 * (HOP_S + delays[0]))


@pytest.mark.parametrize("slot_ms", [None, 100])
def test_a_successor_is_told_nothing_of_the_attempts_that_it_inherits(new_world, slot_ms):
    world = new_world(slots=90, slot_ms=slot_ms, feedback_delay=40, policy="dlf")
    world.run_to_slot(10)
    world.frozen.add(world.sources[1])
    world.add_source(2)
    summary = world.finish()
    assert summary["agents"][1]["restarts"] == 1 and not summary["agents"][1]["absences"]
    missed = missed_slots(world, 2)[40:]
    assert missed == list(range(51, 51 + len(missed))) and bool(missed) == bool(slot_ms)
    told = {each["slot"] for each in world.sent_to("source-2", "outcome") if each["channel"]}
    assert told == set(range(51 + len(missed), 91))


def test_lock_step_plays_what_a_dead_source_had_chosen_and_takes_it_back(new_world):
    world = new_world(slots=800, feedback_delay=4, source_timeout_s=1)
    world.run_to_slot(50)
    world.frozen.add(world.sources[1])
    world.run_to_slot(100)
    world.frozen.clear()
    assert world.finish()["agents"][1]["absences"] == 1
    missed = missed_slots(world, 2)[4:]
    assert missed == list(range(55, missed[-1] + 1)) and missed[-1] < 750


def test_scheduled_faults_cost_their_slots_later_and_nothing_in_the_last(new_world):
    schedule = [(20, "cut-off"), (30, "reconnect"), (48, "cut-off"), (49, "reconnect")]
    faults = [{"slot": slot, "source": 2, "action": action} for slot, action in schedule]
    world = new_world(slots=50, feedback_delay=4, faults=faults)
    applied = FaultsApplied(run=RUN, count=len(faults), cuts_links=False).encode()
    while world.broker.phase not in ("storing", "ended"):
        world.broker.receive(TOPICS.control, applied, world.now)
        world.run_for(0.1)
    assert world.finish()["agents"][1]["absences"] == 1 and ended_well(world)
    assert missed_slots(world, 2) == [1, 2, 3, 4, *range(24, 34)]


def test_long_last_slots_are_no_absence_and_a_silence_in_them_is_not_the_end(new_world):
    world = new_world(slots=40, slot_ms=1000, feedback_delay=20, policy=TOUCHY)
    world.run_to_slot(22)
    back_at = world.now + 8
    world.network = lambda topic, payload: [HOP_S] * ("/down/" not in topic or world.now > back_at)
    world.run_to_slot(39)
    assert not any(source.ending for source in world.sources)
    assert not world.finish()["warnings"] and ended_well(world)


def test_a_source_is_not_gone_while_it_still_has_time_to_answer(new_world):
    links = [{"delay_ms": 4000, "direction": "up"}]
    world = new_world(
        slots=20, slot_ms=1000, feedback_delay=4, impairments=links, source_timeout_s=1
    )
    assert not world.finish()["warnings"]


def delay_named(world):
    summary = world.finish()
    assert load_run(world.folder).summary == summary
    named = re.findall(r"feedback_delay = (\d+)", " ".join(summary["warnings"]))
    return int(named[0]) if named else None, summary


def test_slots_shorter_than_the_round_trip_need_late_feedback(new_world):
    settings = {"slots": 100, "slot_ms": 10, "impairments": [{"delay_ms": 20}]}
    named, summary = delay_named(new_world(**settings))
    assert (named, summary["miss_rate"]) == (4, [1] * 3)
    named, summary = delay_named(new_world(**settings, feedback_delay=5))
    assert (named, summary["miss_rate"]) == (None, [0] * 3)
    assert summary["timing"]["response_ms"]["max"] == pytest.approx(42)
    assert re.search("feedback +5 slots late", describe(summary))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("links", "smallest"),
    [
        ([{"delay_ms": 18.99}], 3),  # 39.98 ms, which three digits would round up to four slots
        ([{"source": 1, "delay_ms": 7}, {"source": 3, "delay_ms": 30, "loss": 0.05}], 6),
        ([{"direction": "up", "delay_ms": 5, "jitter_ms": 60}], 6),
    ],
)
def test_the_delay_named_serves_and_one_less_does_not(new_world, links, smallest):
    def play(delay):
        return delay_named(
            new_world(slots=150, slot_ms=10, impairments=links, feedback_delay=delay)
        )

    assert play(0)[0] == play(smallest - 1)[0] == smallest
    named, summary = play(smallest)
    assert named is None and not any(summary["late"])


def test_one_straggler_does_not_set_the_delay_named(new_world):
    def network(topic, payload):
        return [0.3 if is_about(payload, "attempt", 50) else 0.012]

    named, summary = delay_named(new_world(network, slots=200, slot_ms=10))
    assert named == 2 and "99%" in summary["warnings"][-1]


def test_the_delay_named_allows_for_outcomes_that_went_out_late(new_world):
    def stalled(delay):
        world = new_world(sources=1, slots=60, slot_ms=10, feedback_delay=delay)
        world.run_to_slot(20)
        world.run_for(1.5 * HOP_S)  # until the answer is in
        world.now += 0.1
        return delay_named(world)

    named, summary = stalled(0)
    assert summary["timing"]["response_ms"]["max"] < 10
    assert any(stalled(named - 1)[1]["late"]) and not any(stalled(named)[1]["late"])


def test_no_delay_is_named_for_loss_or_beyond_the_largest(new_world):
    assert delay_named(new_world(slots=100, slot_ms=10, impairments=[{"loss": 0.2}]))[0] is None
    named, summary = delay_named(new_world(slots=20, slot_ms=0.1, impairments=[{"delay_ms": 60}]))
    assert named is None and "beyond any feedback_delay" in summary["warnings"][-1]
