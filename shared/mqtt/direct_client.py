"""The MQTT client of every role. It outlives each connection, and notices a server's quirks."""

import asyncio
import contextlib
import logging
import statistics
import time
from collections import deque
from collections.abc import Callable
from typing import NoReturn

from shared.errors import TestbedError
from shared.limits import PACKET_BYTES
from shared.mqtt import fragments, packets
from shared.mqtt.endpoint import Endpoint, Unreachable
from shared.mqtt.socket_connection import Deliver, SocketConnection, logged_in
from shared.protocol.messages import packet_size

log = logging.getLogger(__name__)

_MOST_HANG_UPS = 3
_HELD_S = 0.025
_ROUNDS = 4  # that must agree: a new connection acknowledges at once, and a busy host pauses
_LONGEST_TEST_S = 1.5


async def _nagle_delay_s(connection: SocketConnection) -> float | None:
    """How long the server holds a small packet back, if it uses Nagle's algorithm.

    Such a server keeps a second packet until the first is acknowledged, and this side delays that
    acknowledgement by 40 ms or more. Two pings sent together show it, and involve no source.
    """
    pongs: asyncio.Queue[float] = asyncio.Queue()
    connection.on_pong = lambda: pongs.put_nowait(time.perf_counter())
    held: list[float] = []
    prompt = 0
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(_LONGEST_TEST_S):
            while max(len(held), prompt) < _ROUNDS:
                sent = time.perf_counter()
                connection.send(2 * packets.PINGREQ)
                first, second = await pongs.get(), await pongs.get()
                # A link that is merely slow may put up to a round trip between the two.
                if second - first > _HELD_S + first - sent:
                    held.append(second - first)
                else:
                    prompt += 1
    connection.on_pong = lambda: None
    return statistics.median(held) if len(held) == _ROUNDS else None


class DirectClient:
    def __init__(self, endpoint: Endpoint, topics: tuple[str, ...], times_server: bool) -> None:
        """`times_server` warns, once, of a server that holds small messages back."""
        self._endpoint, self._topics = endpoint, topics
        self._times_server = times_server
        self._connection: SocketConnection | None = None
        # MQTT 3.1.1 cannot tell a server's size limit: the server just hangs up. So a ping follows
        # each packet that is larger than any before, and the answer shows that it passed.
        self._passed_bytes = PACKET_BYTES
        self._unanswered: deque[int] = deque()
        self._hang_ups = 0

    async def serve(
        self, on_connect: Callable[[], None], deliver: Deliver, on_arriving: Callable[[], None]
    ) -> NoReturn:
        """Connect, subscribe, and deliver until the connection fails."""
        async with logged_in(self._endpoint) as connection:
            if self._times_server:
                self._times_server = False
                if delay_s := await _nagle_delay_s(connection):
                    log.warning(
                        "the MQTT server at %s holds small messages back for %.0f ms, which slows "
                        "slots and adds to response times; the likely cause is a mosquitto.conf "
                        "without 'set_tcp_nodelay true'",
                        self._endpoint,
                        1000 * delay_s,
                    )

            def on_subscribed() -> None:
                self._connection, connection.on_pong = connection, self._on_pong
                on_connect()

            try:
                await connection.listen(self._topics, on_subscribed, deliver, on_arriving)
            except Unreachable:
                self._hang_ups += bool(self._unanswered)
                if self._hang_ups < _MOST_HANG_UPS:
                    raise
                raise TestbedError(
                    f"the MQTT server at {self._endpoint} keeps hanging up on a packet of "
                    f"{max(self._unanswered):,} bytes; raise its size limit (max_packet_size in "
                    "Mosquitto) to 128 KB, and check that this user may publish"
                ) from None
            finally:
                self._connection = None
                self._unanswered.clear()

    def _on_pong(self) -> None:
        if self._unanswered and (size := self._unanswered.popleft()) > self._passed_bytes:
            self._passed_bytes, self._hang_ups = size, 0

    def publish(self, messages: list[tuple[str, bytes]]) -> None:
        """Without a connection they are lost, which every core expects."""
        if self._connection:
            stream = packets.publish(messages)
            if len(stream) > self._passed_bytes or len(stream) > fragments.USUAL_BYTES:
                messages = fragments.cut(messages)
                stream = packets.publish(messages)
                size = max(packet_size(*message) for message in messages)
                if size > self._passed_bytes:
                    self._unanswered.append(size)
                    stream += packets.PINGREQ
            self._connection.send(stream)
