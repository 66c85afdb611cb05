"""The node runner's clock and timers, with uvloop and without. A benchmark judges precision."""

import asyncio
import sys
import time

import psutil
import pytest

from shared.mqtt import event_loop, node_runner
from shared.mqtt.endpoint import Endpoint
from shared.protocol.node import Node, NodeExit
from shared.system.ports import LOOPBACK
from support.processes import clean_trace

SLOT_S, SLOTS = 0.0023, 30


class Ticker(Node):
    sets_the_pace = True

    def __init__(self):
        super().__init__()
        self.ticks = []

    @property
    def deadline(self):
        return self.wake_at

    def receive(self, topic, payload, now):
        raise AssertionError

    def tick(self, now):
        self.ticks.append((self.wake_at, now, time.monotonic()))
        self.wake_at = now + SLOT_S
        if len(self.ticks) == SLOTS:
            self.ending = NodeExit(0)


@pytest.fixture(params=["uvloop", "asyncio"])
def loop_name(request, monkeypatch):
    if request.param == "uvloop":
        pytest.importorskip("uvloop")
    else:
        monkeypatch.setitem(sys.modules, "uvloop", None)
    return request.param


@pytest.mark.parametrize("new_timer", [event_loop.most_precise_timer, event_loop.Timer])
def test_a_core_is_woken_never_early_and_told_the_exact_time(loop_name, new_timer, monkeypatch):
    monkeypatch.setattr(node_runner, "most_precise_timer", new_timer)
    monkeypatch.setattr(node_runner.DirectClient, "serve", lambda *_: asyncio.Future())
    node, process = Ticker(), psutil.Process()

    async def play():
        files = process.num_fds()
        await node_runner.NodeRunner(node, Endpoint(LOOPBACK, 1)).run()
        assert process.num_fds() <= files
        return type(asyncio.get_running_loop()).__module__

    assert event_loop.run(play()).startswith(loop_name)
    due, told, after = zip(*node.ticks, strict=True)
    assert all(a <= b <= c for a, b, c in zip(due, told, after, strict=True))
    assert len({round(now * 1e6) % 1000 for now in told}) > 2  # not whole milliseconds
    assert event_loop.run(asyncio.sleep(0, "again")) == "again"
    with asyncio.Runner() as callers:
        assert type(callers.get_loop()).__module__.startswith("asyncio")


def test_a_distant_deadline_is_slept_for(loop_name):
    async def count_calls():
        calls = []
        timer = event_loop.most_precise_timer(lambda: calls.append(time.monotonic()))
        timer.set(time.monotonic() + 60)
        await asyncio.sleep(0.02)
        assert not calls
        timer.set(moment := time.monotonic() + 0.005)
        while not calls:
            await asyncio.sleep(0.01)
        timer.close()
        assert len(calls) == 1 and calls[0] > moment - 0.002

    event_loop.run(count_calls())


def test_a_run_needs_no_uvloop(lab):
    (lab.folder / "uvloop.py").write_text("open(__file__ + '.asked', 'w')\nraise ImportError")
    command = [sys.executable, "-m", "aoi_testbed", "run", "--slots", 50, "--no-report"]
    lab.spawn(*command, "--out", lab.out, PYTHONPATH=str(lab.folder)).wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=50)
    assert (lab.folder / "uvloop.py.asked").exists()
