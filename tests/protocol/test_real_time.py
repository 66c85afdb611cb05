"""Slots on a real-time clock: deadlines, late attempts, stalls and gaps."""

import pytest

from monitor import load_run
from support.simulated import HOP_S


def impaired(new_world, slots=200, **link):
    world = new_world(slots=slots, slot_ms=20, impairments=[{"source": 2} | link])
    return world.finish(), load_run(world.folder).frame().query("source == 2")


def test_slots_keep_to_the_schedule_and_age_is_given_in_milliseconds(new_world):
    summary = new_world(slots=100, slot_ms=7).finish()
    assert summary["seconds"] == pytest.approx(0.7, abs=1e-5)
    assert summary["mean_aoi_ms"] == pytest.approx([7 * age for age in summary["mean_aoi"]])
    assert summary["timing"]["response_ms"]["max"] == pytest.approx(2000 * HOP_S)


@pytest.mark.parametrize("direction", ["up", "down"])
def test_a_late_attempt_is_a_missed_slot_and_never_counts_in_another(new_world, direction):
    summary, rows = impaired(new_world, direction=direction, delay_ms=30)
    assert summary["missed"] == summary["late"] == [0, 200, 0]
    assert rows.aoi.tolist() == list(range(1, 201))
    assert rows.channel.isna().all() and rows.late.all()
    assert rows.response_ms.tolist() == pytest.approx([32] * 200)


def test_a_delay_within_the_slot_costs_nothing(new_world):
    assert impaired(new_world, delay_ms=8.9)[0]["missed"] == [0, 0, 0]


@pytest.mark.slow
def test_loss_is_seeded_and_is_not_lateness(new_world):
    first, second = (impaired(new_world, slots=1000, loss=0.1)[0] for _ in range(2))
    assert first["trace_sha256"] == second["trace_sha256"]
    assert first["miss_rate"][1] == pytest.approx(1 - 0.9**2, abs=0.04)
    assert first["late"] == [0, 0, 0]


def test_jitter_adds_a_uniform_delay(new_world):
    _, rows = impaired(new_world, slots=600, direction="up", delay_ms=4, jitter_ms=10)
    assert rows.response_ms.quantile([0, 0.5, 1]).tolist() == pytest.approx([6, 11, 16], abs=0.7)


def test_duplicates_count_once(new_world):
    summary, _ = impaired(new_world, duplication=1)
    assert summary["trace_sha256"] == new_world(slots=200).finish()["trace_sha256"]
    assert summary["late"] == [0, 0, 0] and not summary["rejected"]


def test_a_host_that_stalls_says_so_and_does_not_drift(new_world):
    world = new_world(slots=200, slot_ms=10)
    world.run_to_slot(50)
    world.now += 0.5
    summary = world.finish()
    assert summary["seconds"] == pytest.approx(2, abs=1e-5)
    assert any("pace" in warning for warning in summary["warnings"])


def test_slots_longer_than_every_timeout_work(new_world):
    summary = new_world(slots=3, slot_ms=45_000, source_timeout_s=0.5).finish()
    assert summary["complete"] and not summary["warnings"]


def test_a_record_with_a_gap_says_so_and_gives_no_regret(new_world):
    world = new_world(slots=600, slot_ms=10, buffer_slots=100)
    world.run_to_slot(100)
    world.frozen.add(world.monitor)
    world.run_to_slot(400)
    world.frozen.clear()
    summary = world.finish()
    ((first, last),) = summary["gaps"]
    assert summary["slots"] == 600 - (last - first + 1) and last >= 400
    assert not summary["complete"] and summary["regret"] is None
    assert world.broker.ending.exit_status == 1

    whole = new_world(slots=600)
    whole.finish()
    after, expected = (load_run(w.folder).frame().query(f"slot > {last}") for w in (world, whole))
    assert after.aoi.tolist() == expected.aoi.tolist()
    assert after.oracle_aoi.isna().all()


@pytest.mark.slow
def test_a_short_stall_or_outage_is_warned_of_because_it_can_dominate_regret(new_world):
    world = new_world(slots=3000, slot_ms=20)
    world.run_to_slot(50)
    world.now += 0.3
    world.run_to_slot(100)
    back_at = world.now + 0.2
    world.network = lambda topic, payload: [HOP_S] * (world.now > back_at)
    world.run_for(0.3)
    world.broker.connected(world.now)
    summary = world.finish()
    assert max(summary["miss_rate"]) < 0.01
    for phrase in ("pace", "MQTT server was lost", "in a row"):
        assert any(phrase in warning for warning in summary["warnings"])
