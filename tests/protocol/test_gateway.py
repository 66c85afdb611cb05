"""The gateway's reports decide the attempts, and its outages are not blamed on the link."""

import json
import math

import jsonschema
import pytest

from aoi_testbed.devices.bridge import Bridge
from aoi_testbed.inputs.measured_mu import measured_rows
from aoi_testbed.launch.role_process import source_orders
from monitor import load_run
from monitor.report.run_report import _about_differences
from monitor.summaries.run_text import describe, describe_event
from shared.config.scenario import build_scenario
from shared.errors import InputError
from shared.protocol.messages import UP
from shared.protocol.node import Node
from source_agent.agent import SourceAgent
from support.simulated import HOP_S, RUN, TOPICS

LISTENING = {"v": 1, "type": "listening"}
SETTINGS = {"medium": "gateway", "channels": 3, "sources": 3, "slots": 40, "slot_ms": 100}


def heard(name, slot, run=RUN):
    return {"v": 1, "type": "heard", "run": run, "name": name, "slot": slot}


class Receiver(Node):
    """A gateway that takes each attempt for its frame. Only channel 1 works."""

    def __init__(self, token=None):
        super().__init__(TOPICS.up("#"))
        self.frames = set()
        self.listening = LISTENING | ({"token": token} if token else {})

    def report(self, message):
        self.outbox.append((TOPICS.up("gateway"), json.dumps(message).encode()))

    def receive(self, topic, payload, now):
        message = json.loads(payload)
        frame = TOPICS.sender(topic), message.get("slot")
        if message.get("channel") == 1 and frame not in self.frames:
            self.frames.add(frame)
            self.report(heard(*frame))

    def tick(self, now):
        self.report(self.listening)
        self.wake_at = now + 1


class Alarm(Node):
    def __init__(self, at):
        super().__init__()
        self.wake_at = at

    def receive(self, topic, payload, now):
        pass

    def tick(self, now):
        self.fail("it is time")


@pytest.fixture
def radio(new_world):
    def radio(network=None, has_gateway=True, **settings):
        world = new_world(network, **SETTINGS | {"policy": "random"} | settings)
        names = world.scenario.device_names
        for number in range(1, len(names) + 1):
            world.add(SourceAgent(TOPICS, **source_orders(world.scenario, number, names)))
        world.gateway = world.add(Receiver()) if has_gateway else None
        return world

    return radio


def run_into(world, slot):
    """Until the attempts and reports that the slot's opening brings have arrived."""
    world.run_until(lambda: world.closed == slot - 1 and world.broker.deadline < math.inf)
    alarm = world.add(Alarm(world.now + 10 * HOP_S))
    world.run_until(lambda: alarm.ending)


def lost_slots(world):
    """The slots in which an attempt on the working channel failed. No other attempt succeeds."""
    rows = load_run(world.folder).frame()
    works = rows.channel.fillna(0) == 1
    assert works.sum() > 10 and not rows.success[~works].any()
    return sorted(set(rows.slot[works & (rows.success == 0)]))


@pytest.mark.parametrize(
    "settings",
    [{}, {"feedback_delay": 3}, {"hide": ["clock", "number"], "feedback_delay": 1, "sources": 6}],
)
def test_an_attempt_succeeds_exactly_if_its_frame_is_reported(radio, settings):
    world = radio(**settings)
    summary = world.finish()
    assert summary["complete"] and not lost_slots(world)
    assert not summary["rejected"] and not summary["warnings"] and not summary["gateway_outages"]


def test_a_report_may_come_before_its_attempt(radio):
    world = radio(lambda topic, payload: [0.05 if b"attempt" in payload else HOP_S])
    world.gateway.receive = lambda *_: None
    run_into(world, 5)
    world.publish("gateway", heard("device-2", 5))
    world.finish()
    rows = load_run(world.folder).frame().query("success == 1")
    assert [*zip(rows.slot, rows.source, strict=True)] == [(5, 2)]


