"""The MQTT client of the launcher and the fault injector, whose messages are few and small."""

import asyncio
import contextlib
import errno
import logging
import socket
from collections.abc import AsyncIterator, Iterator
from typing import Any, NoReturn

import aiomqtt

from shared.mqtt.connection import probe
from shared.mqtt.endpoint import ANSWER_S, Endpoint, client_id
from shared.mqtt.node_runner import NodeRunner

__all__ = ["AiomqttClient", "probe"]

# paho hangs up on a ping that is this late, whatever else arrives. `_watch` notices a dead server.
_KEEPALIVE_S = 60
_QUIET_S = 1.0
_MOST_UNSENT = 10_000

# aiomqtt logs tracebacks for failures that it also raises, and those are reported in one line.
_NO_LOG = logging.Logger("aiomqtt", logging.CRITICAL)


class _DisconnectErrorFilter:
    """When a connection drops, aiomqtt leaves callbacks and futures whose errors nobody reads.

    This exception handler hides those, and hands all else to the one that the loop had before.
    """

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.previous = loop.get_exception_handler()
        self.is_needed = True

    def __call__(self, loop: asyncio.AbstractEventLoop, context: dict[str, Any]) -> None:
        error = context.get("exception")
        if isinstance(error, aiomqtt.MqttError) or getattr(error, "errno", None) == errno.EBADF:
            return
        if self.previous:
            self.previous(loop, context)
        else:
            loop.default_exception_handler(context)


@contextlib.contextmanager
def _hiding_disconnect_errors() -> Iterator[None]:
    loop = asyncio.get_running_loop()
    ours = _DisconnectErrorFilter(loop)
    loop.set_exception_handler(ours)
    try:
        yield
    finally:
        ours.is_needed = False
        # Clients on one loop may end in any order.
        while (
            isinstance(top := loop.get_exception_handler(), _DisconnectErrorFilter)
            and not top.is_needed
        ):
            loop.set_exception_handler(top.previous)


@contextlib.asynccontextmanager
async def _client(endpoint: Endpoint) -> AsyncIterator[aiomqtt.Client]:
    client = aiomqtt.Client(
        endpoint.host,
        endpoint.port,
        username=endpoint.username,
        password=endpoint.password,
        identifier=client_id(),
        tls_context=endpoint.tls_context(),
        keepalive=_KEEPALIVE_S,
        timeout=ANSWER_S,
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=_NO_LOG,
    )
    with _hiding_disconnect_errors():
        try:
            async with client:
                yield client
        finally:
            await asyncio.sleep(0)  # the callbacks fail now
            for part in vars(client).values():
                if isinstance(part, asyncio.Future) and part.done() and not part.cancelled():
                    part.exception()  # or it is logged whenever the client is collected


async def _subscribe(client: aiomqtt.Client, runner: NodeRunner) -> list[str]:
    """Returns the topics that were refused."""
    topics = runner.node.subscriptions
    codes = await client.subscribe([(topic, 0) for topic in topics])
    answers = zip(topics, codes, strict=False)
    return [topic for topic, code in answers if getattr(code, "is_failure", False)]


class AiomqttClient:
    def __init__(self) -> None:
        self._queue: asyncio.Queue[tuple[str, bytes]] | None = None
        self._has_heard = False

    async def serve(self, runner: NodeRunner) -> NoReturn:
        failure: BaseException | None = None
        try:
            # aiomqtt does not reconnect: each connection takes a new client.
            async with _client(runner.endpoint) as client:
                if refused := await _subscribe(client, runner):
                    raise runner.endpoint.denial(refused)
                self._queue = asyncio.Queue(_MOST_UNSENT)
                async with asyncio.TaskGroup() as tasks:
                    tasks.create_task(self._send(client, self._queue))
                    tasks.create_task(self._watch(client, runner))
                    runner.on_connect()
                    async for message in client.messages:
                        self._has_heard = True
                        runner.on_message(message.topic.value, message.payload, message.retain)
        except* aiomqtt.MqttError as errors:
            if not self._queue:
                failure = errors.exceptions[0]
        finally:
            self._queue = None
        if failure:
            await probe(runner.endpoint)  # names the cause; aiomqtt takes some refusals for silence
        raise runner.endpoint.trouble(failure or "the connection was lost")

    async def _watch(self, client: aiomqtt.Client, runner: NodeRunner) -> None:
        """aiomqtt offers no ping. Subscribing again changes nothing, and must be answered."""
        while True:
            self._has_heard = False
            await asyncio.sleep(_QUIET_S)
            try:
                if not self._has_heard:
                    await _subscribe(client, runner)
            except aiomqtt.MqttError:
                if not self._has_heard:
                    raise

    @staticmethod
    async def _send(client: aiomqtt.Client, queue: asyncio.Queue[tuple[str, bytes]]) -> None:
        while True:
            await client.publish(*await queue.get())
            queue.task_done()

    def publish(self, messages: list[tuple[str, bytes]]) -> None:
        if self._queue:
            with contextlib.suppress(asyncio.QueueFull):
                for message in messages:
                    self._queue.put_nowait(message)

    async def flush(self) -> None:
        if self._queue:
            await self._queue.join()
