"""The shipped Dockerfile and Compose file, on a real Docker engine."""

import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import sys
import urllib.request

import psutil
import pytest

from aoi_testbed.launch.server.access import DEVICE_PASSWORDS, ROLE_LOGINS, read_passwords
from monitor import load_run
from monitor.storage.run_store import RunStore
from support.basics import ROOT, lacking, until
from support.mqtt import Client
from support.processes import clean_trace, stored_slots
from support.stack import OWNER, Stack, address, engine_with_image
from support.worlds import EVERYTHING

pytestmark = [pytest.mark.compose, pytest.mark.timeout(900), pytest.mark.xdist_group("compose")]

AIR = """
from aoi_testbed import Medium

class Air(Medium):
    def play(self, slot, choices):
        return [m for m, n in enumerate(choices, 1) if n and self.rng.random() > n / 10]
"""


@pytest.fixture
def stack(lab):
    stack = Stack(lab, engine_with_image())
    yield stack
    stack.close()


def inspect_container(container, words=(), addresses=None, forged=None):
    script = (ROOT / "tests/support/inspect_container.py").read_text()
    asked = json.dumps({"words": words, "addresses": addresses or {}, "forged": forged or {}})
    status, output = container.exec_run(["python", "-c", script, asked])
    assert status == 0, output.decode()
    return json.loads(output)


def test_the_file_passes_compose_1_29(lab):
    old = "/usr/bin/docker-compose"
    if not os.access(old, os.X_OK) or b"1.29" not in subprocess.check_output([old, "version"]):
        lacking("Compose 1.29")
    assert "replicas: 3" in lab.spawn(old, "-f", ROOT / "docker-compose.yml", "config").wait()


def test_the_default_run_and_a_second_one_that_survives_restarts(stack):
    stack.override.unlink()
    up = stack.up(AOI_SLOTS="5000")
    stack.reach_slot(1)
    assert len(stack.containers("source")) == 3
    stack.reach_slot(5000)
    up.says("Run complete: 5,000 slots(?s:.*)Report: (?s:.*)The dashboard stays up")
    assert re.search(r"[\d,]+ of 5,000 slots", up.output)
    summary = re.search(r"(?m)^.*Run complete(?s:.*)glossary.*", up.output)[0]
    assert all("monitor-1" in line for line in summary.splitlines()), summary
    # That could hold by luck, so also see that a source says nothing once it has joined.
    for source in stack.containers("source"):
        source.wait()
        assert b"joined as source" in source.logs().splitlines()[-1]
    assert stack.summary["trace_sha256"] == clean_trace(slots=5000)
    assert {
        path.stat().st_uid for path in [*stack.runs, *stack.lab.folder.glob("results/**/*")]
    } == {OWNER}
    assert stack.runs[0].parent.stat().st_uid == OWNER

    until(lambda: stack.containers("channel-broker")[0].status == "exited")
    with urllib.request.urlopen(f"http://127.0.0.1:{stack.dashboard_port}/state") as answer:
        assert json.load(answer)["headline"] == "Run complete: 5,000 slots"
    up.popen.kill()

    scenario = "seed = 2\nslots = 2000\nimpairments = [{source = 1, delay_ms = 3}]"
    stack.up("--detach", scenario=scenario).wait()
    until(lambda: len(stack.runs) == 2)

    def crash(service):
        (container,) = stack.containers(service)
        container.kill()
        container.wait()
        container.start()

    for fault in (
        lambda: stack.compose("restart", "channel-broker").wait(),
        lambda: os.kill(stack.container("channel-broker-1").attrs["State"]["Pid"], signal.SIGKILL),
        lambda: crash("monitor"),
        lambda: crash("mqtt"),
    ):
        stack.reach_slot(stored_slots(stack.runs[-1]) + 100)
        assert not stack.summary["complete"]
        fault()
    until(lambda: stack.summary["complete"])
    assert stack.summary["trace_sha256"] == clean_trace(seed=2, slots=2000)
    assert stored_slots(stack.runs[-1]) == 2000 and len(stack.runs) == 2
    assert stack.container("channel-broker-1").attrs["RestartCount"] == 1
    with contextlib.closing(RunStore(stack.runs[-1])) as store:
        assert [event.kind for event in store.events()].count("broker-back") == 2


def test_a_new_up_after_a_stop_or_a_kill_of_everything_is_a_new_run(stack):
    for count, ending in enumerate(("stop", "kill", "stop"), 1):
        stack.up("--detach", AOI_SLOTS="1e6", AOI_SOURCES="1").wait()
        until(lambda: len(stack.runs) == count)  # noqa: B023
        stack.reach_slot(100)
        stack.compose(ending).wait()
    summary = load_run(stack.runs[-1]).summary
    assert summary == stack.summary and summary["stopped"] == "stopped by SIGTERM"
    assert summary["trace_sha256"] == clean_trace(sources=1, slots=summary["slots"])


