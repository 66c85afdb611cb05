"""Long messages between the roles, cut up and joined again."""

import random

import pytest

from shared.limits import SERVER_PACKET_BYTES
from shared.mqtt import packets
from shared.mqtt.fragments import Reassembler, cut
from support.simulated import TOPICS


def joined(pieces):
    joiner = Reassembler()
    return [whole for piece in pieces if (whole := joiner.add(*piece)) is not None]


@pytest.mark.parametrize(
    ("size", "limit"),
    [(8001, 8192), (16_000, 8192), (1_600_000, 8192), (2 * SERVER_PACKET_BYTES, 128_000)],
)
def test_pieces_fit_the_limit_and_make_the_message(size, limit):
    message = random.Random(1).randbytes(size)
    pieces = cut([(TOPICS.record, message)])
    assert max(len(packets.publish([piece])) for piece in pieces) <= limit
    assert joined(pieces) == [message]


def test_a_message_that_lacks_a_piece_is_dropped_and_its_repeat_is_taken():
    pieces, others = (cut([(TOPICS.record, letter * 20_000)]) for letter in (b"a", b"b"))
    for lost in range(len(pieces)):
        assert joined(pieces[:lost] + pieces[lost + 1 :] + pieces) == [b"a" * 20_000]
    assert joined(pieces[:1] + others[1:]) == []


def test_what_a_source_sends_is_neither_cut_nor_joined():
    message = (TOPICS.up("record"), bytes(20_000))
    assert cut([message]) == [message] and joined([message]) == [message[1]]
