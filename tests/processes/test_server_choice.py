"""Finding Mosquitto, and what happens when it cannot be used."""

import asyncio
import dataclasses
import os
from pathlib import Path

import pytest

from aoi_testbed.launch.server.access import plan_local_server
from aoi_testbed.launch.server.local import local_server
from shared import errors
from shared.system.ports import LOOPBACK
from support.basics import program
from support.processes import COMMAND, clean_trace

CONFINED = 'echo "1700000000: Error: Unable to open config file $2." >&2; exit 3'


@pytest.fixture
def stand_in(tmp_path, monkeypatch):
    """Puts a script first on the PATH, in place of Mosquitto."""
    monkeypatch.delenv("AOI_MQTT_SERVER", raising=False)
    monkeypatch.chdir(tmp_path)

    def stand_in(script="exit 1", version="2.0.22"):
        path = tmp_path / "mosquitto"
        usage = f'[ "$1" = -h ] && echo mosquitto version {version} && exit 3'
        path.write_text(f"#!/bin/sh\n{usage}\n{script}\n")
        path.chmod(0o755)
        monkeypatch.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        return str(path)

    return stand_in


def plan(listen=LOOPBACK):
    return plan_local_server("n", ("source-1",), ("pi",), listen, None)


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


@pytest.mark.parametrize("prefix", ["/opt/homebrew", "/usr/local"])
@pytest.mark.parametrize("folder", ["sbin", "opt/mosquitto/sbin"])
def test_homebrews_mosquitto_is_found(prefix, folder, monkeypatch):
    only = f"{prefix}/{folder}/mosquitto"
    monkeypatch.delenv("AOI_MQTT_SERVER", raising=False)
    monkeypatch.setenv("PATH", "/usr/bin")
    monkeypatch.setattr("shutil._access_check", lambda name, _mode: name == only)
    assert plan().mosquitto == only


def test_a_variable_chooses_the_server(stand_in, monkeypatch, tmp_path):
    named = Path(stand_in()).rename(tmp_path / "mine")
    monkeypatch.setenv("HOME", str(tmp_path))
    for value, chosen in (("~/mine", str(named)), ("./mine", str(named)), ("embedded", None)):
        monkeypatch.setenv("AOI_MQTT_SERVER", value)
        assert plan().mosquitto == chosen
    for value, hint in (("embeded", "not embeded"), ("mqtt://me:secret@host", "--broker$")):
        monkeypatch.setenv("AOI_MQTT_SERVER", value)
        with pytest.raises(errors.InputError, match=hint):
            plan()


@pytest.mark.parametrize(
    ("version", "cause"),
    [("1.6.9", "password hashes"), ("3.0.0", "acl_file"), ("10.1", "acl_file")],
)
def test_an_unsupported_version_is_named_and_not_used(stand_in, monkeypatch, version, cause):
    stand_in(version=version)
    chosen = plan()
    assert not chosen.mosquitto and version in chosen.why_embedded and cause in chosen.why_embedded
    monkeypatch.setattr("aoi_testbed.launch.server.access.is_lan", lambda _: True)
    with pytest.raises(errors.InputError, match=f"LAN.*{version}.*{cause}"):
        plan()


def test_version_2_1_is_used(stand_in):
    assert stand_in(version="2.1.2") == plan().mosquitto


def test_a_run_on_loopback_falls_back_from_a_confined_mosquitto(lab, stand_in):
    stand_in(CONFINED)
    output = lab.start_run("--slots", 30, "--sources", 1).wait()
    [notice] = [line for line in output.splitlines() if "Mosquitto" in line]
    assert "embedded" in notice and "Unable to open config file" in notice and "AppArmor" in notice
    assert lab.summary["trace_sha256"] == clean_trace(slots=30, sources=1)


@pytest.mark.parametrize(
    ("script", "cause"),
    [(CONFINED, "AppArmor"), ("echo libssl.so.3: not found >&2; exit 127", "127: libssl.so.3")],
)
def test_the_lan_is_refused_with_the_cause(stand_in, script, cause):
    stand_in(script)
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
def test_a_mosquitto_that_ignores_the_rules_is_not_trusted(stand_in, edit, cause):
    real = program("mosquitto")
    stand_in(f'sed "{edit}" "$2" > "$2.lax"; exec {real} -c "$2.lax"')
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
