"""The keys that say who decides what gets through: capture, a medium, and a measured mu."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import aoi_testbed
from aoi_testbed.environment import parallel_env
from aoi_testbed.inputs.settings import gather_settings, resolve_scenario
from aoi_testbed.sweeps.plan import plan_cells
from inputs.commands import command, refusal
from shared.config.scenario import Scenario, build_scenario
from shared.errors import InputError

DEAF = """
from aoi_testbed import Medium

class Deaf(Medium):
    a: int = 0
    b: float = 0.0

    def play(self, slot, choices):
        return []
"""
MEDIUM = {"medium": "deaf.py:Deaf"}
GATEWAY = {"medium": "gateway", "channels": 2, "slot_ms": 50}
CAPTURE = {"collision": "capture"}
BURSTS = {"bursts": {"to_bad": 0.1, "to_good": 0.1}}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "deaf.py").write_text(DEAF)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def read(path=None, **flags):
    return resolve_scenario(gather_settings(path, flags), load_policies=False)


def swept(path=None, **flags):
    settings = gather_settings(path, flags | {"policies": "random"}, for_sweep=True)
    return [cell.scenario for cell in plan_cells(settings)]


def test_a_mediums_file_is_relative_to_the_scenario_file(folder, monkeypatch):
    path, expected = folder / "s.toml", f"{folder}/deaf.py:Deaf(a=3,b=0.5)"
    monkeypatch.chdir(folder.parent)
    path.write_text('medium = "deaf.py:Deaf( a = 3, b = .5 )"\nchannels = 4')
    assert read(path).medium == swept(path)[0].medium == expected
    assert read(path, medium="none", mu=[0.5]).medium is None
    path.write_text('channels = 4\n[vary]\nmedium = "none,deaf.py:Deaf(a=3,b=.5)"')
    assert [(each.medium, len(each.mu)) for each in swept(path)] == [(None, 4), (expected, 0)]


@pytest.mark.parametrize(
    ("settings", "mu", "channels"),
    [
        ({}, (0.8, 0.75, 0.7, 0.65, 0.6), 5),
        ({"source_mu": [[1, 0], [0, 1]]}, (0.5, 0.5), 2),
        (MEDIUM | {"channels": "3"}, (), 3),
        (MEDIUM | BURSTS | {"mu": [0.5]}, (0.5,), 1),
        (GATEWAY, (), 2),
    ],
)
def test_a_scenario_is_stored_and_read_back(settings, mu, channels):
    scenario = build_scenario(settings)
    stored = json.loads(scenario.model_dump_json())
    assert ("channels" in stored) == (not mu)
    for each in (scenario, build_scenario(stored), Scenario.model_validate(scenario.model_dump())):
        assert (each.mu, each.channels, each) == (mu, channels, scenario)


@pytest.mark.parametrize("way", [read, swept, parallel_env])
@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (MEDIUM, "no default mu"),
        (MEDIUM | {"channels": 2, "mu": [1, 1]}, "mu and channels"),
        (MEDIUM | {"channels": 0}, "channels"),
        (MEDIUM | {"channels": 2, "collision": "all-lose"}, "leave out collision"),
        (MEDIUM | {"channels": 2, "power_db": [3, 0]}, "power_db"),
        (MEDIUM | {"channels": 2} | BURSTS, "bursts"),
        (MEDIUM | {"channels": 1, "mu_changes": [{"slot": 2, "mu": [1]}]}, "mu_changes"),
        ({"power_db": [3, 0]}, "power_db.*capture"),
        ({"capture_db": 6, "collision": "all-lose"}, "capture_db.*capture"),
        (CAPTURE | {"capture_db": "−1 dB"}, "capture_db.*below"),
        (CAPTURE | {"power_db": "-3,5dB,0,5dB"}, "2 values.*4 values"),
        ({"medium": "deaf.py"}, "name the class"),
        ({"medium": "ns3"}, "FILE.py:Class"),
        ({"medium": ""}, "FILE.py:Class"),
        ({"medium": "deaf.py:Deaf(a=10,50)"}, "comma"),
        ({"source_mu_run": "nowhere"}, "source_mu_run nowhere"),
        ({"source_mu_run": "nowhere", "mu": [1]}, "mu and source_mu_run"),
    ],
)
def test_what_would_be_ignored_or_guessed_is_refused(way, settings, cause):
    with pytest.raises(InputError, match=cause):
        way(**settings)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"slot_ms": None}, "slot_ms"),
        ({"virtual_time": True}, "virtual_time"),
        ({"devices": "a,gateway,c"}, "name gateway"),
        ({"external": 1}, "external has 1"),
        ({"devices": "a,b"}, "devices has 2"),
        ({"medium": "gateway(a=1)"}, "no parameters"),
    ],
)
def test_the_gateway_needs_real_devices_and_real_time(settings, cause):
    with pytest.raises(InputError, match=cause):
        read(**GATEWAY | settings)


def test_with_the_gateway_all_sources_are_outside_devices():
    scenario = read(**GATEWAY | {"medium": "Gateway", "sources": 2})
    assert (scenario.built_in, scenario.device_names) == (0, ("device-1", "device-2"))
    assert read(external=1, devices="gateway").devices == ("gateway",)


def test_a_sweeps_channels_have_a_mu_unless_they_are_a_mediums():
    for given in ({"channels": "3,4"}, {"vary": "channels=3,4"}):
        assert [each.mu[2:] for each in swept(**given)] == [(0.7,), (0.7, 0.65)]
        found = [(each.mu, each.channels) for each in swept(**MEDIUM, **given)]
        assert found == [((), 3), ((), 4)]
    assert swept(**MEDIUM, channels=2, best=1, delta=0.5)[0].mu == (1, 0.5)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        (MEDIUM | {"channels": 3, "delta": 0.1}, "give best"),
        (MEDIUM | {"mu": [1, 0], "shuffle": True}, "shuffle"),
        ({"medium": "deaf.py:Deaf,none"}, "--vary medium"),
        (GATEWAY, "survey"),
        ({"power_db": [3, 0], "vary": "collision=all-lose,random-winner"}, "power_db"),
        (CAPTURE | {"vary": "power_db=10,0"}, "brackets"),
        (CAPTURE | {"capture_db": "3dB,6dB"}, "--vary capture_db"),
    ],
)
def test_a_sweep_refuses_what_has_no_meaning_in_it(settings, cause):
    with pytest.raises(InputError, match=cause):
        swept(**settings)


def test_a_sweep_compares_capture_with_the_other_rules():
    cells = swept(power_db="10,0", capture_db=6, vary="collision=all-lose,capture")
    found = [(each.sources, each.power_db, each.capture_db) for each in cells]
    assert found == [(2, (0,), 3), (2, (10, 0), 6)]


@pytest.mark.parametrize(
    "text",
    [
        "-3.5,0",
        "−3.5 –0",
        "-3.5 dB, 0 dB",
        "[-3.5dBm +0dBm]",
        "−3,5; 0",
        "-7/2,0db",
    ],
)
def test_powers_as_people_type_them(text):
    assert read(**CAPTURE, power_db=text).power_db == (-3.5, 0)


def test_powers_in_a_file_and_on_an_axis(folder):
    (path := folder / "s.toml").write_text('collision = "capture"\npower_db = [−3, 0]')
    assert read(path).power_db == (-3, 0)
    cells = swept(path, vary=["power_db=[−6 dB, 0],[-3,0]", "capture_db=0dB:6dB:6dB"])
    assert [(each.power_db[0], each.capture_db) for each in cells] == [
        (power, capture) for power in (-6, -3) for capture in (0, 6)
    ]
    path.write_text('collision = "capture"\npower_db = [-3,5, 0,5]')
    with pytest.raises(InputError, match="decimal commas"):
        read(path)


def test_negative_powers_on_the_command_line():
    line = "run --in-process --no-report --policy random --slots 5 --collision capture --out a"
    assert "--power-db 0,-3" in refusal(f"{line} --power-db 0 -3")
    command(f"{line} --power-db -3,0")
    assert aoi_testbed.load_run("a").scenario["power_db"] == [-3, 0]


def survey(out, slots):
    rows = [[1, 0, 1], [0, 0.5, 1]]
    keys = {"in_process": True, "report": False}
    return aoi_testbed.run(out=out, source_mu=rows, policy="survey", slots=slots, **keys)


def test_a_survey_gives_a_later_run_its_source_mu(folder, monkeypatch):
    run = survey("survey", 120)
    arrays = run.arrays()
    assert ((arrays["channel"] > 0).sum(axis=1) == 1).all()
    for chosen in arrays["channel"].T:
        assert np.bincount(chosen).tolist() == [60, 20, 20, 20]
    rows = ((1, 0, 1), (0, arrays["success"][3::6, 1].mean(), 1))
    (path := folder / "s.toml").write_text('source_mu_run = "survey"')
    monkeypatch.chdir(folder.parent)
    scenario = read(path)
    assert scenario.source_mu == swept(path)[0].source_mu == rows
    assert read(path, medium=f"{folder}/deaf.py:Deaf").sources == 2
    assert read(path, mu=[1]).source_mu_run is None
    for way in (read, swept):
        with pytest.raises(InputError, match="2 sources, not 3"):
            way(path, sources=3)
    (folder / "survey").rename(folder / "moved")
    assert Scenario.model_validate_json(scenario.model_dump_json()).source_mu == rows


def test_a_link_that_was_never_tried_is_named():
    survey("short", 5)
    with pytest.raises(InputError, match=r"source 2 .* channel 3.* 600 slots"):
        read(source_mu_run="short")


def test_a_run_without_a_medium_ignores_the_sweeps_variable_for_channels(monkeypatch):
    monkeypatch.setenv("AOI_CHANNELS", "3,7")
    assert resolve_scenario(gather_settings(None, {"mu": "0.5,0.4"})).channels == 2


def test_a_survey_with_a_gateway_outage_is_not_taken_for_mu(monkeypatch):
    run = SimpleNamespace(summary={"measured_mu": [[0.5]], "gateway_outages": [[3, 9]]})
    monkeypatch.setattr("monitor.analysis.results.load_run", lambda _: run)
    with pytest.raises(InputError, match="gateway"):
        resolve_scenario({"source_mu_run": "survey"})
