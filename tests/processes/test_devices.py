"""The example agents against the real testbed."""

import functools
import re
import socket
import subprocess
import sys

import pytest

from monitor import load_run
from support.basics import PATIENCE_S, ROOT, lacking, program, until
from support.micropython import start_micropython
from support.mqtt import Client, is_listening
from support.processes import clean_trace

pytestmark = pytest.mark.usefixtures("with_mosquitto")

EXAMPLES = ROOT / "examples/agents"
RELEASED = ROOT / "tests/processes/released-agents"  # as first released. Never edit them
PAHO = EXAMPLES / "paho_agent.py"


@pytest.fixture(scope="module")
def compiled(tmp_path_factory):
    @functools.cache
    def compile_once(source):
        header = b"#include <mosquitto.h>"
        if subprocess.run([program("cc"), "-E", "-"], input=header, capture_output=True).returncode:
            lacking("libmosquitto's headers")
        binary = tmp_path_factory.mktemp("c") / "agent"
        flags = ["-Wall", "-Wextra", "-Werror", "-lmosquitto", "-lm"]
        subprocess.run(["cc", source, "-o", binary, *flags], check=True)
        return binary

    return compile_once


@pytest.fixture
def start_agent(lab, compiled):
    def start(kind, port, name="device-1", folder=EXAMPLES):
        if kind == "c":
            return lab.spawn(compiled(folder / "agent.c"), "127.0.0.1", port, name)
        if kind == "paho":
            return lab.spawn(sys.executable, folder / PAHO.name, "--port", port, "--name", name)
        if kind == "built-in":
            return lab.start("source", "--broker", f"mqtt://127.0.0.1:{port}", "--name", name)
        return start_micropython(lab, port, name, folder)

    return start


def test_a_c_agent_a_paho_agent_and_a_built_in_source_finish_a_real_time_run(lab, start_agent):
    run = lab.start_run("--external", 2, "--slots", 30, "--slot-ms", 50)
    first = start_agent("c", run.device_port, "device-2")
    run.says(r"waiting for source 2 \(an outside device\)\n")
    for process in (start_agent("paho", run.device_port), first, run):
        process.wait()
    agents = [(agent["name"], agent["policy"]) for agent in lab.summary["agents"]]
    assert agents == [("source-1", "dlh-aa"), ("device-1", "dlf"), ("device-2", "ucb-turns")]
    assert max(lab.summary["miss_rate"]) < 0.5
    assert all(lab.summary["timing"]["decision_ms_by_source"])


def test_the_examples_of_today_and_as_released_play_in_a_crowd_with_all_hidden(lab, start_agent):
    flags = ("--sources", 6, "--external", 6, "--mu", "0.9,0.6", "--slots", 60)
    run = lab.start_run(*flags, "--hide", "number,clock,collisions")
    kinds = [(kind, at) for at in (RELEASED, EXAMPLES) for kind in ("c", "micropython", "paho")]
    agents = [
        start_agent(kind, run.device_port, f"device-{index}", folder)
        for index, (kind, folder) in enumerate(kinds, 1)
    ]
    run.wait()
    for agent, (kind, _) in zip(agents, kinds, strict=True):
        agent.says(r"complete\n") if kind == "micropython" else agent.wait()
    summary = lab.summary
    assert summary["miss_rate"] == [0] * 6 and not summary["rejected"]
    played = sorted((agent["name"], agent["policy"]) for agent in summary["agents"])
    labels = [*["ucb-turns, told M=2"] * 2, "dlf", "ucb-turns", "ucb-turns", "dlf"]
    assert [label for _, label in played] == labels
    assert all(map(any, summary["pulls"]))


def test_the_paho_example_plays_dlf_exactly_even_with_a_clock_that_is_an_hour_off(lab):
    assert not any(name in PAHO.read_text() for name in ("shared", "source_agent", "aoi_testbed"))
    run = lab.start_run("--external", 1, "--policy", "dlf", "--slots", 500)
    agent = (sys.executable, PAHO, "--port", run.device_port)
    lab.spawn(program("faketime"), "-f", "+1h", *agent).wait()
    run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=500, policy="dlf")
    assert lab.summary["timing"]["response_ms"]["max"] < 60_000
    rows = load_run(lab.out).frame().query("source == 3")
    assert (rows.reading.notna() == (rows.success == 1)).all()


def test_the_micropython_example_with_qos_0_and_keepalive_0_survives_a_lossy_link(lab, start_agent):
    scenario = "impairments = [{source = 3, loss = 0.1, duplication = 0.1, delay_ms = 2}]"
    run = lab.start_run("--external", 1, "--slots", 60, scenario=scenario)
    start_agent("micropython", run.device_port).says("the run is complete")
    run.wait()
    assert lab.summary["missed"] == [0, 0, 0]
    assert lab.summary["timing"]["response_ms_by_source"][2]["p50"] >= 4


