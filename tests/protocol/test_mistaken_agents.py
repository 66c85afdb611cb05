"""Each ordinary mistake in an agent is named, by a run and by check-agent."""

import json
import secrets

import pytest

from aoi_testbed.devices.conformance_check import ConformanceCheck
from aoi_testbed.launch.in_memory_bus import InMemoryBus
from shared.model.world import World
from shared.protocol.node import Node
from source_agent.agent import SourceAgent
from support.simulated import TOPICS


class Device(Node):
    """Written from docs/protocol.md. Each subclass gets one thing wrong."""

    up, down = TOPICS.up("pi"), TOPICS.down("pi")

    def __init__(self):
        super().__init__(self.down)
        self.token = secrets.token_hex(4)
        self.run = self.attempt = None
        self.last_slot, self.count = -1, 0

    def say(self, kind, **fields):
        message = {"v": 1, "type": kind, "token": self.token} | fields
        self.outbox.append((self.up, json.dumps(message).encode()))

    def tick(self, now):
        self.wake_at = now + 1
        if self.last_slot < 0:
            self.say("join")

    def take(self, welcome):
        self.run = welcome["run"]

    def choose(self, outcome):
        return {"slot": outcome["next"], "channel": self.count % 5 + 1}

    def receive(self, topic, payload, now):
        message = json.loads(payload)
        if message["type"] == "welcome" and self.last_slot < 0:
            self.take(message)
        elif message["type"] == "end" and message["run"] == self.run:
            self.say("leave")
        elif message["type"] == "outcome" and message["run"] == self.run:
            if message["slot"] > self.last_slot:
                self.last_slot, self.count = message["slot"], self.count + 1
                self.attempt = message["next"] and self.choose(message)
            if message["slot"] == self.last_slot and self.attempt:
                self.say("attempt", run=self.run, **self.attempt)


def sending(field, value):
    class Mistaken(Device):
        def choose(self, outcome):
            return super().choose(outcome) | {field: value(self, outcome)}

    return Mistaken


Idler = sending("channel", lambda self, _: self.count % 6)
FromZero = sending("channel", lambda self, _: self.count % 5)
StuckOnZero = sending("channel", lambda *_: 0)
Quotes = sending("channel", lambda *_: "2")
Floats = sending("channel", lambda *_: 2.0)
Counts = sending("slot", lambda self, _: self.count)
Echoes = sending("slot", lambda _, outcome: outcome["slot"])
NewTokenEachAttempt = sending("token", lambda *_: secrets.token_hex(4))


class NewTokenEachMessage(Device):
    def say(self, kind, **fields):
        self.token = secrets.token_hex(4)
        super().say(kind, **fields)


class NewTokenAndNoWelcome(NewTokenEachMessage):
    def take(self, welcome):
        """None holds the token that it drew since."""


class KeepsWelcome(Device):
    def take(self, welcome):
        self.run = self.run or welcome["run"]


class FromKilledRun(KeepsWelcome):
    def take(self, welcome):
        self.run = "killed"


class JoinsUntilWelcomed(Device):
    def tick(self, now):
        self.wake_at = now + 1
        if not self.run:
            self.say("join")


class WrongUp(Device):
    up = "aoi/other/up/pi"


class WrongDown(Device):
    down = "aoi/default/down"


class Sleeps(Device):
    def receive(self, topic, payload, now):
        if json.loads(payload).get("slot", 2**31) > self.last_slot:
            super().receive(topic, payload, now)


def verdicts(agent):
    bus, told = InMemoryBus(), []
    check_agent = bus.add(ConformanceCheck(TOPICS, 20, told.append))
    bus.step()
    bus.add(agent)
    while not check_agent.ending:
        bus.step()
    failed = {check: problem for check, problem in told if problem}
    assert check_agent.ending.exit_status == bool(failed)
    return failed


@pytest.mark.parametrize("agent", [Device, Idler, lambda: SourceAgent(TOPICS, "pi")])
def test_check_agent_passes_a_right_agent(agent):
    assert verdicts(agent()) == {}


