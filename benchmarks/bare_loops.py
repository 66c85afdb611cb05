"""Lock-step with no logic at all: an arbiter, three sources and a listener as processes.

Two JSON messages per source and slot at QoS 0, as in the product. The listener stands where the
monitor does, and is sent one small message per slot.
"""

import asyncio
import json
import multiprocessing
import socket
import time
from collections.abc import Callable

import aiomqtt
import paho.mqtt.client as mqtt

from harness import bare_mosquitto
from shared.mqtt import event_loop, packets
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.socket_connection import logged_in
from shared.system.ports import LOOPBACK

SOURCES = 3
NO_DELAY = (socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

Messages = list[tuple[str, str]]
React = Callable[[bytes], Messages | None]  # None ends the loop


def source(number: int) -> React:
    def react(payload: bytes) -> Messages:
        return [(f"up/{number}", json.dumps({"slot": json.loads(payload)["slot"], "channel": 1}))]

    return react


def listener(payload: bytes) -> Messages:
    json.loads(payload)
    return []


def opening(slot: int, readers: int) -> Messages:
    outcome = {"slot": slot, "acquired": True, "success": True}
    return [(f"down/{number}", json.dumps(outcome)) for number in range(readers)]


def arbiter(slots: int, readers: int) -> React:
    heard = 0

    def react(payload: bytes) -> Messages | None:
        nonlocal heard
        slot = json.loads(payload)["slot"]
        heard += 1
        return [] if heard % SOURCES else opening(slot + 1, readers) if slot < slots else None

    return react


async def on_paho(port: int, topic: str, react: React, ready: Callable[[], Messages]) -> None:
    client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2)
    arrived, done = [], asyncio.Event()
    client.on_message = lambda _client, _data, message: arrived.append(message.payload)
    client.connect(LOOPBACK, port)
    client.socket().setsockopt(*NO_DELAY)
    client.subscribe(topic)
    client.loop(1)  # CONNACK
    client.loop(1)  # SUBACK

    def read() -> None:
        client.loop_read()
        while arrived:
            if (replies := react(arrived.pop())) is None:
                done.set()
            for reply in replies or ():
                client.publish(*reply)

    asyncio.get_running_loop().add_reader(client.socket(), read)
    for message in ready():
        client.publish(*message)
    await done.wait()


async def on_aiomqtt(port: int, topic: str, react: React, ready: Callable[[], Messages]) -> None:
    async with aiomqtt.Client(LOOPBACK, port, socket_options=[NO_DELAY]) as client:
        await client.subscribe(topic)
        for message in ready():
            await client.publish(*message)
        async for received in client.messages:
            if (replies := react(received.payload)) is None:
                return
            for reply in replies:
                await client.publish(*reply)


async def on_ours(port: int, topic: str, react: React, ready: Callable[[], Messages]) -> None:
    """The product's client on the product's loop."""
    done = asyncio.Event()

    def send(messages: Messages | None) -> None:
        if messages is None:
            done.set()
        elif messages:
            connection.send(packets.publish([(to, text.encode()) for to, text in messages]))

    def deliver(_topic: str, payload: bytes, _retained: bool) -> None:
        send(react(payload))

    async with logged_in(Endpoint(LOOPBACK, port)) as connection:
        listening = asyncio.create_task(
            connection.listen((topic,), lambda: send(ready()), deliver, lambda: None)
        )
        await done.wait()
        listening.cancel()


def _runner(loop: Callable) -> Callable:
    return event_loop.run if loop is on_ours else asyncio.run


def _be_reader(loop: Callable, port: int, number: int, barrier) -> None:
    def ready() -> Messages:
        barrier.wait(30)
        return []

    react = source(number) if number < SOURCES else listener
    _runner(loop)(loop(port, f"down/{number}", react, ready))


def slots_per_second(loop: Callable, slots: int, with_listener: bool = True) -> float:
    readers = SOURCES + with_listener
    barrier, began = multiprocessing.Barrier(readers + 1), []

    def ready() -> Messages:
        barrier.wait(30)
        began.append(time.perf_counter())
        return opening(1, readers)

    with bare_mosquitto() as port:
        processes = [
            multiprocessing.Process(target=_be_reader, args=(loop, port, number, barrier))
            for number in range(readers)
        ]
        try:
            for process in processes:
                process.start()
            arbitrating = loop(port, "up/+", arbiter(slots, readers), ready)
            _runner(loop)(asyncio.wait_for(arbitrating, 300))
            return slots / (time.perf_counter() - began[0])
        finally:
            for process in processes:
                process.kill()
                process.join()
