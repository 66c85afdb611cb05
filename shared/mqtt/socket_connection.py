"""One connection to an MQTT server: a small client of MQTT 3.1.1 that alone owns its socket."""

import asyncio
import contextlib
import dataclasses
import socket
from collections.abc import AsyncIterator, Callable
from typing import Any, NoReturn, cast

from shared.errors import TestbedError
from shared.mqtt import packets
from shared.mqtt.endpoint import ANSWER_S, Endpoint, LoginRefused, client_id

_KEEPALIVE_S = 10  # for the server's side only: this side counts silent beats
_BEAT_S = 1.0  # between two checks that the server is alive
_SILENT_BEATS = 6  # few, so that a link that died silently is soon replaced
_DISCONNECT_S = 0.5
_FLUSH_S = 1.0  # more, if messages are still unsent
_MOST_UNSENT_BYTES = 8 * 2**20
_CONNACK = bytes([packets.CONNACK, 2])  # how one begins

Deliver = Callable[[str, bytes, bool], None]  # topic, payload, retained


class SocketConnection(asyncio.Protocol):
    """Any byte from the server is a sign of life, since the answer to a ping may have to wait
    behind any number of messages. Silence is counted in beats, so that time which this process
    itself spent frozen is not held against the server.
    """

    def __init__(self, endpoint: Endpoint) -> None:
        self.on_pong: Callable[[], None] = lambda: None
        self._endpoint = endpoint
        self._loop = asyncio.get_running_loop()
        self._splitter = packets.PacketSplitter()
        self._lost: asyncio.Future[TestbedError] = self._loop.create_future()
        self._accepted: asyncio.Future[None] = self._loop.create_future()
        self._topics: tuple[str, ...] = ()
        self._on_subscribed: Callable[[], None] = lambda: None
        self._on_arriving: Callable[[], None] = lambda: None
        self._deliver: Deliver = lambda topic, payload, retained: None
        self._is_listening = self._is_full = self._has_heard = self._has_sent = False
        self._silent_beats = 0

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(_MOST_UNSENT_BYTES)
        self._timer = self._loop.call_later(_BEAT_S, self._check_alive)

    def connection_lost(self, error: Exception | None) -> None:
        if self._accepted.done():
            self._lose(self._endpoint.trouble("the connection was lost"))
        else:
            self._lose(self._endpoint.hung_up(error))

    def pause_writing(self) -> None:
        self._is_full = True

    def resume_writing(self) -> None:
        self._is_full = False

    def data_received(self, data: bytes) -> None:
        self._has_heard = True
        try:
            for kind, body in self._splitter.feed(data):
                if kind != packets.PUBLISH and kind != packets.RETAINED_PUBLISH:
                    self._on_answer(kind, body)
                elif self._is_listening:
                    topic, payload = packets.read_publish(body)
                    self._deliver(topic, payload, kind != packets.PUBLISH)
            fragment = self._splitter.fragment
            if fragment and not self._accepted.done() and not _CONNACK.startswith(fragment[:2]):
                raise packets.Malformed
        except packets.Malformed:
            self._lose(self._endpoint.trouble(f"its answer is not MQTT; {self._endpoint.advice}"))

    def _on_answer(self, kind: int, body: bytes) -> None:
        if self._lost.done():
            return
        if not self._accepted.done():
            if kind != packets.CONNACK or len(body) < 2:
                raise packets.Malformed
            if body[1]:
                self._lose(self._endpoint.refusal(body[1]))
            else:
                self._accepted.set_result(None)
        elif kind == packets.PINGRESP:
            self.on_pong()
        elif kind != packets.SUBACK or len(body) != 2 + len(self._topics):
            raise packets.Malformed
        elif packets.REFUSED in body[2:]:
            answers = zip(self._topics, body[2:], strict=True)
            self._lose(self._endpoint.denial(t for t, code in answers if code == packets.REFUSED))
        else:
            self._is_listening = True
            self._on_subscribed()

    def _check_alive(self) -> None:
        if self._lost.done():
            return
        self._timer = self._loop.call_later(_BEAT_S, self._check_alive)
        self._silent_beats = 0 if self._has_heard else self._silent_beats + 1
        if self._silent_beats >= _SILENT_BEATS:
            self._lose(self._endpoint.trouble(f"no answer for {_SILENT_BEATS * _BEAT_S:g} s"))
        elif self._accepted.done() and not (self._has_heard and self._has_sent):
            self.send(packets.PINGREQ)
        if self._is_listening and self._has_heard and self._splitter.fragment:
            self._on_arriving()
        self._has_heard = self._has_sent = False

    def _lose(self, error: TestbedError) -> None:
        if not self._lost.done():
            self._lost.set_result(error)
            self._is_listening = False
            if hasattr(self, "_transport"):  # a failed TLS handshake leaves none
                self._timer.cancel()
                self._transport.abort()

    def send(self, whole_packets: bytes) -> None:
        """While the server does not read, they are dropped, as QoS 0 allows."""
        if not self._is_full and not self._transport.is_closing():
            self._has_sent = True
            self._transport.write(whole_packets)

    async def log_in(self) -> None:
        endpoint = self._endpoint
        self.send(packets.connect(client_id(), _KEEPALIVE_S, endpoint.username, endpoint.password))
        answers: list[asyncio.Future[Any]] = [self._accepted, self._lost]
        await asyncio.wait(answers, return_when=asyncio.FIRST_COMPLETED)
        if not self._accepted.done():
            raise self._lost.result()

    async def listen(
        self,
        topics: tuple[str, ...],
        on_subscribed: Callable[[], None],
        deliver: Deliver,
        on_arriving: Callable[[], None],
    ) -> NoReturn:
        """Deliver until the connection fails. `on_arriving` tells of a message still under way."""
        self._topics, self._deliver = topics, deliver
        self._on_subscribed, self._on_arriving = on_subscribed, on_arriving
        self.send(packets.subscribe(topics))
        raise await asyncio.shield(self._lost)

    async def close(self) -> None:
        self._is_listening = False
        self._on_subscribed = lambda: None
        try:
            if self._accepted.done() and not self._lost.done():
                self.send(packets.DISCONNECT)
                # Closing first could reset the connection before our last messages are read.
                flush_s = _FLUSH_S if self._transport.get_write_buffer_size() else 0
                await asyncio.wait([self._lost], timeout=_DISCONNECT_S + flush_s)
        finally:
            self._lose(self._endpoint.trouble("the connection was closed"))


