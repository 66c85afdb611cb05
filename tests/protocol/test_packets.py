import itertools

import pytest
from hypothesis import given
from hypothesis import strategies as st

from shared.mqtt import packets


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
