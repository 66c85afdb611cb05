"""Networks that lose, repeat, reorder or throttle messages change no lock-step result."""

import random
import shutil

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.simulated import HOP_S, TOPICS, undisturbed_trace
from support.worlds import EVERYTHING, TOUCHY

SLOTS = 14
WORLDS = [{"policy": "dl-ts-aa"}, {"policy": "dlh,selfish,dlf"}, EVERYTHING]
WORLDS += [{"policy": TOUCHY, "feedback_delay": 1}, EVERYTHING | {"feedback_delay": 4}]


@pytest.mark.slow
@settings(max_examples=100)
@given(
    seed=st.integers(0, 2**32),
    loss=st.sampled_from([0.02, 0.1, 0.3]),
    repetition=st.sampled_from([0.05, 0.3]),
    longest_delay_s=st.sampled_from([0.003, 0.05, 0.4]),
    index=st.integers(0, len(WORLDS) - 1),
    kills=st.sampled_from([0] * 3 + [20]),
)
def test_loss_repetition_and_reordering_and_kills_leave_the_trace_alone(
    new_world, seed, loss, repetition, longest_delay_s, index, kills
):
    """Every topic suffers: joins, outcomes, attempts, records and their confirmations."""
    dice = random.Random(seed)

    def network(topic, payload):
        copies = 0 if dice.random() < loss else 3 if dice.random() < repetition else 1
        return [dice.uniform(0, longest_delay_s) for _ in range(copies)]

    world = new_world(network, slots=SLOTS, buffer_slots=5, timeouts=False, **WORLDS[index])
    for kill in range(kills):
        due = SLOTS * kill // kills  # so that they spread over the run
        world.run_until(lambda due=due: world.closed >= due and dice.random() < 0.3)
        world.kill_broker(dice.uniform(0, 0.05))
    summary = world.finish()
    shutil.rmtree(world.folder)
    assert summary["complete"]
    assert summary["trace_sha256"] == undisturbed_trace(slots=SLOTS, **WORLDS[index])


def test_impaired_links_leave_a_lock_step_trace_alone(new_world):
    links = [{"loss": 0.1, "duplication": 0.2, "delay_ms": 3, "jitter_ms": 30}]
    summary = new_world(slots=120, impairments=links).finish()
    assert summary["trace_sha256"] == undisturbed_trace(slots=120)
    assert not summary["warnings"]


def test_a_server_outage_is_not_blamed_on_the_sources(new_world):
    world = new_world(slots=120, source_timeout_s=2)
    world.run_to_slot(100)
    back_at = world.now + 20
    world.network = lambda topic, payload: [HOP_S] * (world.now > back_at)
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=120)


def test_a_server_that_stays_away_ends_everyone(new_world):
    world = new_world(slots=120)
    world.run_to_slot(100)
    world.network = lambda topic, payload: []
    world.run_until(lambda: all(node.ending for node in world.nodes), longest_s=40)
    assert "MQTT server" in world.broker.ending.error
    assert all("gave up" in node.ending.error for node in world.nodes)


def throttle(world, kbit_per_s, delay_s):
    """Heartbeats and batches share one queue."""
    free_at = 0.0

    def delays(sender, reader, topic, payload):
        nonlocal free_at
        if reader is not world.monitor:
            return [HOP_S]
        free_at = max(free_at, world.now) + len(payload) / (125 * kbit_per_s)
        return [free_at - world.now + delay_s]

    world.delays = delays


@pytest.mark.slow
@pytest.mark.parametrize(("kbit_per_s", "delay_s"), [(128, 0), (32, 0), (128, 1.5)])
def test_a_monitor_that_is_behind_catches_up_with_few_repeats(new_world, kbit_per_s, delay_s):
    # Storing the backlog takes longer than the channel broker waits without progress.
    world = new_world(slots=5000, join_timeout_s=20)
    world.run_to_slot(10)
    world.frozen.add(world.monitor)
    world.run_to_slot(4500)
    throttle(world, kbit_per_s, delay_s)
    world.frozen.clear()
    world.said.clear()
    assert world.finish()["complete"] and not world.broker.ending.error
    batches = [payload for topic, payload in world.said if topic == TOPICS.record]
    assert sum(map(len, batches)) < 1.2 * sum(map(len, set(batches)))