@pytest.mark.parametrize(
    ("agent", "check", "cause"),
    [
        (KeepsWelcome, "a newer welcome", "earlier run"),
        (JoinsUntilWelcomed, "a newer welcome", "first outcome"),
        (WrongDown, "a newer welcome", "aoi/default/down/pi"),
        (Quotes, "a newer welcome", 'channel is "2"'),
        (Floats, "a newer welcome", "channel is 2.0"),
        (WrongUp, "joining", "aoi/default/up/NAME"),
        (FromZero, "channel numbers", "from 0"),
        (StuckOnZero, "channel numbers", "from 0"),
        (Counts, "a skipped slot", "515 while 516"),
        (Echoes, "normal slots", "0 while 1"),
        (NewTokenEachMessage, "a lost welcome", "token changed"),
        (NewTokenEachAttempt, "normal slots", "token changed"),
    ],
)
def test_check_agent_names_the_mistake_first(agent, check, cause):
    first, problem = next(iter(verdicts(agent()).items()))
    assert first == check and cause in problem


def play(new_world, agent, **settings):
    world = new_world(**{"external": 1, "slots": 30} | settings)
    world.add(agent())
    return "\n".join(world.finish()["warnings"])


@pytest.mark.parametrize("slot_ms", [None, 200])
@pytest.mark.parametrize(
    ("agent", "cause", "is_ever_valid"),
    [
        (FromKilledRun, "earlier run", False),
        (WrongDown, "not subscribed", False),
        (Quotes, "channel is '2'", False),
        (Floats, "channel is 2.0", False),
        (Echoes, "0 while 1", False),
        (NewTokenEachMessage, "join's token", False),
        (NewTokenAndNoWelcome, "changing their token", False),
        (FromZero, "channel 0 in 6 slots", True),
        (StuckOnZero, "from 0", True),
    ],
)
def test_the_summary_names_the_mistake(new_world, agent, cause, is_ever_valid, slot_ms):
    warnings = play(new_world, agent, slot_ms=slot_ms)
    assert cause in warnings and "host" not in warnings and "late" not in warnings
    assert ("(pi) made no valid" in warnings) != is_ever_valid


@pytest.mark.parametrize(
    "settings", [{}, {"slot_ms": 200, "feedback_delay": 2}, {"sources": 9, "hide": ["clock"]}]
)
def test_an_agent_that_idles_by_choice_earns_no_warning(new_world, caplog, settings):
    assert "(pi)" not in play(new_world, Idler, **settings) + caplog.text


@pytest.mark.parametrize(
    ("agent", "hint"),
    [
        (FromKilledRun, "answers no outcome"),
        (WrongUp, "aoi/default/up/NAME"),
    ],
)
def test_the_log_gives_one_hint_while_the_run_waits(new_world, caplog, agent, hint):
    play(new_world, agent, join_timeout_s=12)
    assert caplog.text.count(hint) == 1


@pytest.mark.parametrize("settings", [{}, {"slot_ms": 100}, {"hide": ["clock"], "seed": 3}])
def test_a_restarted_agent_that_counts_slots_is_told_so_in_its_own_count(new_world, settings):
    world = new_world(external=1, slots=150, **settings)
    assert bool(World(world.scenario).sleeps[2]) == ("hide" in settings)
    first = world.add(Counts())
    world.run_until(lambda: first.count == 20)
    world.frozen.add(first)
    second = world.add(Counts())
    world.run_until(lambda: second.count)
    cause = f"slot 1 while {second.last_slot + 1} "
    summary = world.finish()
    warnings = "\n".join(summary["warnings"])
    assert cause in world.sent_to("pi", "error")[0]["detail"] and cause in warnings
    assert not any(summary["late"]) and "host" not in warnings


def test_a_device_that_sleeps_between_long_slots_is_gone_only_once_it_stops(new_world):
    assert not play(new_world, Sleeps, slots=4, slot_ms=8000)
    world = new_world(external=1, slots=5, slot_ms=8000)
    device = world.add(Sleeps())
    world.run_until(lambda: device.count == 2)
    world.frozen.add(device)
    assert world.finish()["agents"][2]["absences"] == 1
