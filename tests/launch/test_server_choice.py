"""Which MQTT server is chosen for a run."""

from pathlib import Path

import pytest

from aoi_testbed.launch.role_process import check_fits_our_server
from aoi_testbed.launch.server.access import plan_local_server
from shared import errors
from shared.config.scenario import build_scenario
from shared.system.ports import LOOPBACK
from support.mqtt import fake_mosquitto


def plan():
    return plan_local_server("n", ("source-1",), ("pi",), LOOPBACK, None)


@pytest.mark.parametrize("prefix", ["/opt/homebrew", "/usr/local"])
@pytest.mark.parametrize("folder", ["sbin", "opt/mosquitto/sbin"])
def test_homebrews_mosquitto_is_found(prefix, folder, monkeypatch):
    only = f"{prefix}/{folder}/mosquitto"
    monkeypatch.delenv("AOI_MQTT_SERVER", raising=False)
    monkeypatch.setenv("PATH", "/usr/bin")
    monkeypatch.setattr("shutil._access_check", lambda name, _mode: name == only)
    assert plan().mosquitto == only


def test_a_variable_chooses_the_server(tmp_path, monkeypatch):
    named = Path(fake_mosquitto(tmp_path, monkeypatch)).rename(tmp_path / "mine")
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
def test_an_unsupported_version_is_named_and_not_used(tmp_path, monkeypatch, version, cause):
    fake_mosquitto(tmp_path, monkeypatch, version=version)
    chosen = plan()
    assert not chosen.mosquitto and version in chosen.why_embedded and cause in chosen.why_embedded
    monkeypatch.setattr("aoi_testbed.launch.server.access.is_lan", lambda _: True)
    with pytest.raises(errors.InputError, match=f"LAN.*{version}.*{cause}"):
        plan()


def test_version_2_1_is_used(tmp_path, monkeypatch):
    assert fake_mosquitto(tmp_path, monkeypatch, version="2.1.2") == plan().mosquitto


def test_a_scenario_too_large_for_our_server_is_refused(monkeypatch):
    monkeypatch.setattr("aoi_testbed.launch.role_process.SERVER_PACKET_BYTES", 10_000)
    check_fits_our_server(build_scenario({}))
    with pytest.raises(errors.InputError, match="--in-process"):
        check_fits_our_server(build_scenario({"sources": 100, "source_mu": [[1 / 3] * 5] * 100}))
