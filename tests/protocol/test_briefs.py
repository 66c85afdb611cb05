"""The horizon and a policy's parameters reach a source, and the record says what it played."""

import json
import random

import pytest

from shared.protocol.messages import Brief, Welcome, cut, encode_outcome
from source_agent.agent import SourceAgent
from support.processes import clean_trace
from support.simulated import HOP_S, RUN, TOPICS, undisturbed_trace

SLOTS = 60
TUNED = "seats(sweeps=1,lead=0.012345678901234567,margin=0.12345678901234566,memory=20)"
PACED = """
from source_agent import Policy

class Paced(Policy):
    share_spent_on_the_first_channel: float = 0.5

    def setup(self):
        self.turn = self.horizon * self.share_spent_on_the_first_channel

    def choose(self, slot, age):
        return self.source + (slot > self.turn)
"""
PACED_LABEL = "Paced(share_spent_on_the_first_channel=0.25)"


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    """A brief of several parts, and a policy that needs the horizon and has a long label."""
    path = tmp_path_factory.mktemp("policy") / "paced.py"
    path.write_text(PACED)
    policy = [TUNED, f"{path}:{PACED_LABEL}", "dlf"]
    trace = undisturbed_trace(slots=SLOTS, policy=policy)
    for index, defaults in enumerate(["seats", f"{path}:Paced"]):
        without = [*policy[:index], defaults, *policy[index + 1 :]]
        assert undisturbed_trace(slots=SLOTS, policy=without) != trace
    return policy, trace


@pytest.mark.slow
def test_a_sweep_gives_its_policies_the_same(mixed):
    assert clean_trace(slots=SLOTS, policy=mixed[0]) == mixed[1]


@pytest.mark.parametrize("loss", [0, pytest.param(0.4, marks=pytest.mark.slow)])
def test_parameters_and_the_horizon_survive_a_bad_network(new_world, mixed, loss):
    (policy, trace), dice = mixed, random.Random(1)

    def network(topic, payload):
        copies = 0 if dice.random() < loss else dice.choice([1, 3])
        return [dice.uniform(0, loss) for _ in range(copies)]

    for _ in range(4 if loss else 1):
        world = new_world(network, slots=SLOTS, policy=policy, timeouts=False)
        summary = world.finish()
        assert world.sent_to("source-1", "brief")[0]["parts"] > 1
        assert summary["trace_sha256"] == trace and not summary["rejected"]
        assert summary["policy"] == [policy[0], PACED_LABEL, "dlf"]
    assert not [text for topic, text in world.said if "/down/" in topic and b".py" in text]


def test_parameters_and_the_horizon_reach_the_sources_over_mqtt(lab, with_mosquitto, mixed):
    policy, trace = mixed
    lab.start_run("--slots", SLOTS, "--policy", ",".join(policy)).wait()
    assert lab.summary["trace_sha256"] == trace
    assert lab.summary["policy"] == [policy[0], PACED_LABEL, "dlf"]


def test_real_time_does_not_start_while_a_brief_is_under_way(new_world):
    def network(topic, payload):
        return [2 if b'"brief"' in payload else HOP_S]

    assert new_world(network, slots=20, slot_ms=10).finish()["missed"] == [0, 0, 0]


def test_a_restarted_source_is_briefed_again(new_world, mixed):
    world = new_world(slots=SLOTS, policy=mixed[0])
    world.run_to_slot(10)
    world.frozen.add(world.sources[1])
    world.add_source(2)
    summary = world.finish()
    assert summary["trace_sha256"] == mixed[1]  # Paced learns nothing, so it loses nothing
    assert (summary["agents"][1]["restarts"], summary["policy"][1]) == (1, PACED_LABEL)


def test_an_agent_that_takes_no_brief_is_not_recorded_with_parameters(new_world):
    world = new_world(external=1, policy="seats(margin=0.1)", slots=5)
    world.run_for(1)
    world.publish("old", {"v": 1, "type": "join", "token": "a", "policy": "as-told"})
    (error,) = world.sent_to("old", "error")
    assert error["reason"] == "place-taken" and error["detail"].endswith("--policy")
    world.publish("own", {"v": 1, "type": "join", "token": "b", "policy": "by-hand"})
    assert [(w["source"], w["policy"]) for w in world.sent_to("own", "welcome")] == [(3, "custom")]
    assert world.finish()["policy"][2] == "by-hand"
    assert not world.sent_to("own", "brief") and not world.sent_to("old", "welcome")


class LoneAgent:
    """An agent, with the test as its channel broker."""

    def __init__(self, policy=None):
        self.agent = SourceAgent(TOPICS, "pi", policy=policy)
        self.agent.tick(0)
        self.token = json.loads(self.agent.outbox[0][1])["token"]

    def brief(self, text, leave_out=0):
        pieces = cut(text)
        for part, piece in enumerate(pieces[leave_out:], 1 + leave_out):
            brief = Brief(run=RUN, token=self.token, part=part, parts=len(pieces), text=piece)
            self.agent.receive("", brief.encode(), 0)

    def says_when_welcomed(self):
        place = {"source": 1, "sources": 1, "channels": 2, "seed": 1, "timeout_s": 0}
        welcome = Welcome(run=RUN, token=self.token, policy="dlf", slot_ms=None, **place)
        self.agent.receive("", welcome.encode(), 0)
        self.agent.tick(1)
        self.agent.receive("", encode_outcome(RUN, 0, 0, False, False, 1, 1), 1)
        return {json.loads(payload)["type"] for _, payload in self.agent.outbox}


@pytest.mark.parametrize("policy", [None, "seats(sweeps=1,lead=0.25,margin=0.125)"])
def test_an_agent_plays_for_a_channel_broker_that_sends_no_brief(policy):
    assert LoneAgent(policy).says_when_welcomed() == {"join", "attempt"}


def test_an_agent_never_plays_on_a_part_of_its_brief():
    lone, text = LoneAgent(), json.dumps({"later": "x" * 200, "horizon": 5})
    lone.brief(text, leave_out=1)
    assert lone.says_when_welcomed() == {"join"}
    lone.brief(text)
    assert "attempt" in lone.says_when_welcomed()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"policy":"examples/my_policy.py:EpsilonGreedy"}', "--policy"),
        ('{"policy":"dlf(x).py:Mine"}', "--policy"),
        ('{"policy":"seats(newer=1)"}', "as told"),
        ('{"policy":"seats("}', "as told"),
        ('{"horizon":"long"}', "brief"),
    ],
)
def test_a_brief_that_cannot_be_followed_stops_the_agent(text, cause):
    lone = LoneAgent()
    lone.brief(text)
    assert lone.says_when_welcomed() == {"join", "leave"} and cause in lone.agent.failure.error
