"""Whole runs on somebody else's server, which may be far away or badly set up."""

import asyncio
import sys

import pytest

from shared.protocol.topics import Topics
from support.basics import lacking, until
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