def test_other_reports_are_counted_by_kind_and_change_nothing(radio):
    settings = {"policy": "survey"}  # in slot 1 + 3k, only source 1 sends, on channel 1 + k % 3
    clean = radio(**settings).finish()
    world = radio(**settings)
    run_into(world, 10)
    for message in (
        *[heard("device-1", 4), heard("device-2", 5)],  # late
        *[heard("device-1", 10), heard("device-1", 1), heard("device-1", 4)],  # repeated
        heard("device-1", 10, run="other"),
        *[heard("device-2", 10), heard("stranger", 10)],  # no attempt
        *[heard("device-1", slot) for slot in (13, 0, -1, 10**30)],  # never asked for
        heard("device-1", "10"),
        {"v": 1, "type": "join", "token": "a"},
    ):
        world.publish("gateway", message)
    world.publish("device-1", heard("device-1", 10))
    summary = world.finish()
    counts = {"late": 2, "repeated": 3, "wrong-run": 1, "no-attempt": 6, "malformed": 2}
    assert summary["rejected"] == {"gateway": counts, "1": {"malformed": 1}}
    assert summary["trace_sha256"] == clean["trace_sha256"]
    assert "2 late, 3 repeated, 1 of another run, 6 without" in describe(summary)
    assert "slot" in world.sent_to("gateway", "error")[0]["detail"]


def test_a_report_after_the_deadline_is_late_even_if_the_timer_has_not_fired(radio):
    world = radio(policy="survey")
    run_into(world, 4)
    world.now = world.broker.deadline
    world.publish("gateway", heard("device-1", 4))
    assert world.finish()["rejected"] == {"gateway": {"late": 1}} and not lost_slots(world)


def test_the_run_waits_for_the_gateway(radio):
    world = radio(has_gateway=False, join_timeout_s=5)
    assert "waiting for the gateway" in world.finish()["stopped"] and not world.closed


@pytest.mark.parametrize("delay", [0, 4])
def test_an_outage_is_warned_of_with_every_slot_that_it_cost(radio, delay):
    world = radio(slots=100, feedback_delay=delay, sources=6, channels=1)
    run_into(world, 20)
    world.frozen.add(world.gateway)
    run_into(world, 60)
    world.add(Receiver())
    summary = world.finish()
    assert summary["gateway_outages"] == [[20, 60 + delay]]
    assert lost_slots(world) == [*range(21 + delay, 61 + delay)]
    (warning,) = summary["warnings"]
    assert f"20 to {60 + delay}" in warning and load_run(world.folder).summary == summary
    events = [describe_event(each) for each in world.monitor.recorder.run_summary.events]
    assert ["gateway" in text for text in events[-3:]] == [False, True, True]


@pytest.mark.parametrize("meanwhile", ["nothing", "a-report", "a-broker-restart"])
def test_a_quick_restart_is_an_outage_since_the_old_token_was_heard(radio, meanwhile):
    world = radio(has_gateway=False, slots=60, channels=1)
    old = world.add(Receiver("old"))
    run_into(world, 20)
    world.publish("gateway", old.listening)
    world.frozen.add(old)
    run_into(world, 30)
    if meanwhile == "a-report":
        world.publish("gateway", heard("device-1", 30))
    elif meanwhile == "a-broker-restart":
        world.kill_broker()
    world.add(Receiver("new"))
    summary = world.finish()
    ((first, last),) = summary["gateway_outages"]
    assert first == 20 and max(lost_slots(world)) <= last < 45
    assert any(f"20 to {last}" in warning for warning in summary["warnings"])


def test_a_restart_before_the_first_slot_is_no_outage(radio):
    world = radio(has_gateway=False)
    world.publish("gateway", LISTENING | {"token": "old"})
    world.add(Receiver("new"))
    assert world.finish()["gateway_outages"] == []


@pytest.mark.parametrize(("slots", "is_refused"), [(98, True), (101, False)])
def test_a_survey_is_refused_if_over_one_report_in_100_was_late(radio, caplog, slots, is_refused):
    world = radio(policy="survey", sources=1, channels=1, slots=slots)
    world.gateway.frames.add(("device-1", 5))
    run_into(world, 10)
    world.publish("gateway", heard("device-1", 5))
    world.finish()
    if is_refused:
        with pytest.raises(InputError, match=r"1 of .* 98 reports .* slot_ms"):
            measured_rows(str(world.folder))
    else:
        assert measured_rows(str(world.folder)) == ((100 / 101,),)
        assert "source_mu_run" not in caplog.text


