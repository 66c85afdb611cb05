"""Simulated runs take every transition in the channel broker's table, and no other."""

import pytest

from channel_broker.core import ChannelBroker
from channel_broker.lifecycle import EVENTS, STATES, TRANSITIONS, Lifecycle
from shared.protocol.records import Stored
from support.simulated import RUN, TOPICS

# Source 2 answers late, so that `finishing` has an attempt to wait for.
SETTINGS = {"slots": 10, "slot_ms": 10, "impairments": [{"source": 2, "delay_ms": 30}]}
SETTINGS |= {"sources": 2, "policy": "random", "peer_timeout_s": 5}


def state_of(world):
    return world.broker._life.state


def drive_to(world, state):
    if state in ("recovering", "resuming", "stepping-aside", "stopping"):
        world.run_until(lambda: world.closed == 3)
    if state in ("recovering", "resuming"):
        world.kill_broker(run=RUN if state == "resuming" else "other")
    elif state == "stepping-aside":
        world.broker.step_aside(world.now)
    elif state == "stopping":
        world.broker.stop("enough", world.now)
    world.run_until(lambda: state_of(world) == state)


def hear_rival(world):
    rival = ChannelBroker(world.scenario, TOPICS, "earlier")
    rival.tick(world.now)
    world.broker.receive(*rival.outbox[0], world.now)


def hear_of_more_batches(world):
    world.broker.receive(TOPICS.control, Stored(run=RUN, batches=99).encode(), world.now)


# These can come from outside in any state.
REQUESTS = {
    "stop": lambda world: world.broker.stop("enough", world.now),
    "step-aside": lambda world: world.broker.step_aside(world.now),
    "rival": hear_rival,
    "log-behind": hear_of_more_batches,
}


@pytest.fixture
def taken(monkeypatch):
    transitions, fire = [], Lifecycle.fire

    def recording(life, event, now):
        before = life.state
        fire(life, event, now)
        transitions.append((before, event, life.state))

    monkeypatch.setattr(Lifecycle, "fire", recording)
    return transitions


@pytest.mark.parametrize(
    ("state", "event"), [(state, event) for state, row in TRANSITIONS.items() for event in row]
)
def test_a_run_takes_the_transition_and_comes_to_an_end(new_world, taken, state, event):
    world, target = new_world(**SETTINGS), TRANSITIONS[state][event]
    others = {world.monitor, *world.sources}
    if event.startswith("resume-"):
        drive_to(world, event.removeprefix("resume-"))
        world.kill_broker()
    else:
        drive_to(world, "recovering" if event == "log-found" else state)
    if event in REQUESTS:
        REQUESTS[event](world)
    elif event in ("timeout", "run-gone"):
        world.frozen |= others
    world.run_until(lambda: (state, event, target) in taken, longest_s=10)
    assert bool(world.broker.ending) == (not TRANSITIONS[state_of(world)])

    world.frozen -= others
    world.run_until(lambda: world.broker.ending, longest_s=10)
    is_left_open = event == "step-aside" and state != "starting"
    is_left_open |= state in ("recovering", "resuming") and event == "rival"
    is_left_open |= state == "stepping-aside" and event in ("stored", "timeout")
    assert world.broker.is_unfinished == is_left_open
    assert world.broker.is_stale == (event == "run-gone")
    if event in ("rival", "log-behind") or (event == "stop" and state in ("recovering", "running")):
        assert world.broker.ending.error
    if is_left_open:
        world.start_broker()
        assert world.finish()["complete"]


@pytest.mark.parametrize("state", [state for state, row in TRANSITIONS.items() if row])
def test_a_request_without_a_transition_changes_nothing(new_world, taken, state):
    world = new_world(**SETTINGS)
    drive_to(world, state)
    taken.clear()
    for event in REQUESTS.keys() - TRANSITIONS[state].keys():
        if (state, event) != ("resuming", "stop"):
            REQUESTS[event](world)
    assert not taken and not world.broker.ending


def test_asked_to_stop_while_resuming_it_records_the_reason(new_world):
    world = new_world(**SETTINGS)
    drive_to(world, "resuming")
    world.broker.stop("enough", world.now)
    summary = world.finish()
    assert (summary["stopped"], summary["slots"]) == ("enough", 3)


def test_stepping_aside_in_real_time_does_not_spin_on_the_open_slots_deadline(new_world):
    world = new_world(**SETTINGS)
    drive_to(world, "stepping-aside")
    world.broker.tick(world.now + 1)
    assert min(world.broker.wake_at, world.broker.deadline) > world.now + 1


def test_a_transition_outside_the_table_raises():
    life = Lifecycle()
    with pytest.raises(RuntimeError, match="last-slot"):
        life.fire("last-slot", 0)
    assert life.state == "starting"


def test_the_tables_name_the_same_states_and_events():
    assert STATES.keys() == TRANSITIONS.keys()
    assert {event for row in TRANSITIONS.values() for event in row} == EVENTS.keys()
    targets = {target for row in TRANSITIONS.values() for target in row.values()}
    assert targets == STATES.keys() - {"starting"}
