"""The Uno sketch on a simulated ATmega328P, alone and beside MicroPython."""

import json
import os
import random
import select
import shutil

import numpy as np
import pytest

from monitor import load_run
from shared.protocol.messages import End, Outcome, Welcome
from source_agent.policies.paper import Dlf
from support.arduino import Uno, build_uno
from support.basics import PATIENCE_S
from support.micropython import start_micropython

LEAST_FREE_RAM = 400


@pytest.fixture(scope="module")
def board(tmp_path_factory):
    return build_uno(tmp_path_factory.mktemp("uno"))


class SerialBroker:
    """Plays the channel broker, straight on the serial port."""

    def __init__(self, file):
        self._file = file

    def send(self, *messages):
        self._file.write(b"".join(message.encode() + b"\r\n" for message in messages))

    def next(self, kind):
        while True:
            line = b""
            while not line.endswith(b"\n"):
                assert select.select([self._file], [], [], PATIENCE_S)[0], f"no {kind}"
                line += self._file.read(1)
            if line.startswith(b"{") and (message := json.loads(line))["type"] == kind:
                return message


def outcomes(run, channels, count):
    """A fixed list, whatever the agent chooses."""
    rng = random.Random(channels)
    for slot in range(count):
        channel, acquired = rng.randint(0, channels) if slot else 0, rng.random() < 0.9
        success = acquired and rng.random() < channel / (channels + 1)
        fields = {"channel": channel, "acquired": acquired, "success": success}
        yield Outcome(run=run, slot=slot, age=1, next=slot + 1, **fields)


def test_the_sketch_chooses_as_dlf_does_and_leaves_ram_free(lab, board):
    """No two bounds in these lists are so close that 32-bit floats order them differently."""
    uno = Uno(lab, *board, "--hurry")
    with os.fdopen(os.open(uno.port, os.O_RDWR | os.O_NOCTTY), "r+b", buffering=0) as file:
        broker = SerialBroker(file)
        for source, sources, channels, slots in [(2, 3, 5, 120), (4, 7, 3, 40), (1, 30, 32, 60)]:
            run, join = f"n{channels}", broker.next("join")
            place = {"source": source, "sources": sources, "channels": channels}
            rest = {"policy": "dlf", "seed": 1, "slot_ms": None, "timeout_s": 0}
            broker.send(Welcome(run=run, token=join["token"], **place, **rest))
            built_in = Dlf(source, sources, channels, np.random.default_rng(0))
            *played, flood = [*outcomes(run, channels, slots + 1)]
            for outcome in played:
                broker.send(outcome)
                if outcome.channel:
                    built_in.observe(
                        outcome.slot, outcome.channel, outcome.acquired, outcome.success
                    )
                attempt = broker.next("attempt")
                assert attempt["slot"] == outcome.next
                assert attempt["channel"] == (built_in.choose(outcome.next, 1) or 0)
            broker.send(*[flood] * 3, End(run=run, complete=True))  # several times Serial's buffer
            assert [broker.next("attempt")["slot"] for _ in range(3)] == [flood.next] * 3
            broker.next("leave")
        too_many = place | {"channels": 33}  # the refusal is the deepest use of the stack
        broker.send(Welcome(run="n33", token=join["token"], **too_many, **rest))
        assert "room for 32 channels" in broker.next("leave")["error"]
    assert join["policy"] == "dlf"
    assert uno.switch_off() >= LEAST_FREE_RAM


@pytest.mark.usefixtures("with_mosquitto")
def test_firmware_passes_the_check_and_plays_run_after_run_through_a_reset(lab, board):
    uno = Uno(lab, *board)
    check = lab.start("check-agent")
    port = check.device_port
    server = f"mqtt://127.0.0.1:{port}"
    bridge = lab.start("bridge", uno.port, "--broker", server, "--name", "device-1")
    assert "PASS  the end of a run" in check.wait()
    bridge.says("waiting for the next run")

    start_micropython(lab, port, "device-2")
    flags = ("--external", 2, "--port", port)
    lab.start_run(*flags, "--slots", 30).wait()
    assert lab.summary["missed"] == [0, 0, 0] and not lab.summary["rejected"]
    agents = [(agent["policy"], agent["restarts"]) for agent in lab.summary["agents"]]
    assert agents == [("dlh-aa", 0), ("dlf", 0), ("ucb-turns", 0)]
    rows = load_run(lab.out).frame().query("source == 2 and success == 1")
    assert len(rows) and rows.reading.astype(float).between(1240, 1260).all()  # A0, in mV

    shutil.rmtree(lab.out)
    run = lab.start_run(*flags, "--slots", 75, "--slot-ms", 100)
    lab.reach_slot(10)
    uno.reset()
    run.wait()
    assert [agent["restarts"] for agent in lab.summary["agents"]] == [0, 1, 0]
    answered = load_run(lab.out).frame().dropna(subset="channel")
    assert set(answered.query("slot <= 10").source) == {1, 2, 3}
    assert set(answered.query("slot > 65").source) == {1, 2, 3}
    assert uno.switch_off() >= LEAST_FREE_RAM
