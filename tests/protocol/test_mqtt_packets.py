"""MQTT packets, and long messages that are sent as several."""

import itertools
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared.limits import SERVER_PACKET_BYTES
from shared.mqtt import packets
from shared.mqtt.fragments import Reassembler, cut
from support.simulated import TOPICS


def test_a_message_is_framed_as_the_standard_says():
    assert packets.publish([("a", b"hi")]) == b"\x30\x05\x00\x01ahi"
    assert packets.publish([("b", bytes(125))]) == b"\x30\x80\x01\x00\x01b" + bytes(125)


@given(st.lists(st.sampled_from([0, 1, 124, 125, 16_381])), st.lists(st.integers(1, 130)))
def test_a_stream_gives_the_same_packets_however_it_is_cut(sizes, pieces):
    stream = b"".join(packets.publish([("a", b"\xff" * size)]) + b"\xd0\x00" for size in sizes)
    splitter, cuts = packets.PacketSplitter(), [0, *itertools.accumulate(pieces), None]
    found = [p for start, end in itertools.pairwise(cuts) for p in splitter.feed(stream[start:end])]
    assert found[::2] == [(0x30, b"\x00\x01a" + b"\xff" * size) for size in sizes]
    assert found[1::2] == [(0xD0, b"")] * len(sizes) and not splitter.fragment


def test_impossible_lengths_are_refused():
    with pytest.raises(packets.Malformed):
        packets.PacketSplitter().feed(b"\x30\x80\x80\x80\x80\x01")
    with pytest.raises(packets.Malformed):
        packets.read_publish(b"\x00\x05abc")


def joined(pieces):
    joiner = Reassembler()
    return [whole for piece in pieces if (whole := joiner.add(*piece)) is not None]


@pytest.mark.parametrize(
    ("size", "limit"),
    [(8001, 8192), (16_000, 8192), (1_600_000, 8192), (2 * SERVER_PACKET_BYTES, 128_000)],
)
def test_fragments_fit_the_limit_and_make_the_message(size, limit):
    message = random.Random(1).randbytes(size)
    pieces = cut([(TOPICS.record, message)])
    assert max(len(packets.publish([piece])) for piece in pieces) <= limit
    assert joined(pieces) == [message]


def test_a_message_that_lacks_a_fragment_is_dropped_and_its_repeat_is_taken():
    pieces, others = (cut([(TOPICS.record, letter * 20_000)]) for letter in (b"a", b"b"))
    for lost in range(len(pieces)):
        assert joined(pieces[:lost] + pieces[lost + 1 :] + pieces) == [b"a" * 20_000]
    assert joined(pieces[:1] + others[1:]) == []


def test_what_a_source_sends_is_neither_cut_nor_joined():
    message = (TOPICS.up("record"), bytes(20_000))
    assert cut([message]) == [message] and joined([message]) == [message[1]]
