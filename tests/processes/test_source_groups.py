"""`source --count`."""

import re
import signal
import sys

import pytest

from support.basics import until
from support.mqtt import Client
from support.processes import clean_trace


def test_two_groups_play_the_sweeps_trace_and_a_refused_source_is_named(lab, server):
    on = ("--broker", server.url)
    first = lab.start("source", "--count", 2, "--number", 1, *on)
    second = lab.start("source", "--count", 2, "--number", 3, "--name", "roof", *on)
    broker = lab.start("channel-broker", "--slots", 50, *on)
    second.says("roof-4 was refused")
    lab.start("monitor", "--out", lab.out, "--no-report", "--no-dashboard", *on).wait()
    broker.wait()
    first.wait()
    assert re.search("1 of 2 sources.*roof-4", second.wait(1))
    assert [agent["name"] for agent in lab.summary["agents"]] == ["source-1", "source-2", "roof-3"]
    assert lab.summary["trace_sha256"] == clean_trace(slots=50)


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGINT, 130), (signal.SIGKILL, -9)])
def test_no_source_outlives_its_command_even_if_paused(lab, server, stop, status):
    with Client(server.port) as listener:
        group = lab.start("source", "--count", 2, "--number", 1, "--broker", server.url)
        until(lambda: len({topic for topic, _ in listener.heard}) == 2)
        paused = group.descendant("source-1")
        paused.suspend()
        if sys.platform == "linux":
            group.descendant("fork-server").kill()
        elif stop == signal.SIGKILL:
            paused.resume()  # only Linux wakes an orphan
        group.popen.send_signal(stop)
        group.wait(status)
        for name in ("source-1", "source-2"):
            until(lambda name=name: listener.messages(f"aoi/default/up/{name}", "leave"))
    server.kill()
    until(lambda: not lab.survivors(), "every process to end")
