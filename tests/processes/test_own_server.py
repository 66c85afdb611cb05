"""Starting our own MQTT server: its ports, and what happens when Mosquitto cannot be used."""

import asyncio
import dataclasses
import functools
import os
import socket
import sys
from pathlib import Path

import pytest

from aoi_testbed.launch.server.access import plan_local_server
from aoi_testbed.launch.server.local import local_server
from shared import errors
from shared.system.ports import LOOPBACK, claim_port
from support.basics import program
from support.mqtt import fake_mosquitto
from support.processes import COMMAND, clean_trace

CONFINED = 'echo "1700000000: Error: Unable to open config file $2." >&2; exit 3'


@pytest.fixture
def install_fake(tmp_path, monkeypatch):
    return functools.partial(fake_mosquitto, tmp_path, monkeypatch)


def plan():
    return plan_local_server("n", ("source-1",), ("pi",), LOOPBACK, None)


def start_as_on_the_lan():
    """With the LAN's passwords, on an address that only this machine can reach."""

    async def start():
        async with local_server(dataclasses.replace(plan(), device_passwords={"pi": "one"})):
            pass

    asyncio.run(start())


def test_mosquitto_is_found_off_the_path(with_mosquitto, monkeypatch):
    if Path(program("mosquitto")).parent.name != "sbin":
        pytest.skip("needs a Mosquitto in an sbin folder")
    monkeypatch.delenv("AOI_MQTT_SERVER", raising=False)
    monkeypatch.setenv("PATH", str(Path(COMMAND[0]).parent))
    assert Path(plan().mosquitto).name == "mosquitto"


def test_a_run_on_loopback_falls_back_from_a_confined_mosquitto(lab, install_fake):
    install_fake(CONFINED)
    output = lab.start_run("--slots", 30, "--sources", 1).wait()
    [notice] = [line for line in output.splitlines() if "Mosquitto" in line]
    assert "embedded" in notice and "Unable to open config file" in notice and "AppArmor" in notice
    assert lab.summary["trace_sha256"] == clean_trace(slots=30, sources=1)


@pytest.mark.parametrize(
    ("script", "cause"),
    [(CONFINED, "AppArmor"), ("echo libssl.so.3: not found >&2; exit 127", "127: libssl.so.3")],
)
def test_the_lan_is_refused_with_the_cause(install_fake, script, cause):
    install_fake(script)
    with pytest.raises(errors.TestbedError, match=f"LAN.*{cause}"):
        start_as_on_the_lan()


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        ("/roles.acl/d", "ignores our access rules"),
        ("/devices.acl/d", "ignores our access rules"),
        ("/password_file/d; s/anonymous false/anonymous true/", "wrong password"),
    ],
)
def test_a_mosquitto_that_ignores_the_rules_is_not_trusted(install_fake, edit, cause):
    real = program("mosquitto")
    install_fake(f'sed "{edit}" "$2" > "$2.lax"; exec {real} -c "$2.lax"')
    with pytest.raises(errors.TestbedError, match=f"LAN.*{cause}"):
        start_as_on_the_lan()


@pytest.mark.asyncio
async def test_mosquitto_starts_from_an_oddly_named_temporary_folder(
    with_mosquitto, tmp_path, monkeypatch
):
    folder = tmp_path / os.fsdecode(b"my caf\xe9")
    try:
        folder.mkdir()
    except OSError:
        pytest.skip("this file system takes only UTF-8 names")
    monkeypatch.setenv("TMPDIR", str(folder))
    async with local_server(plan()):
        assert list(folder.glob("*/mosquitto.conf"))  # gone if it had ended


def any_free_port():
    with socket.create_server((LOOPBACK, 0)) as listener:
        return listener.getsockname()[1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can hold a port for a server")
def test_a_claimed_port_goes_to_nobody_but_the_server_that_names_it():
    claimed = {claim_port(LOOPBACK) for _ in range(20)}
    assert len(claimed) == 20
    # Linux draws from about 7,000 ports, so a dozen of these would hit ports that were let go.
    assert not claimed & {any_free_port() for _ in range(5000)}
    with socket.create_server((LOOPBACK, port := claimed.pop())):
        socket.create_connection((LOOPBACK, port)).close()


@pytest.mark.usefixtures("with_mosquitto")
def test_a_port_taken_by_name_while_the_server_starts_is_given_as_the_cause():
    plan = plan_local_server("default", (), ("pi",), LOOPBACK, None)

    async def start():
        async with local_server(plan):
            pass

    with (
        socket.create_server((LOOPBACK, plan.device_port)),
        pytest.raises(errors.TestbedError, match=f"port {plan.device_port} on .* is in use"),
    ):
        asyncio.run(start())
