"""Real Mosquitto enforces our access rules, and a device that they shut out is named."""

import asyncio
import dataclasses
import signal
import sys

import pytest

from aoi_testbed.launch.server import access
from aoi_testbed.launch.server.access import (
    DEVICE_PASSWORDS,
    load_or_add_passwords,
    plan_local_server,
)
from aoi_testbed.launch.server.local import local_server
from aoi_testbed.launch.server.mosquitto_config import password_lines, write_configuration
from shared.system.ports import LOOPBACK
from support.basics import ROOT, program, until
from support.mqtt import Client, Mosquitto, tls_settings
from support.processes import clean_trace

pytestmark = pytest.mark.usefixtures("with_mosquitto")

TOPICS = [
    *(
        f"aoi/n/{way}/{name}"
        for way in ("up", "down")
        for name in ("source-1", "source-2", "pi", "esp", "gateway")
    ),
    *("aoi/n/record", "aoi/n/status", "aoi/n/control"),
]


@pytest.fixture
def serve(lab):
    def serve(device_passwords):
        plan = access.plan_local_server(
            "n", ("source-1", "source-2"), ("pi", "esp"), "127.0.0.1", None
        )
        plan = dataclasses.replace(plan, device_passwords=device_passwords)
        lab.spawn(program("mosquitto"), "-c", write_configuration(plan, lab.folder))
        return plan

    return serve


def reach(plan, port, name, password):
    """The topics on which this login is heard by the testbed, and those that it hears."""
    broker, monitor = (
        Client(plan.port, role, plan.passwords[role]) for role in ("channel-broker", "monitor")
    )
    with broker, monitor, Client(port, name, password, ["#", *TOPICS]) as source:
        assert source.accepted
        for client, payload in ((source, b"theirs"), (broker, b"ours"), (monitor, b"ours")):
            for topic in TOPICS:
                client.publish(topic, payload)
        for client in (broker, monitor, source):  # its acknowledgement follows any delivery
            client.publish("aoi/n/nowhere", b"")
        written = {
            t for t, payload in broker.heard + monitor.heard + source.heard if payload == b"theirs"
        }
        return written, {topic for topic, _ in source.heard}


def own(name):
    return {f"aoi/n/up/{name}"}, {f"aoi/n/down/{name}"}


def test_a_built_in_source_reaches_its_own_topics_only(serve):
    plan = serve(None)
    assert reach(plan, plan.port, "source-1", plan.passwords["source-1"]) == own("source-1")
    for name, password in ((None, None), ("source-2", plan.passwords["source-1"])):
        with Client(plan.port, name, password) as intruder:
            assert not intruder.accepted


def test_a_device_on_loopback_cannot_pose_as_a_part_of_the_testbed(serve):
    plan = serve(None)
    assert reach(plan, plan.device_port, "pi", None) == own("pi")
    for name in ("source-1", "monitor", "channel-broker", "+", "#", None):
        assert reach(plan, plan.device_port, name, None) == (set(), set())


def test_on_the_lan_each_device_needs_its_own_password(serve):
    plan = serve({"pi": "one", "esp": "two"})
    assert reach(plan, plan.device_port, "pi", "one") == own("pi")
    for name, password in ((None, None), ("esp", "one"), ("esp", None)):
        with Client(plan.device_port, name, password) as intruder:
            assert not intruder.accepted


@pytest.mark.parametrize("is_lan", [False, True])
def test_no_source_can_publish_as_the_gateway(lab, monkeypatch, is_lan):
    monkeypatch.chdir(lab.folder)
    monkeypatch.setattr(access, "is_lan", lambda _: is_lan)  # it still listens on loopback
    plan = plan_local_server("n", ("source-1",), ("pi",), LOOPBACK, None, has_gateway=True)
    lab.spawn(program("mosquitto"), "-c", write_configuration(plan, lab.folder))
    known = access.read_passwords(DEVICE_PASSWORDS)
    own_port = plan.device_port if is_lan else plan.port
    assert reach(plan, own_port, "gateway", known["gateway"]) == own("gateway")
    assert reach(plan, plan.device_port, "pi", known.get("pi")) == own("pi")
    assert reach(plan, plan.port, "source-1", plan.passwords["source-1"]) == own("source-1")
    for password in (known.get("pi"), plan.passwords["source-1"]):
        with Client(own_port, "gateway", password) as intruder:
            assert not intruder.accepted
    if not is_lan:
        assert reach(plan, plan.device_port, "gateway", None) == (set(), set())