def test_a_scenario_file_with_more_sources_a_custom_policy_a_medium_and_a_device(stack):
    mine, mu = "my_policy.py:EpsilonGreedy", [0.9, 0.8, 0.7, 0.6, 0.5, 0.4]
    policy = ["seats", mine, "dl-ts", mine, "dlf"]
    scenario = f"sources = 5\nslots = 9\npolicy = {json.dumps(policy)}\nmu = {mu}"
    scenario += '\nmedium = "air.py:Air"'
    stack.write({"air.py": AIR})
    stack.close_to_others(OWNER)
    up = stack.up(
        "--exit-code-from", "monitor", scenario=scenario, AOI_EXTERNAL="1", AOI_SLOTS="100"
    )
    up.says(f"mqtt://127.0.0.1:{stack.device_port}")
    stack.lab.spawn(
        sys.executable, ROOT / "examples/agents/paho_agent.py", "--port", stack.device_port
    ).wait()
    assert "set AOI_SOURCES=5" in up.wait()
    policy = [f"{ROOT}/examples/{name}" if name == mine else name for name in policy]
    assert re.search("kept from the sources: .*air.py", up.output)
    medium = f"{stack.lab.folder}/air.py:Air"
    expected = clean_trace(sources=5, slots=100, policy=policy, mu=mu, medium=medium)
    assert stack.summary["trace_sha256"] == expected
    assert (stack.runs[0] / "report.html").exists()


def test_a_crowd_with_everything_hidden_and_a_device_that_needs_its_password(stack):
    shutil.copy(ROOT / "tests/support/worlds.py", stack.lab.folder / "touchy.py")
    settings = EVERYTHING | {"policy": "touchy.py:Touchy", "slots": 100, "external": 1}
    scenario = "".join(f"{key} = {json.dumps(value)}\n" for key, value in settings.items())
    # Only the container is told that the LAN is open. Its port stays on the host's loopback.
    stack.override_server(environment={"AOI_LISTEN": "0.0.0.0"})
    up = stack.up("--exit-code-from", "monitor", scenario=scenario)
    up.says("Dashboard: ")
    passwords = stack.lab.folder / "results/device-passwords.txt"
    assert (passwords.stat().st_uid, passwords.stat().st_mode & 0o777) == (OWNER, 0o600)
    name, password = passwords.read_text().split()

    until(lambda: stack.runs, "the channel broker, which starts after every source")
    found = inspect_container(stack.container("source-2"), words=["source-2"])
    (agent,) = found["credentials"]["agents"]
    assert agent["name"].startswith("anon-") and agent["number"] is None and not found["words"]

    device = ("source", "--broker", f"mqtt://127.0.0.1:{stack.device_port}", "--name", name)
    assert "password" in stack.lab.start(*device).wait(1)
    stack.lab.start(*device, "--policy", settings["policy"], AOI_PASSWORD=password).wait()
    assert password not in up.wait()
    assert stack.summary["trace_sha256"] == clean_trace(**EVERYTHING, slots=100)
    assert stack.summary["agents"][1]["name"] == agent["name"]


def test_scheduled_faults_from_a_linked_folder_with_an_exit_code(stack, tmp_path_factory):
    scenario = """slots = 700
    source_timeout_s = 2
    faults = [
        {slot = 100, source = 2, action = "kill"}, {slot = 150, source = 2, action = "restart"},
        {slot = 300, source = 4, action = "cut-off"},
        {slot = 360, source = 4, action = "reconnect"},
        {slot = 500, source = 1, action = "pause"}, {slot = 570, source = 1, action = "resume"},
        {slot = 691, source = 3, action = "kill"},
    ]"""
    link = tmp_path_factory.mktemp("elsewhere") / "link"
    link.symlink_to(stack.lab.folder)
    up = stack.up("--exit-code-from", "monitor", scenario=scenario, AOI_SOURCES="4", PWD=str(link))
    stack.lab.start("faults").wait()
    up.wait()
    assert stack.container("mqtt-1").labels["com.docker.compose.project.working_dir"] == str(link)
    assert stack.summary["complete"] and stack.summary["missed"] == [70, 50, 10, 60]


READER = """
from pathlib import Path
from source_agent import Policy
from helpers.choice import pick

class Reader(Policy):
    def choose(self, slot, age):
        return pick(Path(__file__).with_name("table.txt").read_text(), self.source)
"""


