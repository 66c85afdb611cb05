"""The MQTT 3.1.1 packets of a client that keeps no session and uses QoS 0 only."""

import functools
from collections.abc import Iterable

from shared.errors import InputError

# A packet's first byte.
CONNACK = 0x20
PUBLISH = 0x30
RETAINED_PUBLISH = 0x31
SUBACK = 0x90
PINGRESP = 0xD0
_CONNECT = 0x10
_SUBSCRIBE = 0x82

PINGREQ = b"\xc0\x00"
DISCONNECT = b"\xe0\x00"
REFUSED = 0x80  # a SUBACK's code for a topic

_CLEAN_SESSION, _HAS_PASSWORD, _HAS_USERNAME = 0x02, 0x40, 0x80
_MORE = 0x80  # set in each byte of a packet's length but the last
_LENGTH_BITS = 28
_LONGEST_TEXT = 65_535


class Malformed(Exception):
    """These bytes are not MQTT."""


def _text(text: str) -> bytes:
    raw = text.encode(errors="surrogateescape")
    if len(raw) > _LONGEST_TEXT:
        raise InputError(f"MQTT allows {_LONGEST_TEXT:,} bytes in a user name, password or topic")
    return len(raw).to_bytes(2) + raw


def _head(kind: int, length: int) -> bytes:
    head = [kind]
    while length >= _MORE:
        head.append(_MORE + length % _MORE)
        length //= _MORE
    head.append(length)
    return bytes(head)


def _packet(kind: int, body: bytes) -> bytes:
    return _head(kind, len(body)) + body


def connect(client_id: str, keepalive_s: int, username: str | None, password: str | None) -> bytes:
    flags, login = _CLEAN_SESSION, b""
    if username:
        flags, login = flags | _HAS_USERNAME, _text(username)
        if password is not None:
            flags, login = flags | _HAS_PASSWORD, login + _text(password)
    head = _text("MQTT") + bytes([4, flags]) + keepalive_s.to_bytes(2)
    return _packet(_CONNECT, head + _text(client_id) + login)


def subscribe(topics: Iterable[str]) -> bytes:
    return _packet(_SUBSCRIBE, b"\x00\x01" + b"".join(_text(topic) + b"\x00" for topic in topics))


@functools.lru_cache(maxsize=4096)
def _publish_head(topic: str, size: int) -> bytes:
    name = _text(topic)
    return _head(PUBLISH, len(name) + size) + name


def publish(messages: Iterable[tuple[str, bytes]]) -> bytes:
    stream: list[bytes] = []
    for topic, payload in messages:
        stream += _publish_head(topic, len(payload)), payload
    return b"".join(stream)


def read_publish(body: bytes) -> tuple[str, bytes]:
    if len(body) < 2 or (payload_at := 2 + 256 * body[0] + body[1]) > len(body):
        raise Malformed
    return body[2:payload_at].decode("utf-8", "replace"), body[payload_at:]


def _span(data: bytes, start: int) -> tuple[int, int]:
    """Where a packet's body begins and ends. The end is past the data if some of it is missing."""
    body, length, bits, byte = start + 1, 0, 0, _MORE
    while byte >= _MORE and body < len(data):
        if bits == _LENGTH_BITS:
            raise Malformed
        byte = data[body]
        length |= byte % _MORE << bits
        body, bits = body + 1, bits + 7
    return body, len(data) + 1 if byte >= _MORE else body + length


class PacketSplitter:
    """Cuts a stream into packets, however it arrives."""

    def __init__(self) -> None:
        self.fragment = bytearray()  # the start of a packet that is still arriving
        self._needed = 0

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """The first byte and the body of each packet that `data` completes."""
        if self.fragment:
            self.fragment += data
            if len(self.fragment) < self._needed:
                return []
            data = bytes(self.fragment)
            self.fragment.clear()
        packets, start, size = [], 0, len(data)
        while start < size:
            left = size - start
            if left > 1 and data[start + 1] < _MORE:  # a slot's messages take this way or the next
                body = start + 2
                end = body + data[start + 1]
            elif left > 2 and data[start + 2] < _MORE:
                body = start + 3
                end = body + data[start + 1] + _MORE * (data[start + 2] - 1)
            else:
                body, end = _span(data, start)
            if end > size:
                self.fragment += data[start:]
                self._needed = end - start
                break
            packets.append((data[start], data[body:end]))
            start = end
        return packets
