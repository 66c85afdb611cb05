"""The node runner and its MQTT client, against real Mosquitto."""

import asyncio
import contextlib
import gc
import json
import random
import signal
import sysconfig
from pathlib import Path

import pytest

from aoi_testbed.launch.role_process import run_node
from shared.errors import TestbedError
from shared.mqtt import event_loop, socket_connection
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.node import Node, NodeExit
from shared.system.ports import LOOPBACK
from support.basics import PATIENCE_S, lacking
from support.mqtt import Client, Mosquitto, Proxy, tls_settings

pytestmark = pytest.mark.asyncio

TOPIC = "echo/é"
# Either side of each size at which a packet's length takes one more byte.
SIZES = [2**bits - 2 - len(TOPIC.encode()) - less for bits in (7, 14, 21) for less in (0, 1)]


class Echo(Node):
    def __init__(self):
        super().__init__(TOPIC)
        self.connections, self.heard = 0, []

    def attach(self, runner):
        self.publish = runner.client.publish

    def connected(self, now):
        self.connections += 1

    def receive(self, topic, payload, now):
        self.heard.append(payload)

    def tick(self, now):
        self.wake_at = now + 0.05


async def until(condition):
    async with asyncio.timeout(PATIENCE_S):
        while not condition():
            await asyncio.sleep(0.01)


def at(server):
    return Endpoint(LOOPBACK, server.port)


@contextlib.asynccontextmanager
async def echoing(endpoint, sets_the_pace=False):
    node = Echo()
    node.sets_the_pace = sets_the_pace
    runner = NodeRunner(node, endpoint)
    node.attach(runner)
    running = asyncio.create_task(runner.run())
    try:
        await until(lambda: node.connections or running.done())
        yield node
    finally:
        node.ending = NodeExit(0)
        await running


async def echo(node, payloads):
    node.heard.clear()
    node.publish([(TOPIC, payload) for payload in payloads])
    await until(lambda: len(node.heard) >= len(payloads))
    assert node.heard == payloads


@pytest.fixture(params=[False, True], ids=["plain", "tls"])
def pausable_server(request, lab, monkeypatch):
    """A server that may be paused for long, and its endpoint."""
    monkeypatch.setattr(socket_connection, "_SILENT_BEATS", 600)
    tls = request.param
    server = Mosquitto(lab, (tls_settings(lab.folder) if tls else "") + "allow_anonymous true")
    return server, Endpoint(LOOPBACK, server.port, tls=tls, ca_file=str(lab.folder / "ca.pem"))


async def test_messages_stay_whole_and_in_order_when_the_socket_is_full(pausable_server):
    (server, endpoint), draw = pausable_server, random.Random(1)
    async with echoing(endpoint) as node:
        server.signal(signal.SIGSTOP)
        asyncio.get_running_loop().call_later(0.3, server.signal, signal.SIGCONT)
        await echo(node, [draw.randbytes(size) for size in [0, *SIZES] * 3])
    assert node.connections == 1


async def test_a_server_that_does_not_read_costs_messages_and_not_memory(pausable_server):
    server, endpoint = pausable_server
    async with echoing(endpoint) as node:
        server.signal(signal.SIGSTOP)
        for number in range(100):
            node.publish([(TOPIC, bytes([number]) * 2**20)])
        server.signal(signal.SIGCONT)
        await until(lambda: node.publish([(TOPIC, b"end")]) or b"end" in node.heard)
    kept = node.heard[: node.heard.index(b"end")]
    assert 8 <= len(kept) < 40 and node.connections == 1
    assert all(payload == bytes([number]) * 2**20 for number, payload in enumerate(kept))


async def test_a_full_socket_is_the_same_on_the_loop_of_a_role(pausable_server):
    async def both():
        await test_messages_stay_whole_and_in_order_when_the_socket_is_full(pausable_server)
        await test_a_server_that_does_not_read_costs_messages_and_not_memory(pausable_server)

    await asyncio.to_thread(event_loop.run, both())


