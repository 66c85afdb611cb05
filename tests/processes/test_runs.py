"""Real processes on real MQTT servers."""

import json
import os
import pty
import subprocess

import pytest

import aoi_testbed
from monitor import load_run
from shared.config.policy_spec import POLICY_NAMES
from shared.model.seeds import source_seed
from support.basics import ROOT, until
from support.mqtt import Client
from support.processes import COMMAND, clean_trace, read_summary


@pytest.mark.parametrize("how", ["in-process", "mosquitto", "embedded"])
def test_one_seed_gives_one_trace(lab, how, request):
    if how == "mosquitto":
        request.getfixturevalue("with_mosquitto")
    variables = {"AOI_MQTT_SERVER": "embedded"} if how == "embedded" else {}
    flags = ["--in-process"] * (how == "in-process")
    output = lab.start_run("--slots", 200, "--seed", 7, *flags, **variables).wait()
    assert not lab.survivors()
    assert ("embedded" in output) == (how == "embedded")
    assert "Run complete: 200 slots" in output and str(lab.out) in output
    assert lab.summary["trace_sha256"] == clean_trace(slots=200, seed=7)


def test_eleven_policies_and_every_channel_model_give_the_sweeps_trace_over_mqtt(
    lab, with_mosquitto
):
    settings = {
        "sources": 11,
        "policy": POLICY_NAMES[:11],
        "mu": [round(0.95 - 0.05 * n, 2) for n in range(12)],
        "slots": 1200,  # DLH's coin is certain until slot 900
    }
    scenario = "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    scenario += "bursts = {to_bad = 0.1, to_good = 0.4}\n"
    scenario += f"mu_changes = [{{slot = 300, mu = {settings['mu'][::-1]}}}]"
    lab.start_run(scenario=scenario).wait()
    assert lab.summary["trace_sha256"] == clean_trace(**load_run(lab.out).scenario)


@pytest.mark.parametrize("order", ["sssmc", "cmsss"])
def test_roles_start_alone_in_any_order_even_before_the_server(lab, server, order):
    server.kill()
    commands = {
        "s": ["source"],
        "m": ["monitor", "--out", lab.out, "--no-report", "--no-dashboard"],
        "c": ["channel-broker", "--slots", 200, "--policy", "dlf,dl-ts,seats"],
    }
    started = [lab.start(*commands[order[0]], "--broker", server.url)]
    started[0].says("cannot reach the MQTT server")
    server.start()
    for role in order[1:]:
        with Client(server.port) as listener:
            started.append(lab.start(*commands[role], "--broker", server.url))
            if role != "m":  # the monitor says nothing until it is spoken to
                until(lambda: listener.heard)
    for process in started:
        process.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=200, policy="dlf,dl-ts,seats")
    assert lab.summary["policy"] == ["dlf", "dl-ts", "seats"]


def test_nothing_sent_to_a_source_holds_mu_the_seed_or_anothers_outcome(lab, server):
    seed, mu = 918273645, "0.8123,0.7456,0.6789,0.5321"
    with Client(server.port) as listener:
        flags = ("--slots", 150, "--seed", seed, "--mu", mu, "--namespace", "n")
        lab.start_run("--broker", server.url, *flags).wait()
    secrets = [str(seed).encode(), *(value[2:].encode() for value in mu.split(","))]
    for_monitor = b"".join(payload for topic, payload in listener.heard if topic == "aoi/n/record")
    assert all(secret in for_monitor for secret in secrets)
    stored = load_run(lab.out).arrays()
    allowed = {
        "welcome": "token source sources channels policy seed slot_ms timeout_s",
        "outcome": "slot channel acquired success age next",
        "end": "complete",
        "brief": "token part parts text",
    }
    for index in range(3):
        seen = set()
        for topic, payload in listener.heard:
            if topic != f"aoi/n/down/source-{index + 1}":
                continue
            message = json.loads(payload)
            assert set(message) == {"v", "type", "run", *allowed[message["type"]].split()}
            if message["type"] == "welcome":
                assert message["seed"] == source_seed(seed, index + 1) != seed
            elif message["type"] == "brief":
                assert json.loads(message["text"]).keys() <= {"horizon", "policy", "weight"}
            elif slot := message.get("slot"):
                seen.add(slot)
                for key in ("channel", "acquired", "success"):
                    assert message[key] == stored[key][slot - 1, index]
        assert len(seen) == 150


def test_two_runs_and_old_leftovers_share_a_server(lab, server):
    with Client(server.port) as earlier:
        stale = {"v": 1, "run": "old", "token": "old"}
        earlier.publish("aoi/a/up/source-1", stale | {"type": "join"}, retain=True)
        earlier.publish(
            "aoi/a/down/source-2", stale | {"type": "end", "complete": True}, retain=True
        )
        earlier.publish("aoi/a/record", b"junk", retain=True)
    flags = ("run", "--broker", server.url, "--slots", 200, "--no-report")
    runs = {
        1: lab.start(*flags, "--seed", 1, "--out", "1", "--namespace", "a"),
        2: lab.start(*flags, "--seed", 2, "--out", "2"),
    }
    for seed, run in runs.items():
        run.wait()
        summary = read_summary(lab.folder / str(seed))
        assert summary["trace_sha256"] == clean_trace(slots=200, seed=seed)
        assert not summary["rejected"]


def test_a_terminal_gets_a_progress_bar(lab):
    ours, theirs = pty.openpty()
    command = [*COMMAND, "run", "--in-process", "--slots", "3000", "--no-report"]
    with subprocess.Popen(
        command, cwd=lab.folder, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        shown = b""
        while b"/3000" not in shown:
            shown += os.read(ours, 4096)
    assert "━".encode() in shown
    os.close(ours)
    os.close(theirs)


@pytest.mark.parametrize("name", ["default", "mixed-policies", "changing-channels", "real-time"])
def test_example_scenarios_run(lab, name):
    slots = 30 if name == "real-time" else 2100
    path = ROOT / f"examples/scenarios/{name}.toml"
    aoi_testbed.run(path, in_process=True, slots=slots, out=lab.out, report=False)
    assert lab.summary["complete"] and lab.summary["slots"] == slots


def test_of_two_runs_that_race_for_one_folder_only_the_owner_succeeds(lab, with_mosquitto):
    flags = ("run", "--slots", 100, "--out", lab.out, "--no-report")
    runs = {seed: lab.start(*flags, "--seed", seed) for seed in (1, 2)}
    succeeded = [seed for seed, run in runs.items() if run.popen.wait() == 0]
    assert succeeded == [lab.summary["seed"]] and lab.summary["complete"]


def test_in_process_fails_at_once_if_nothing_can_be_stored(lab):
    lab.out.symlink_to("nowhere/at/all")
    assert "cannot open" in lab.start_run("--in-process").wait(1)


def test_a_second_run_in_one_namespace_is_refused_and_touches_nothing(lab, server):
    flags = ("--broker", server.url, "--namespace", "ours", "--slots", 100)
    first = lab.start_run(*flags, "--external", 1)
    first.says("waiting for source 3")
    assert "--namespace" in lab.start("run", *flags, "--out", "second").wait(1)
    assert not (lab.folder / "second").exists()
    lab.start("source", "--broker", server.url, "--namespace", "ours").wait()
    first.wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=100) and not lab.summary["rejected"]
