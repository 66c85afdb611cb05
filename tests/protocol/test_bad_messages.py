"""A bad message is refused and counted, and every good one fits a packet."""

import json

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shared import limits
from shared.config.policy_spec import POLICY_NAMES
from shared.protocol.messages import (
    UP,
    Attempt,
    BadMessage,
    Brief,
    End,
    Join,
    Label,
    Leave,
    Outcome,
    Welcome,
    cut,
    encode_attempt,
    encode_outcome,
    wire_text,
)
from shared.protocol.topics import Topics
from support.simulated import RUN, undisturbed_trace


def attempt_as_source_1(world, **changes):
    token = world.sent_to("source-1", "welcome")[0]["token"]
    return {
        "v": 1,
        "type": "attempt",
        "run": RUN,
        "token": token,
        "slot": 11,
        "channel": 1,
    } | changes


@pytest.mark.parametrize(
    ("name", "message", "reason"),
    [
        ("source-1", b"\xff{", "not-json"),
        ("source-1", b"[1]", "malformed"),
        ("source-1", {"type": "outcome"}, "malformed"),
        ("source-1", {"channel": "2"}, "malformed"),
        ("source-1", {"channel": True}, "malformed"),
        ("source-1", {"reading": float("nan")}, "malformed"),
        ("source-1", {"reading": [1]}, "malformed"),
        ("source-1", {"channel": 6}, "bad-channel"),
        ("source-1", {"channel": -1}, "bad-channel"),
        ("source-1", {"slot": 12}, "wrong-slot"),
        ("source-1", {"run": "earlier"}, "wrong-run"),
        ("source-1", {"v": 2}, "wrong-version"),
        ("source-1", b'{"type":"join","token":"a"}', "wrong-version"),
        ("source-1", {"padding": "x" * 300}, "too-large"),
        ("source-1", {"reading": "x" * 47}, "too-large"),
        ("source-1", {"token": "forged"}, "unknown-sender"),
        ("source-2", {}, "unknown-sender"),
        ("stranger", {}, "unknown-sender"),
        ("stranger", {"type": "join"}, "run-full"),
        ("x" * 25, {}, "bad-name"),
    ],
)
def test_a_bad_message_is_counted_and_answered_and_changes_nothing(
    new_world, name, message, reason
):
    world = new_world(slots=12)
    world.run_to_slot(10)
    world.publish(
        name, message if isinstance(message, bytes) else attempt_as_source_1(world, **message)
    )
    summary = world.finish()
    assert [error["reason"] for error in world.sent_to(name, "error")] == [reason]
    assert list(summary["rejected"].values()) == [{reason: 1}]
    assert summary["trace_sha256"] == undisturbed_trace(slots=12)


def test_a_flood_is_counted_in_full_but_answered_at_a_limited_rate(new_world):
    world = new_world(slots=12)
    world.run_to_slot(10)
    repeat = attempt_as_source_1(world, slot=9)
    for index in range(2000):
        world.publish("source-1", repeat)
        world.publish(f"made-up-{index}", b"?")
    summary = world.finish()
    assert summary["rejected"]["1"]["too-frequent"] >= 1500
    assert summary["rejected"]["strangers"] == {"not-json": 2000}
    assert sum(b'"type":"error"' in payload for _, payload in world.said) <= 12
    assert summary["trace_sha256"] == undisturbed_trace(slots=12)


values = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=9)
fields = st.sampled_from(
    ["v", "type", "run", "token", "slot", "source", "reading", "policy", "error"]
)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(st.binary(max_size=40) | st.dictionaries(fields, values), max_size=8))
def test_nothing_that_a_stranger_sends_disturbs_a_run(new_world, messages):
    world = new_world(slots=12)
    world.run_to_slot(5)
    for index, message in enumerate(messages):
        base = {"v": 1, "type": ("join", "attempt", "leave")[index % 3], "token": "t"}
        world.publish("stranger", message if isinstance(message, bytes) else base | message)
    assert world.finish()["trace_sha256"] == undisturbed_trace(slots=12)


def test_a_device_may_ask_for_a_free_place_but_not_for_a_built_in_one(new_world):
    world = new_world(external=2)
    world.run_for(1)
    world.publish("greedy", {"v": 1, "type": "join", "token": "a", "source": 1})
    world.publish("modest", {"v": 1, "type": "join", "token": "b", "source": 3})
    assert world.sent_to("greedy", "error")[0]["reason"] == "place-taken"
    assert world.sent_to("modest", "welcome")[0]["source"] == 3


@given(
    st.booleans(),
    st.booleans(),
    st.none() | st.text(max_size=9) | st.integers(-9, 9) | st.floats(0, 1),
)
def test_the_quick_encoders_say_what_the_models_say(acquired, success, reading):
    outcome = Outcome(run="r", slot=1, channel=2, acquired=acquired, success=success, age=3, next=4)
    assert encode_outcome("r", 1, 2, acquired, success, 3, 4) == outcome.encode()
    attempt = Attempt(run="r", token="t", slot=1, channel=2, decision_us=3, reading=reading)
    assert UP.read(encode_attempt("r", "t", 1, 2, 3, reading)) == attempt


def test_every_packet_fits_256_bytes_at_the_largest_sizes():
    tag, size, slot = "x" * 8, limits.MAX_CHANNELS, limits.MAX_SLOTS
    topics, name = Topics("n" * limits.NAMESPACE_CHARS), "d" * limits.NAME_CHARS
    awkward = '"\\é\x00' * 200
    sources, most = max(limits.MAX_SOURCES, 1024), limits.MAX_PARTS
    pieces = cut(awkward + "x" * 300 + "😀" * 30)
    down = [
        *(Brief(run=tag, token=tag, part=most, parts=most, text=text) for text in pieces),
        Welcome(
            run=tag,
            token=tag,
            source=sources,
            sources=sources,
            channels=size,
            policy=max(*POLICY_NAMES, "threshold-aloha", key=len),
            seed=limits.INT32_MAX,
            slot_ms=limits.MAX_SLOT_MS - 0.001,
            timeout_s=9_999_999,
        ),
        Outcome(
            run=tag, slot=slot, channel=size, acquired=False, success=False, age=slot, next=slot
        ),
        End(run=tag, complete=False),
        BadMessage("unknown-sender", awkward, tag).reply(),
    ]
    reading = "r" * (limits.READING_BYTES - 2)
    up = [
        Join(
            token=tag,
            source=sources,
            policy="p" * 32,
            takes_brief=True,
            briefed=tag,
            long_label=True,
        ),
        *(Label(token=tag, part=most, parts=most, text=text) for text in pieces),
        Attempt(
            run=tag, token=tag, slot=slot, channel=size, decision_us=2**31 - 1, reading=reading
        ),
        Leave(token=tag, error=wire_text(awkward)),
    ]
    packets = [topics.down(name).encode() + message.encode() for message in down]
    flagged = encode_attempt(tag, tag, slot, size, 2**31 - 1, reading, "unseeded")
    packets.append(topics.up(name).encode() + flagged)
    # Devices may well put a space after each colon and comma.
    packets += [(topics.up(name) + json.dumps(json.loads(m.encode()))).encode() for m in up]
    # A PUBLISH adds 3 bytes of fixed header, 2 of topic length and, at QoS 1, 2 of packet id.
    assert max(map(len, packets)) + 7 <= 256
