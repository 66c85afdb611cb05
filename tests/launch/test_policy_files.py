"""What a source's container is packed, without Docker."""

import io
import os
import sys
import tarfile
from pathlib import Path

import pytest

from aoi_testbed.compose import credential_server, policy_files
from aoi_testbed.compose.user_settings import read_scenario
from shared.errors import InputError


@pytest.fixture
def project(tmp_path, monkeypatch):
    (tmp_path / "project").mkdir()
    monkeypatch.chdir(tmp_path / "project")
    # Policies that other tests have loaded would pass for installed ones.
    elsewhere = [each for each in sys.path if not Path(each).is_relative_to(tmp_path.parent)]
    monkeypatch.setattr(sys, "path", elsewhere)

    def write(files):
        for name, text in files.items():
            Path(name).parent.mkdir(parents=True, exist_ok=True)
            Path(name).write_text(text)

    return write


def packed(policy):
    files = policy_files.PolicyFiles(read_scenario())
    files.add(policy)
    with tarfile.open(fileobj=io.BytesIO(files.archive())) as archive:
        assert all(member.isfile() for member in archive)
        return set(archive.getnames())


def test_the_projects_own_folder_is_handed_over_without_settings_or_results(project, monkeypatch):
    wanted = {"mine.py": "", "data/table.csv": "1,2", "tuning.toml": "seed = 1\ndepth = 2"}
    project(wanted | {"today": "slots = 9", ".env": "", ".git/config": "", "lab.env": ""})
    project({"today.toml.bak": "mu = [0.5]", "study.toml": "runs = 3\nseed = 4", "up.log": ""})
    project({"a.k7.gz": "", "links.csv": "channel,pdr\n1,0.5", "go.sh": "AOI_MU=0.5 up"})
    project({"results/rows.csv": "", "kept/run.sqlite": "", "kept/rows.csv": "", "../beyond": ""})
    project({"compose.override.yaml": "", "copy.json": '{"trace_sha256": ""}'})
    for place, target in enumerate([".env", "results/rows.csv", "kept/rows.csv", "../beyond", "."]):
        Path(f"link-{place}").symlink_to(target)
    Path("linked.csv").symlink_to("data/table.csv")
    os.link("today", "hard-link")
    monkeypatch.setenv("AOI_SCENARIO", "today")
    assert packed("mine.py:Mine") == packed("mine:Mine") == {*wanted, "linked.csv"}


def test_a_policy_in_a_folder_gets_that_and_what_it_imports(project):
    own = {"mine/policy.py": "import numpy, near", "mine/near.py": "from tools.a import b"}
    imported = {"tools/a.py": "def b():\n    import last", "tools/data": "", "last.py": ""}
    project(own | imported | {"notes.txt": "", "other.py": "", "numpy/notes.txt": ""})
    assert packed("mine/policy.py:Mine(depth=2)") == {*own, *imported}
    assert packed("tools.a:Mine") == set(imported)
    assert not packed("source_agent.policies.seats:Seats")


def test_what_cannot_be_handed_over_is_named(project, monkeypatch):
    project({"../mine.py": "", "results/mine.py": "", "large.py": "#" * 11})
    monkeypatch.setattr(policy_files, "MAX_BYTES", 10)
    for file, words in (
        ("../mine.py", "outside the project's folder"),
        ("absent.py", "no policy file absent.py"),
        ("results/mine.py", "among results"),
        ("large.py", "a folder of its own"),
    ):
        with pytest.raises(InputError, match=words):
            packed(f"{file}:Mine")
    monkeypatch.setenv("AOI_K7", "../absent.k7")
    with pytest.raises(InputError, match="outside the project's folder"):
        read_scenario()


def test_only_a_numbered_source_container_has_a_number():
    names = ["a-source-12.a_sources", "a_source_2.a_sources", "a-source-1-monitor-1.a_default"]
    names += ["a-source-run-1f.a_sources", "a_source_run_3", "172.18.0.2"]
    assert list(map(credential_server.container_number, names)) == [12, 2, None, None, None, None]


@pytest.mark.parametrize(
    ("medium", "policy", "expected"),
    [
        ("radio/air.py:Air", "mine.py:Mine", {"mine.py", "near.py", "air.py", "map.csv", "own"}),
        ("radio.air:Air", "mine:Mine", {"mine.py", "near.py", "air.py", "map.csv", "own"}),
        ("air.py:Air", "mine.py:Mine", {"mine.py", "near.py"}),
        ("air:Air", "own/mine.py:Mine", {"own", "near.py"}),
    ],
)
def test_a_medium_and_its_neighbours_stay_out(project, monkeypatch, medium, policy, expected):
    project({"mine.py": "import near", "near.py": "", "own/mine.py": "import near", "own/data": ""})
    project({"radio/air.py": "import walls", "radio/map.csv": "", "walls.py": ""})
    project({"air.py": "import walls", "map.csv": ""})
    Path("own/linked.csv").symlink_to("../radio/map.csv")
    monkeypatch.setenv("AOI_MEDIUM", medium)
    monkeypatch.setenv("AOI_CHANNELS", "3")
    own = {"own/mine.py", "own/data"} if "own" in expected else set()
    assert packed(policy) == expected - {"own"} | own


def test_a_policy_that_needs_the_mediums_code_is_refused(project, monkeypatch):
    project(
        {"air.py": "import walls", "walls.py": "", "a.py": "import air", "b.py": "import walls"}
    )
    monkeypatch.setenv("AOI_MEDIUM", "air.py:Air")
    monkeypatch.setenv("AOI_CHANNELS", "3")
    for policy, shared in (("air.py:Mine", "air"), ("a.py:Mine", "air"), ("b:Mine", "walls")):
        with pytest.raises(InputError, match=f"both use {shared}.py"):
            packed(policy)