def test_generated_passwords_are_private_kept_and_never_logged(lab):
    # The LAN setting, on an address that only this machine can reach.
    opened = "import aoi_testbed.launch.server.access as a, aoi_testbed.cli as c; "
    opened += "a.is_lan = lambda _: True; c.main()"
    flags = ("--external", 1, "--slots", 50, "--no-report", "--out", lab.out)
    port = access.claim_port("127.0.0.1")
    run = lab.spawn(sys.executable, "-c", opened, "run", "--port", port, *flags)
    agent = (sys.executable, ROOT / "examples/agents/paho_agent.py", "--port", run.device_port)
    file = lab.folder / DEVICE_PASSWORDS
    name, password = file.read_text().split()
    assert "refused the login" in lab.spawn(*agent).wait(1)
    lab.spawn(*agent, AOI_PASSWORD=password).wait()
    assert password not in run.wait() and file.stat().st_mode & 0o077 == 0
    assert not any(password.encode() in path.read_bytes() for path in lab.out.iterdir())
    assert load_or_add_passwords(file, (name, "another"))[name] == password
    assert access.is_lan("0.0.0.0") and not access.is_lan("127.0.0.1")


def test_a_run_over_tls_with_passwords(lab):
    (lab.folder / "passwords").write_text(password_lines({"me": "p@ss:word"})[0] + "\n")
    server = Mosquitto(lab, tls_settings(lab.folder) + f"password_file {lab.folder}/passwords")
    flags = ("--broker", server.url.replace("mqtt://", "mqtts://me@"), "--slots", 50)
    assert "not trusted" in lab.start_run(*flags, AOI_PASSWORD="p@ss:word").wait(1)
    output = lab.start_run(*flags, "--ca-file", "ca.pem", AOI_PASSWORD="p@ss:word").wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=50) and "p@ss" not in output


def test_a_wrong_name_or_topic_is_named_and_a_right_one_is_not(lab):
    check = lab.start("check-agent")
    for user, topic in (
        ("pi", "aoi/default/down/pi"),
        ("pi", "aoi/default/down/#"),
        ("esp32", "aoi/default/down/device-1"),
        ("esp32", "aoi/default/down/device-1"),
        (None, "aoi/default/down/device-1"),
        ("monitor", "aoi/default/down/monitor"),
        ("%s\u202e", "aoi/default/down/device-1"),
        ("uno", "aoi/lab/down/uno"),
    ):
        with Client(check.device_port, user, topics=[topic]):
            pass
    check.says("'uno'.*aoi/lab/down/uno.*aoi/default/down/uno")
    check.says("'esp32'.*user name.*'device-1'")
    check.says("without an MQTT user name")
    check.says("'monitor'.*testbed's own")
    check.says(r"'%s\?'.*1 to 24")
    assert check.output.count("a client connected") == 5
    check.popen.send_signal(signal.SIGINT)
    check.wait(130)


@pytest.mark.asyncio
async def test_a_refused_login_is_named_but_not_the_testbeds_own_check(capfd):
    plan = plan_local_server("default", (), ("pi",), LOOPBACK, None)
    async with local_server(dataclasses.replace(plan, device_passwords={"pi": "one"})):
        await asyncio.sleep(0.1)
        assert "a client" not in capfd.readouterr().err
        with Client(plan.device_port, "esp32", "one"):
            until(lambda: "wrong or missing MQTT user name" in capfd.readouterr().err, "a warning")
