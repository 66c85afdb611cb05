"""The least that Python can do and still play the default policy at M=3: a ceiling for the product.

Messages are picked out of the stream by a pattern. Nothing is checked, timed, resent, noted or
recorded, there is no monitor, and the server has no access rules.
"""

import asyncio
import multiprocessing
import random
import re
import socket
import time

import numpy as np
import uvloop

from harness import bare_mosquitto
from shared.config.scenario import Scenario
from shared.mqtt import packets
from shared.system.ports import LOOPBACK
from source_agent.policies.paper import DlhAa, put_on_lists

SOURCES, MU = 3, Scenario().mu
OUTCOME = (
    b'{"v":1,"type":"outcome","run":"0123abcd","slot":%d,"channel":%d,'
    b'"acquired":%s,"success":%s,"age":%d,"next":%d}'
)
ATTEMPT = (
    b'{"v":1,"type":"attempt","run":"0123abcd","token":"4567cdef","slot":%d,"channel":%d,'
    b'"decision_us":10}'
)
TRUTH = b"false", b"true"
find_outcome = re.compile(
    rb'"slot":(\d+),"channel":(\d+),"acquired":(.)\w+,"success":(.)\w+,"age":(\d+)'
).search
find_attempts = re.compile(rb'source-(\d)[^}]+"channel":(\d+)').findall


def subscribed(port: int, topic: str) -> socket.socket:
    line = socket.create_connection((LOOPBACK, port))
    line.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    for request in (packets.connect(topic, 600, None, None), packets.subscribe([topic])):
        line.sendall(request)
        line.recv(100)
    return line


async def serve(line: socket.socket, react) -> None:
    """`react` turns what was read into what to write, or into None to end."""
    done = asyncio.Event()

    class Reactor(asyncio.Protocol):
        def connection_made(self, transport):
            self.write = transport.write

        def data_received(self, data):
            if reply := react(data):
                self.write(reply)
            elif reply is None:
                done.set()

    transport, _ = await asyncio.get_running_loop().create_connection(Reactor, sock=line)
    await done.wait()
    transport.close()


def be_source(port: int, m: int, barrier) -> None:
    policy, up = DlhAa(m + 1, SOURCES, len(MU), np.random.default_rng(m)), f"aoi/run/up/source-{m}"
    put_on_lists(policy)

    def react(data: bytes) -> bytes:
        slot, channel, acquired, success, age = find_outcome(data).groups()
        if slot := int(slot):
            policy.observe(slot, int(channel), acquired == b"t", success == b"t")
        return packets.publish([(up, ATTEMPT % (slot + 1, policy.choose(slot + 1, int(age))))])

    line = subscribed(port, f"aoi/run/down/source-{m}")
    barrier.wait(30)
    uvloop.run(serve(line, react))


def arbitrate(line: socket.socket, slots: int) -> None:
    down = [f"aoi/run/down/source-{m}" for m in range(SOURCES)]
    picks, ages, slot, heard = [0] * SOURCES, [0] * SOURCES, 0, 0

    def outcomes() -> bytes:
        messages = []
        for m, pick in enumerate(picks):
            acquired = picks.index(pick) == m
            success = acquired and random.random() < MU[pick - 1]
            age = ages[m] = 1 if success else ages[m] + 1
            result = slot, pick, TRUTH[acquired], TRUTH[success], age, slot + 1
            messages.append((down[m], OUTCOME % result))
        return packets.publish(messages)

    def react(data: bytes) -> bytes | None:
        nonlocal slot, heard
        for m, pick in find_attempts(data):
            picks[int(m)] = int(pick)
            heard += 1
        if heard < SOURCES:
            return b""
        slot, heard = slot + 1, 0
        return outcomes() if slot < slots else None

    line.sendall(outcomes())
    uvloop.run(asyncio.wait_for(serve(line, react), 300))


def policy_alone(slots: int) -> float:
    barrier = multiprocessing.Barrier(SOURCES + 1)
    with bare_mosquitto() as port:
        sources = [
            multiprocessing.Process(target=be_source, args=(port, m, barrier))
            for m in range(SOURCES)
        ]
        try:
            for source in sources:
                source.start()
            line = subscribed(port, "aoi/run/up/+")
            barrier.wait(30)
            began = time.perf_counter()
            arbitrate(line, slots)
            return slots / (time.perf_counter() - began)
        finally:
            for source in sources:
                source.kill()
                source.join()