def test_a_source_is_sealed_and_is_its_containers_number(stack):
    mu, seed = "0.87654", "987654321"
    stack.write(
        {
            "reader.py": READER,
            "helpers/choice.py": "def pick(table, source): return int(table.split()[source - 1])",
            "table.txt": "3 1 2",
            ".env": f"AOI_SEED={seed}\nAOI_SLOT=5\n",
            "traces/office.k7": f"channel,pdr\n11,{mu}\n",
            "results/earlier/rows.csv": mu,
        }
    )
    stack.close_to_others(os.getuid())
    scenario = f"mu = [{mu}, 0.5, 0.4]\npolicy = 'reader.py:Reader'\nslots = 1e6\nexternal = 1"
    up = stack.up("--scale", "source=4", scenario=scenario + "\nsource_timeout_s = 60")
    up.says("AOI_SLOT in .env.*AOI_SLOTS")
    up.says("source-4 is idle.*--scale.*AOI_SOURCES=4")
    device = ("source", "--broker", f"mqtt://127.0.0.1:{stack.device_port}", "--name", "device-1")
    stack.lab.start(*device, "--policy", "reader.py:Reader")
    stack.reach_slot(100)

    server, source = stack.container("mqtt-1"), stack.container("source-2")
    lines = server.exec_run(["sh", "-c", "cat /logins/*/passwords"]).output.decode().splitlines()
    passwords = dict(map(str.split, lines))
    others = [passwords[name] for name in ("source-1", "source-3", *ROLE_LOGINS)]
    addresses = {
        "mqtt": (address(server, "sources"), 1884),
        "devices": (address(server, "sources"), 1883),
        "devices, by their own network": (address(server, "default"), 1883),
        "dashboard": (address(stack.container("monitor-1"), "default"), 8080),
        "another source": (address(stack.container("source-1"), "sources"), 1886),
    }
    run = stack.runs[0].name.rpartition("-")[2]
    forged = {  # each would show in the summary
        "control": {"type": "stop", "run": run, "reason": "forged"},
        "down/source-1": {"type": "end", "run": run, "complete": False},
        "up/source-1": "not a message",
    }
    found = inspect_container(source, [mu, seed, "3 1 2", *others], addresses, forged)
    assert found["project"] == [
        f"/project/{name}"
        for name in ("helpers/choice.py", "my_policy.py", "reader.py", "table.txt")
    ]
    assert found["words"] == {"3 1 2": "/project/table.txt"} and not found["variables"]
    assert found["addresses"] == ["mqtt"] and not source.attrs["Mounts"]
    network = stack.client.networks.get(f"{stack.project}_sources").attrs
    hosts_own = [each.address for card in psutil.net_if_addrs().values() for each in card]
    assert network["Internal"] and f"{addresses['mqtt'][0].rpartition('.')[0]}.1" not in hosts_own
    assert found["credentials"]["passwords"] == [passwords["source-2"]]
    assert found["heard"] == ["aoi/default/down/source-2"]

    for container in stack.containers():
        assert container.top()["Processes"][0][0] != "root"
        published = [bound for port in container.ports.values() for bound in port or []]
        assert all(bound["HostIp"] == "127.0.0.1" for bound in published)
        assert not any("docker.sock" in mount["Source"] for mount in container.attrs["Mounts"])
    until(lambda: {container.health for container in stack.containers()} == {"healthy"})

    source.stop()
    up.says("source 2 is gone")
    stack.compose("down").wait()
    summary = load_run(stack.runs[0]).summary
    assert summary == stack.summary and summary["stopped"] == "stopped by SIGTERM"
    assert summary["missed"][0] == summary["missed"][2] == 0 and not summary["rejected"]
    assert (stack.runs[0] / "report.html").exists()


def test_the_gateway_has_a_login_that_a_device_cannot_use(stack):
    up = stack.up("mqtt", scenario="medium = 'gateway'\nchannels = 3\nslot_ms = 100")
    up.says("docker compose port mqtt 1884")
    until(lambda: stack.container("mqtt-1").health == "healthy")
    port = int(stack.compose("port", "mqtt", "1884").wait().rpartition(":")[2])
    password = read_passwords(stack.lab.folder / DEVICE_PASSWORDS)["gateway"]
    with Client(port, "gateway", password) as gateway, Client(port, "gateway") as device:
        assert gateway.accepted and not device.accepted
    with Client(stack.device_port, "gateway"):
        up.says("'gateway'.*devices' port")


def test_a_bad_scenario_or_policy_is_named(stack):
    assert "0 is not above 0" in stack.up(scenario="weights = [1, 0, 1]").wait(1)
    assert not stack.runs
    up = stack.up("--exit-code-from", "monitor", AOI_SOURCES="1", AOI_POLICY="my_policy.py:Absent")
    assert "my_policy.py has no class Absent" in up.wait(1) and not stack.summary["complete"]