async def _open_socket(endpoint: Endpoint) -> socket.socket:
    """Each address gets its own time, so that a dead IPv6 route does not hide a live IPv4 one."""
    loop = asyncio.get_running_loop()
    failure = OSError("the host has no address")
    addresses = await loop.getaddrinfo(endpoint.host, endpoint.port, type=socket.SOCK_STREAM)
    for family, kind, protocol, _, address in addresses:
        try:
            with contextlib.ExitStack() as unless_connected:
                sock = unless_connected.enter_context(socket.socket(family, kind, protocol))
                sock.setblocking(False)
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                async with asyncio.timeout(ANSWER_S):
                    await loop.sock_connect(sock, address)
                unless_connected.pop_all()
                return sock
        except OSError as error:
            failure = error
    raise failure


@contextlib.asynccontextmanager
async def logged_in(endpoint: Endpoint) -> AsyncIterator[SocketConnection]:
    async with contextlib.AsyncExitStack() as stack:
        try:
            connection = await stack.enter_async_context(_session(endpoint))
        except LoginRefused:
            if not endpoint.may_be_anonymous:
                raise
            # A server that takes anonymous clients may still refuse a name without a password.
            anonymous = dataclasses.replace(endpoint, username=None)
            connection = await stack.enter_async_context(_session(anonymous))
        yield connection


@contextlib.asynccontextmanager
async def _session(endpoint: Endpoint) -> AsyncIterator[SocketConnection]:
    # Reading the system's authorities takes longer than a slot.
    tls = await asyncio.to_thread(endpoint.tls_context) if endpoint.tls else None
    try:
        sock = await _open_socket(endpoint)
    except OSError as error:
        raise endpoint.trouble(error) from None
    connection = SocketConnection(endpoint)
    try:
        try:
            async with asyncio.timeout(2 * ANSWER_S):
                await asyncio.get_running_loop().create_connection(
                    lambda: connection,
                    sock=sock,
                    ssl=tls,
                    server_hostname=endpoint.host if tls else None,
                )
        except OSError as error:
            raise endpoint.hung_up(error) from None
        await connection.log_in()
        yield connection
    finally:
        await connection.close()


async def probe(endpoint: Endpoint) -> None:
    """Log in once, to fail early with the cause."""
    async with logged_in(endpoint):
        pass