async def test_packets_may_arrive_a_byte_at_a_time(server):
    async with Proxy(server, 10_000, piece=1) as proxy, echoing(at(proxy)) as node:
        await echo(node, [b"", b"a" * SIZES[0], b"b" * SIZES[1]])


async def test_a_retained_leftover_is_not_delivered(server):
    with Client(server.port) as earlier:
        earlier.publish(TOPIC, b"old", retain=True)
    async with echoing(at(server)) as node:
        node.publish([(TOPIC, b"new")])
        await until(lambda: node.heard)
    assert node.heard == [b"new"]


async def test_a_restarted_server_is_found_again_and_the_host_is_left_as_it_was(server):
    loop, node, unhandled = asyncio.get_running_loop(), Echo(), []
    loop.set_exception_handler(lambda _, context: unhandled.append(context["message"]))

    def handlers():
        return loop.get_exception_handler(), *map(signal.getsignal, signal.valid_signals())

    before = handlers()
    running = asyncio.create_task(run_node(node, at(server), node.attach))
    await until(lambda: node.connections)
    server.kill()
    await until(lambda: "Connection refused" in (node.server_trouble or ""))
    server.start()
    await until(lambda: node.connections == 2)
    await echo(node, [b"again"])
    loop.call_exception_handler({"message": "the host's own"})
    signal.raise_signal(signal.SIGINT)
    assert await running == 130 and node.server_trouble is None
    gc.collect()
    assert handlers() == before and unhandled == ["the host's own"]


async def test_late_pongs_keep_a_connection_and_only_silence_ends_it(server):
    """These all wait for seconds, so they wait together."""

    async def with_late_pongs():
        async with Proxy(server, pongs_late_s=4) as proxy, echoing(at(proxy)) as node:
            for _ in range(40):
                node.publish([(TOPIC, b"news")])
                await asyncio.sleep(0.2)
        assert proxy.connections == 1

    async def with_a_dead_link():
        async with Proxy(server) as proxy, echoing(at(proxy)) as node:
            proxy.is_dead = True
            async with asyncio.timeout(PATIENCE_S / 3):
                await until(lambda: node.server_trouble)
            proxy.is_dead = False
            await until(lambda: node.connections == 2)

    await asyncio.gather(with_late_pongs(), with_a_dead_link())


async def test_a_refused_subscription_is_reported(lab):
    # An acl_file grants every subscription and then delivers nothing. This plug-in refuses.
    folders = (f"/usr/lib/{sysconfig.get_config_var('MULTIARCH')}", "/usr/lib", "/usr/lib64")
    plugins = [Path(folder, "mosquitto_dynamic_security.so") for folder in folders]
    plugin = next(filter(Path.exists, plugins), None) or lacking("Mosquitto's security plug-in")
    rules = lab.folder / "rules.json"
    rules.write_text(json.dumps({"defaultACLAccess": {"subscribe": False}}))
    server = Mosquitto(
        lab, f"allow_anonymous true\nplugin {plugin}\nplugin_opt_config_file {rules}"
    )
    with pytest.raises(TestbedError, match=f"does not let .* read {TOPIC}"):
        async with echoing(at(server)):
            pass


async def test_a_refused_login_is_reported(lab):
    with pytest.raises(TestbedError, match="wants a user name and a password"):
        async with echoing(at(Mosquitto(lab, "allow_anonymous false"))):
            pass


async def test_a_port_that_speaks_something_else_is_named():
    def greet(_reader, writer):
        writer.write(b"HTTP/1.1 400 Bad Request\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(greet, LOOPBACK, 0) as web:
        with pytest.raises(TestbedError, match="not MQTT"):
            await socket_connection.probe(Endpoint(*web.sockets[0].getsockname()))


@pytest.mark.parametrize("bytes_per_s", [1e9, 40])
async def test_a_prompt_server_is_not_blamed_however_slow_its_link(server, caplog, bytes_per_s):
    async with Proxy(server, bytes_per_s) as proxy, echoing(at(proxy), True) as node:
        assert node.connections == 1 and "set_tcp_nodelay" not in caplog.text
