"""Sends a long message between the roles as several packets, since servers limit a packet's size.

A message that loses a fragment is lost whole, and its sender repeats it like any other.
"""

import struct
import zlib

from shared.protocol.topics import Topics

MARK = b"\0"  # no JSON begins with it
_HEAD = struct.Struct("!cIII")  # the mark, the fragment's offset, and the message's size and CRC
USUAL_BYTES = 8000
_MOST_BYTES = 120_000  # cloud services pass 128 KB
_FEW_FRAGMENTS = (
    200  # a server queues only so many for a reader, so a huge message gets larger ones
)


def cut(messages: list[tuple[str, bytes]]) -> list[tuple[str, bytes]]:
    packets = []
    for topic, payload in messages:
        size = len(payload)
        if size <= USUAL_BYTES or not Topics.is_between_roles(topic):
            packets.append((topic, payload))
            continue
        step, crc = min(max(size // _FEW_FRAGMENTS, USUAL_BYTES), _MOST_BYTES), zlib.crc32(payload)
        for at in range(0, size, step):
            packets.append((topic, _HEAD.pack(MARK, at, size, crc) + payload[at : at + step]))
    return packets


class Reassembler:
    def __init__(self) -> None:
        self._partial: dict[str, bytearray] = {}

    def add(self, topic: str, fragment: bytes) -> bytes | None:
        """The message, if this fragment completes it. Any other payload is returned as it is."""
        if len(fragment) <= _HEAD.size or not Topics.is_between_roles(topic):
            return fragment
        _, at, size, crc = _HEAD.unpack_from(fragment)
        partial = self._partial.pop(topic, bytearray())
        if at not in (0, len(partial)):
            return None
        partial[at:] = fragment[_HEAD.size :]
        if len(partial) < size:
            self._partial[topic] = partial
            return None
        return bytes(partial) if zlib.crc32(partial) == crc else None
