"""Runs on a server that the user gives, which may be slow, limit sizes or refuse clients."""

import asyncio
import json
import re
import signal
import sys

import pytest

from shared.errors import TestbedError
from shared.mqtt.endpoint import Endpoint, Unreachable
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.node import Node
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from support.basics import PATIENCE_S, lacking, program, until
from support.mqtt import Client, Mosquitto, Proxy
from support.processes import clean_trace


def test_a_server_without_tcp_nodelay_is_named_once(lab):
    if sys.platform != "linux":
        lacking("Linux, which delays acknowledgements on loopback too")
    server = Mosquitto(lab, nodelay=False)
    output = lab.start_run("--broker", server.url, "--slots", 20).wait()
    assert output.count("set_tcp_nodelay true") == 1


@pytest.mark.asyncio
async def test_a_monitor_behind_a_link_of_128_kbit_catches_up(lab, server):
    # One batch takes longer to arrive than the monitor waits in silence.
    (lab.folder / "scenario.toml").write_text("slots = 1500\npeer_timeout_s = 5")
    direct, topics = ("--broker", server.url), Topics()
    monitor = ("monitor", "--out", lab.out, "--no-dashboard", "--no-report")
    # The slots are played while the monitor is away, so it is behind on a slow host too.
    with Client(server.port, topics=[topics.control, topics.status]) as watcher:
        first_monitor = lab.start(*monitor, *direct)
        channel_broker = lab.start("channel-broker", "scenario.toml", *direct)
        until(lambda: any(m["batches"] == 0 for m in watcher.messages(topics.control, "stored")))
        first_monitor.popen.kill()
        for number in (1, 2, 3):
            lab.start("source", "--name", f"s{number}", "--number", number, *direct)
        until(lambda: watcher.messages(topics.status, "status")[-1]["phase"] == "storing")
    async with Proxy(server, bytes_per_s=16_000) as proxy:
        slow_monitor = lab.start(*monitor, "--broker", f"mqtt://127.0.0.1:{proxy.port}")
        outputs = [await asyncio.to_thread(role.wait) for role in (slow_monitor, channel_broker)]
    assert lab.summary["trace_sha256"] == clean_trace(slots=1500)
    assert proxy.connections == 1 and "set_tcp_nodelay" not in "".join(outputs)


def limited(lab, limit):
    return Mosquitto(lab, f"allow_anonymous true\n{limit}")


def with_user(lab, password, settings=""):
    file = lab.folder / "passwords"
    lab.spawn(program("mosquitto_passwd"), "-b", "-c", file, "lab", password).wait()
    return Mosquitto(lab, f"password_file {file}\n{settings}")


class Idle(Node):
    def receive(self, topic, payload, now):
        self.fail(payload.decode())

    def tick(self, now):
        self.wake_at = now + 1


@pytest.mark.parametrize("limit", ["max_packet_size 10240", "message_size_limit 10240"])
def test_long_batches_pass_a_limit_of_10_kb(lab, limit):
    output = lab.start_run("--broker", limited(lab, limit).url, "--slots", 2000).wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=2000)
    assert "trying again" not in output


def test_a_large_scenario_passes_a_limit_of_128_kb(lab):
    mu = [[1 / (2 + source + channel) for channel in range(256)] for source in range(30)]
    assert len(json.dumps(mu)) > 2**17
    flags = ("--broker", limited(lab, f"max_packet_size {2**17}").url, "--slots", 20)
    lab.start_run(*flags, scenario=f"sources = 30\nsource_mu = {mu}").wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=20, sources=30, source_mu=mu)


@pytest.mark.asyncio
async def test_a_heartbeat_with_many_names_passes_a_limit_of_10_kb(lab):
    names = "/".join(f"{number:024}" for number in range(1024))
    node = Idle("aoi/n/status")
    node.connected = lambda now: node.outbox.append(("aoi/n/status", names.encode()))
    endpoint = Endpoint(LOOPBACK, limited(lab, "max_packet_size 10240").port)
    with pytest.raises(TestbedError) as heard:
        await asyncio.wait_for(NodeRunner(node, endpoint).run(), PATIENCE_S)
    assert str(heard.value) == names


@pytest.mark.parametrize("size", [500, 4000], ids=["header", "batch"])
def test_a_limit_that_is_too_low_ends_the_run_and_is_named(lab, size):
    server = limited(lab, f"max_packet_size {size}")
    output = lab.start_run("--broker", server.url, "--slots", 2000).wait(1)
    assert int(re.search(r"([\d,]+) bytes.*max_packet_size", output)[1].replace(",", "")) > size
    assert output.count("trying again") <= 2


def test_of_the_sources_that_a_full_server_turns_away_one_says_so(lab):
    flags = ("--broker", limited(lab, "max_connections 4").url, "--sources", 5)
    output = lab.start_run(*flags, scenario="join_timeout_s = 4").wait(1)
    assert len(re.findall("a source cannot connect.*max_connections", output)) == 1


def test_a_password_in_the_address_logs_in_and_is_neither_printed_nor_stored(lab):
    password = "Tiger@Lily#77/Rose?Iris:Fern%"
    url = with_user(lab, password).url.replace("//", f"//lab:{password}@")
    written = lab.start_run("--broker", url, "--slots", 20).wait().encode()
    written += b"".join(file.read_bytes() for file in lab.out.iterdir())
    assert not re.search(b"(?i)tiger|lily|rose|iris|fern", written)


@pytest.mark.parametrize("count", [(), ("--count", 1)], ids=["alone", "group"])
def test_a_source_with_no_login_joins_where_a_name_without_a_password_is_refused(lab, count):
    server = with_user(lab, "secret", "allow_anonymous true")
    with Client(server.port, "roof") as named:
        assert not named.accepted
    with Client(server.port) as watcher:
        source = lab.start("source", "--broker", server.url, "--name", "roof", *count)
        until(lambda: any("/up/roof" in topic for topic, _ in watcher.heard), "a join")
    source.popen.send_signal(signal.SIGINT)
    source.wait(130)
    lab.start("source", "--broker", server.url, "--username", "lab", *count).says("refused")


def test_a_name_whose_dots_arrive_as_slashes_joins(lab, server):
    """That is how RabbitMQ delivers what pi.local publishes."""
    lab.start("channel-broker", "--broker", server.url)
    with Client(server.port) as pi:

        def is_welcomed():
            pi.publish("aoi/default/up/pi/local", {"v": 1, "type": "join", "token": "a"})
            return pi.messages("aoi/default/down/pi.local", "welcome")

        until(is_welcomed, "a welcome")


@pytest.mark.asyncio
async def test_a_refusal_is_put_in_words_and_is_final_unless_it_may_pass():
    async def refused(code, words):
        async def refuse(reader, writer):
            await reader.read(100)
            writer.write(bytes([0x20, 2, 0, code]))
            writer.close()

        async with await asyncio.start_server(refuse, LOOPBACK, 0) as server:
            runner = NodeRunner(Idle("a"), Endpoint(*server.sockets[0].getsockname()))
            with pytest.raises(TestbedError, match=words) as refusal:
                await runner.client.serve(runner.on_connect, runner.on_message, runner.on_arriving)
        assert isinstance(refusal.value, Unreachable) == (code == 3)

    causes = {1: "version", 2: "identifier", 3: "unavailable", 4: "password", 5: "password"}
    await asyncio.gather(*map(refused, [*causes, 132, 77], [*causes.values(), "version", "77"]))
