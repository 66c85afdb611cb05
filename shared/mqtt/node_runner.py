"""Runs a core: keeps it connected, gives it the time, and publishes its messages."""

import asyncio
import logging
import math
import time
from collections.abc import Callable
from typing import Any

from shared.errors import BAD_INPUT, INTERRUPTED, InputError, TestbedError
from shared.mqtt import fragments
from shared.mqtt.direct_client import DirectClient
from shared.mqtt.endpoint import Endpoint, Unreachable
from shared.mqtt.event_loop import Timer, most_precise_timer
from shared.protocol.node import Node
from shared.system.signals import describe_signal

log = logging.getLogger(__name__)

_RECONNECT_S = 0.2


class NodeRunner:
    def __init__(self, node: Node, endpoint: Endpoint) -> None:
        self.node = node
        self.interrupted = False
        self.client = DirectClient(endpoint, node.subscriptions, times_server=node.sets_the_pace)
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
            self.client.publish(node.outbox)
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

    def on_signal(self, number: int) -> None:
        reason, interrupted = describe_signal(number)
        self.interrupted |= interrupted
        self.stop(reason)

    async def _stay_connected(self) -> None:
        while not self._done.done():
            try:
                await self.client.serve(self.on_connect, self.on_message, self.on_arriving)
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
