"""Runs a core: keeps it connected, gives it the time, and publishes its messages."""

import asyncio
import contextlib
import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn, Protocol

from shared.errors import BAD_INPUT, INTERRUPTED, InputError, TestbedError
from shared.mqtt import fragments
from shared.mqtt.endpoint import Endpoint, Unreachable
from shared.mqtt.timers import Timer, most_precise_timer
from shared.protocol.node import Node
from shared.system.signals import describe_signal, stop_signals

log = logging.getLogger(__name__)

_RECONNECT_S = 0.2


@contextlib.contextmanager
def during_stop_signals(handler: Callable[[str, bool], None]) -> Iterator[None]:
    """Call `handler(reason, was it Ctrl-C)` on the running loop when asked to stop.

    After the block the program has its own handlers back.
    Outside the main thread, signals stay the program's business.
    """
    loop = asyncio.get_running_loop()

    def on_signal(number: int, _frame: object) -> None:
        loop.call_soon_threadsafe(handler, *describe_signal(number))

    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in stop_signals():
                if signal.getsignal(number) is not None:  # one set from C cannot be put back
                    restore.callback(signal.signal, number, signal.signal(number, on_signal))
        yield


class MqttClient(Protocol):
    async def serve(self, runner: "NodeRunner") -> NoReturn:
        """Connect, subscribe, call `runner.on_connect`, and deliver until the connection fails."""

    def publish(self, messages: list[tuple[str, bytes]]) -> None:
        """Send at QoS 0. Without a connection they are lost, which every core expects."""

    async def flush(self) -> None: ...


class NodeRunner:
    def __init__(self, node: Node, endpoint: Endpoint, client: MqttClient) -> None:
        self.node = node
        self.endpoint = endpoint
        self.interrupted = False
        self._client = client
        self._reassembler = fragments.Reassembler()
        self._done: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._timer = Timer(self._on_timer)
        self._timer_at = math.inf

    def on_connect(self) -> None:
        self.node.server_trouble = None
        self.call(self.node.connected)

    def on_message(self, topic: str, payload: bytes, retained: bool) -> None:
        # Nothing of ours is retained, so a retained message is a leftover.
        if retained or self._done.done():
            return
        if payload.startswith(fragments.MARK):
            if (whole := self._reassembler.add(topic, payload)) is None:
                self.on_arriving()
                return
            payload = whole
        try:  # `call`, written out because every slot comes this way
            self.node.receive(topic, payload, time.monotonic())
        except Exception as error:
            self._done.set_exception(error)
        self._act()

    def on_arriving(self) -> None:
        self.call(self.node.arriving)

    def stop(self, reason: str) -> None:
        self.call(self.node.stop, reason)

    def call(self, method: Callable[..., None], *arguments: Any) -> None:
        """Call a method of the core with the time as its last argument, and act on the result."""
        if self._done.done():
            return
        try:
            method(*arguments, time.monotonic())
        except Exception as error:
            self._done.set_exception(error)
        self._act()

    def _act(self) -> None:
        node = self.node
        if node.outbox:
            self._client.publish(fragments.cut(node.outbox))
            node.outbox.clear()
        if node.ending and not self._done.done():
            self._done.set_result(None)
        elif node.wake_at < self._timer_at:
            # A timer that has become too early is left to fire: that is cheaper than moving it.
            self._timer_at = node.wake_at
            # Waking takes time, so the last moments before a deadline are spent awake, reading.
            self._timer.set(min(node.wake_at, node.deadline - self._timer.lead_s))

    def _on_timer(self) -> None:
        self._timer_at = math.inf
        self.call(self._tick_if_due)

    def _tick_if_due(self, now: float) -> None:
        if now >= self.node.wake_at:
            self.node.tick(now)

    def on_signal(self, reason: str, interrupted: bool) -> None:
        self.interrupted |= interrupted
        self.stop(reason)

    async def _stay_connected(self) -> None:
        while not self._done.done():
            try:
                await self._client.serve(self)
            except Unreachable as trouble:
                if not self.node.server_trouble:
                    log.info("%s; trying again", trouble)
                self.node.server_trouble = str(trouble)
            except Exception as error:
                if not self._done.done():
                    self._done.set_exception(error)
            await asyncio.sleep(_RECONNECT_S)

    async def run(self) -> int:
        """Run until the core ends. Returns its exit status, or raises its error."""
        connection = asyncio.create_task(self._stay_connected())
        if self.node.sets_the_pace:
            self._timer.close()
            self._timer = most_precise_timer(self._on_timer)
        self._on_timer()
        try:
            await self._done
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(self._client.flush(), 1)
        finally:
            self._done.cancel()  # so that nothing sets the closed timer
            self._timer.close()
            connection.cancel()
            await asyncio.wait([connection])
        assert self.node.ending
        if self.interrupted and self.node.ending.exit_status:
            return INTERRUPTED
        if self.node.ending.error:
            kind = InputError if self.node.ending.exit_status == BAD_INPUT else TestbedError
            raise kind(self.node.ending.error)
        return self.node.ending.exit_status