def test_a_short_survey_is_warned_of(radio, caplog):
    world = radio(policy="survey")
    world.finish()
    assert measured_rows(str(world.folder)) == ((1, 0, 0),) * 3
    assert all(fact in caplog.text for fact in ("only 4 attempts", "0.25", "900 slots"))


def test_a_comparison_names_the_settings_that_differ():
    link = {"medium": "gateway", "slot_ms": 100}
    without, given, longer = (
        build_scenario(link | keys)
        for keys in ({"channels": 2}, {"mu": [1, 0.5]}, {"channels": 2, "slots": 7})
    )
    assert _about_differences([given, given]) is None
    assert "differ in mu. " in _about_differences([without, given])
    assert "differ in mu, slots, so" in _about_differences([without, given, longer])


def test_an_outage_in_the_last_slots_is_noticed(radio):
    world = radio(channels=1)
    run_into(world, 38)
    world.frozen.add(world.gateway)
    summary = world.finish()
    assert summary["complete"] and summary["gateway_outages"] == [[38, 40]]


def test_an_outage_within_one_long_slot_is_noticed(radio):
    world = radio(slots=3, slot_ms=10_000)
    run_into(world, 2)
    world.frozen.add(world.gateway)
    world.run_for(5)
    world.add(Receiver())
    assert world.finish()["gateway_outages"] == [[2, 2]]


def test_an_outage_of_the_mqtt_server_is_not_the_gateways(radio):
    world = radio(slots=100)
    run_into(world, 10)
    network, world.network = world.network, lambda *_: []
    world.run_for(4)
    world.network = network
    assert world.finish()["gateway_outages"] == []


def test_a_gateway_that_hears_nothing_is_warned_of(radio):
    world = radio()
    world.gateway.receive = lambda *_: None
    (warning,) = world.finish()["warnings"]
    assert "no attempt succeeded" in warning


@pytest.mark.parametrize("kills", [1, 2], ids=["from-changes", "from-a-snapshot"])
def test_a_restarted_channel_broker_keeps_the_reports_and_their_counts(radio, kills):
    world = radio(feedback_delay=9, channels=1, slot_ms=500)
    run_into(world, 15)
    world.publish("gateway", heard("device-1", 15, run="other"))
    for _ in range(kills):
        world.kill_broker()
        world.run_until(lambda: world.broker.phase == "running")
    summary = world.finish()
    assert not lost_slots(world) and not any(summary["miss_rate"])
    assert summary["rejected"] == {"gateway": {"wrong-run": 1}} and not summary["gateway_outages"]
    assert any("while the channel broker" in warning for warning in summary["warnings"])


def test_an_outage_that_spans_a_restart_keeps_its_first_slot(radio):
    world = radio(slots=100, channels=1)
    run_into(world, 20)
    world.frozen.add(world.gateway)
    run_into(world, 30)
    world.kill_broker()
    assert world.finish()["gateway_outages"] == [[20, 100]]


def test_a_gateway_on_a_serial_line_reports_through_the_bridge(radio):
    world = radio()
    bridge = Bridge(TOPICS, "gateway", 115_200, lambda data: None)
    validator = jsonschema.Draft202012Validator(UP.schema())

    def over_the_line(message):
        validator.validate(message)
        bridge.from_board(json.dumps(message).encode() + b"\r\n", world.now)
        world.attend(bridge)

    world.add(bridge)
    world.gateway.report = over_the_line
    assert world.finish()["complete"] and not lost_slots(world)


def test_without_this_medium_a_device_may_be_called_gateway(new_world):
    world = new_world(sources=1, external=1, devices=["gateway"], slots=5)
    world.add(SourceAgent(TOPICS, **source_orders(world.scenario, 1, ["gateway"])))
    summary = world.finish()
    assert summary["complete"] and summary["agents"][0]["name"] == "gateway"
    assert "gateway_outages" not in summary