def test_the_python_examples_outlast_a_hang_up_and_a_dead_run_and_play_two_more(lab, start_agent):
    with socket.create_server(("127.0.0.1", 0)) as rude:
        rude.settimeout(PATIENCE_S)
        port = rude.getsockname()[1]
        board = start_agent("micropython", port)
        with rude.accept()[0] as connection:
            connection.shutdown(socket.SHUT_WR)  # before CONNACK
            board.says("trying again")
    pi = lab.spawn(sys.executable, PAHO, "--port", port, "--name", "device-2", "--stay")
    dead = lab.start_run("--external", 3, "--port", port)
    for agent in (board, pi):
        agent.says("joined run")
    dead.popen.kill()
    until(lambda: not is_listening(port), "the server to end")
    for name, clock in (("lock-step", []), ("real-time", ["--slot-ms", 30])):
        lab.out = lab.folder / name
        lab.start_run("--external", 2, "--port", port, "--slots", 30, *clock).wait()
        assert max(lab.summary["miss_rate"]) < 0.5  # under Nagle's algorithm, nearly all
    for agent in (board, pi):
        agent.says("(?s)(the run is complete.*){2}")


def test_a_source_delayed_beyond_the_slot_misses_every_slot(lab):
    scenario = 'impairments = [{source = 2, direction = "up", delay_ms = 150}]'
    lab.start_run("--slot-ms", 100, "--slots", 20, scenario=scenario).wait()
    first, delayed, third = lab.summary["missed"]
    assert delayed == lab.summary["late"][1] == 20 and first + third <= 4


def test_the_released_paho_example_plays_slots_shorter_than_its_round_trip(lab, start_agent):
    """A loaded host may make any answer late, so each is judged by its own measured time."""
    flags = ("--external", 1, "--slots", 200, "--slot-ms", 10, "--feedback-delay", 5)
    run = lab.start_run(*flags, scenario="impairments = [{delay_ms = 20}]")
    start_agent("paho", run.device_port, folder=RELEASED).wait()
    run.wait()
    assert lab.summary["idle"] == [5] * 3 and not lab.summary["rejected"]
    rows = load_run(lab.out).frame().query("source == 3")
    spare_ms = rows.slot * 10 - rows.opened_ms.shift(5) - rows.response_ms
    assert rows.response_ms.min() > 39 and (spare_ms > 0).sum() > 20
    assert rows.channel[spare_ms > 0.01].notna().all() and rows.late[spare_ms < -0.01].all()


def test_a_source_whose_own_policy_does_not_fit_the_run_is_bad_input(lab):
    run = lab.start_run("--sources", 2, "--external", 2, "--mu", 1, "--policy", "dlf")
    server = f"mqtt://127.0.0.1:{run.device_port}"
    source = lab.start("source", "--broker", server, "--name", "device-1", "--policy", "mctopm")
    assert "these fit" in source.wait(2)
    run.wait(1)


def test_two_devices_with_one_name_and_bad_messages_disturb_nobody(lab, start_agent):
    scenario = "impairments = [{source = 1, delay_ms = 5}]"
    run = lab.start_run("--external", 1, "--policy", "dlf", "--slots", 600, scenario=scenario)
    first = start_agent("paho", run.device_port)
    lab.reach_slot(1)
    twin = start_agent("paho", run.device_port)
    with Client(run.device_port, "noisy") as noisy:
        for payload in [b"{", b'{"v":9}', b"x" * 100_000] * 20:
            noisy.publish("aoi/default/up/noisy", payload)
        until(
            lambda: (
                len({m["reason"] for m in noisy.messages("aoi/default/down/noisy", "error")}) == 3
            )
        )
    assert re.search("another agent .* device-1", twin.wait(1))
    first.wait()
    run.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=600, policy="dlf")
    assert lab.summary["rejected"]["strangers"] == {
        "not-json": 20,
        "wrong-version": 20,
        "too-large": 20,
    }


def test_check_agent_passes_the_examples(lab, start_agent):
    """A check mostly waits, so the four run at once."""
    checks = {kind: lab.start("check-agent") for kind in ("c", "paho", "micropython", "built-in")}
    agents = {kind: start_agent(kind, check.device_port) for kind, check in checks.items()}
    for kind, agent in agents.items():
        output = checks[kind].wait()
        agent.says("the run is complete") if kind == "micropython" else agent.wait()
        assert output.count("PASS") == 10 + (kind == "built-in")  # only that one takes a brief
        assert "Shortest slot" in output


def test_check_agent_fails_an_agent_with_a_mistake(lab):
    flawed = lab.folder / "flawed.py"
    flawed.write_text(PAHO.read_text().replace('"v": 1', '"v": "1"'))
    check = lab.start("check-agent")
    lab.spawn(sys.executable, flawed, "--port", check.device_port)
    assert "FAIL  joining: wrong-version" in check.wait(1)
