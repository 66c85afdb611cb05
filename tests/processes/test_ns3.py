"""The ns-3 example, on the real library. Its program is compiled once, into the user's cache."""

import ctypes.util
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import psutil
import pytest

import aoi_testbed
from support.basics import ROOT, lacking, program, until

EXAMPLE = ROOT / "examples" / "ns3" / "ns3_medium.py"
QUICK = {"in_process": True, "report": False}
SLOTS = 5000


@pytest.fixture(scope="module", autouse=True)
def ns3():
    program("g++")
    if not Path("/usr/include/ns3/lr-wpan-phy.h").exists():
        lacking("libns3-dev")
    example = runpy.run_path(str(EXAMPLE))
    example["build"]()
    return example["Ns3"]


@pytest.fixture
def start(ns3):
    started = []

    def start(sources, channels, seed=1, **parameters):
        started.append(medium := ns3(sources, channels, np.random.default_rng(seed)))
        vars(medium).update(parameters)
        medium.setup()
        return medium

    yield start
    for medium in started:
        medium.close()


def shares(medium, choices_in):
    received = [m for slot in range(SLOTS) for m in medium.play(slot + 1, choices_in(slot))]
    return np.bincount(received, minlength=medium.sources + 1)[1:] / SLOTS


def assert_close(found, expected):
    """The expected shares are themselves samples of 5,000, rounded to two places."""
    expected = np.array(expected)
    allowed = 0.005 + 3 * np.sqrt(2 * expected * (1 - expected) / SLOTS)
    assert (abs(found - expected) <= allowed).all(), found


def spec(parameters):
    return f"{EXAMPLE}:Ns3({parameters})"


def test_a_lone_sender_has_the_same_range_on_every_channel(start):
    medium = start(6, 6, distances="90/100/110/115/120/130")
    found = shares(medium, lambda slot: [(slot + m) % 6 + 1 for m in range(6)])
    assert_close(found, [1, 0.98, 0.80, 0.58, 0.30, 0.02])


def test_the_near_sender_wins_and_ties_are_shared(start):
    medium = start(7, 3, distances="50/10/50/50/50/50/50")
    found = shares(medium, lambda _: [1, 1, 2, 2, 3, 3, 3])
    assert found[:2].tolist() == [0, 1]
    assert_close([found[2:4].sum(), found[4:].sum()], [0.90, 0.01])
    assert abs(found[2] - found[3]) < 3 * np.sqrt(0.9 / SLOTS)


def test_fading_is_rayleigh_and_loss_is_by_channel(start):
    """Half of the frames arrive at 116 m, so one arrives if its fading exceeds (d / 116)³."""
    medium = start(3, 2, distances="80/130/1", fading=True, loss="0/0.4")
    found = shares(medium, lambda slot: [1, None, 2] if slot % 2 else [None, 1, 2])
    expected = [*np.exp(-((np.array([80, 130]) / 116) ** 3)) / 2, 0.6]
    assert found == pytest.approx(expected, abs=0.02)


def test_the_seed_decides_the_draws_of_ns3(start):
    def played(seed):
        medium = start(1, 1, seed, distances=115)
        return [medium.play(slot, [1]) for slot in range(1, 60)]

    assert played(1) == played(1) != played(2)


def test_the_guides_command_has_one_trace_over_mqtt_in_process_and_in_a_sweep(lab, with_mosquitto):
    guide = (ROOT / "docs" / "capture.md").read_text(encoding="utf-8")
    flags = shlex.split(re.search(r"^aoi-testbed run (.*Ns3.*)", guide, re.MULTILINE)[1])
    shutil.copytree(EXAMPLE.parent, lab.folder / "examples" / "ns3")
    lab.start_run(*flags, "--slots", 200, "--policy", "random", "--seed", 7).wait()
    assert lab.summary["collisions"]

    medium = flags[flags.index("--medium") + 1]
    settings = {"medium": f"{ROOT}/{medium}", "channels": 5, "slots": 200, "seed": 7}
    run = aoi_testbed.run(out=lab.folder / "run", policy="random", **settings, **QUICK)
    sweep = aoi_testbed.sweep(
        out=lab.folder / "sweep", policies=["random"], runs=1, jobs=1, report=False, **settings
    )
    traces = {run.summary["trace_sha256"], *sweep.frame()["trace_sha256"]}
    assert traces == {lab.summary["trace_sha256"]}
    assert not [each for each in psutil.Process().children(True) if "ns3-slots" in each.name()]


class TakeTurns(aoi_testbed.Policy):
    def choose(self, slot, age):
        return (self.source + slot) % self.channels + 1


def test_a_survey_predicts_the_age_of_a_schedule_without_collisions(tmp_path):
    link = {"medium": spec("distances=30/80,fading=true,loss=0/0.3"), "sources": 2, "channels": 2}
    survey = tmp_path / "survey"
    aoi_testbed.run(out=survey, policy="survey", slots=6000, **link, **QUICK)
    turns = {"policy": TakeTurns, "slots": 4000, "seed": 2, **QUICK}
    predicted = aoi_testbed.run(out=tmp_path / "predicted", source_mu_run=survey, **turns).summary
    found = aoi_testbed.run(out=tmp_path / "found", **link, **turns).summary
    assert found["collisions"] == 0
    assert found["total_aoi"] > 2.5  # perfect links would give 2
    assert predicted["total_aoi"] == pytest.approx(found["total_aoi"], rel=0.05)


def test_ns3_ends_when_its_run_is_killed(lab):
    flags = ("--medium", spec("distances=50"), "--channels", 3, "--policy", "random")
    run = lab.start_run(*flags, "--in-process", "--slots", 1_000_000)
    until(lambda: any("ns3-slots" in each.name() for each in lab.survivors()), "ns-3 to start")
    run.popen.kill()
    until(lambda: not lab.survivors(), "ns-3 to end")


def test_the_death_of_ns3_is_an_error_and_not_a_loss(start):
    medium = start(1, 1)
    medium._child.kill()
    medium._child.wait()
    with pytest.raises(aoi_testbed.TestbedError, match="status -9"):
        medium.play(1, [1])


@pytest.mark.parametrize(
    ("channels", "parameters", "cause"),
    [
        (2, {"distances": "10/20"}, "3 sources"),
        (2, {"distances": "10/nan/20"}, "distances"),
        (2, {"distances": "far"}, "distances"),
        (2, {"loss": "0/2"}, "loss"),
        (17, {}, "16 channels"),
    ],
)
def test_bad_parameters_are_named(start, channels, parameters, cause):
    with pytest.raises(aoi_testbed.InputError, match=cause):
        start(3, channels, **parameters)


@pytest.mark.parametrize(
    ("compiler", "has_library", "cause"),
    [
        ("g++", False, "ns-3 is not installed"),
        ("no-such-compiler", True, "no-such-compiler is not installed"),
        ("g++ -nostdinc", True, "constant-position-mobility-model.h"),
    ],
)
def test_a_missing_part_is_one_line(monkeypatch, tmp_path, compiler, has_library, cause):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setenv("CXX", f"{compiler} -Wfatal-errors")
    if not has_library:
        monkeypatch.setattr(ctypes.util, "find_library", lambda _: None)
    with pytest.raises(aoi_testbed.TestbedError, match=f"{cause}.*libns3-dev") as caught:
        runpy.run_path(str(EXAMPLE))["build"]()
    assert "\n" not in str(caught.value)
