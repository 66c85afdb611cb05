"""The scripts of a fresh clone."""

import os
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support.basics import ROOT, lacking, program


def test_a_clone_with_autocrlf_has_the_same_bytes_and_starts(lab):
    git, clone = program("git"), lab.folder / "clone"
    if not (ROOT / ".git").exists():
        lacking("a git checkout")
    for name, autocrlf in (("plain", "false"), ("clone", "true")):
        lab.spawn(git, "clone", "--config", f"core.autocrlf={autocrlf}", ROOT, name).wait()
    lab.spawn("diff", "--recursive", "--brief", "--exclude", ".git", "plain", "clone").wait()
    refusal = lab.spawn(clone / "scripts/run", PYTHON="false").wait(2)
    assert "Python 3.11" in refusal


@pytest.fixture
def echoing_scripts(lab):
    """The scripts, with an environment whose Python only prints its arguments."""
    scripts = shutil.copytree(ROOT / "scripts", lab.folder / "scripts")
    (scripts / "setup").write_text("#!/bin/sh\n")
    for name in ("bin/python", "umqtt/umqtt/simple.py"):
        path = lab.folder / ".venv" / name
        path.parent.mkdir(parents=True)
        path.write_text('#!/bin/sh\necho "$@"\n')
        path.chmod(0o755)
    return scripts


def test_the_tests_use_all_cores_unless_told_otherwise(lab, echoing_scripts):
    words = lab.spawn(echoing_scripts / "test", "-n", 0).wait().split()
    assert words[words.index("--numprocesses") + 1] == "logical" and words[-2:] == ["-n", "0"]


@pytest.fixture(scope="module")
def wheels(tmp_path_factory):
    """A folder with versions 1 and 2 of a package."""
    folder = tmp_path_factory.mktemp("wheels")
    for version in (1, 2):
        with zipfile.ZipFile(folder / f"sample-{version}-py3-none-any.whl", "w") as wheel:
            info = f"sample-{version}.dist-info"
            about = f"Metadata-Version: 2.1\nName: sample\nVersion: {version}\n"
            wheel.writestr(f"{info}/METADATA", about)
            wheel.writestr(f"{info}/WHEEL", "Wheel-Version: 1.0\nRoot-Is-Purelib: true\n")
            wheel.writestr(f"{info}/RECORD", "")
    return folder


@pytest.mark.package
def test_uv_installs_the_pins_with_pips_settings_and_pip_is_the_fallback(lab, wheels):
    venv = lab.folder / "venv"
    subprocess.run([sys.executable, "-m", "venv", venv], check=True)
    (lab.folder / "constraints.txt").write_text("sample==1\n")
    (lab.folder / "index").mkdir()
    settings = {
        "PIP_CONFIG_FILE": os.devnull,
        "PIP_INDEX_URL": (lab.folder / "index").as_uri(),
        "PIP_FIND_LINKS": f"{wheels} {lab.folder / 'absent'}",  # pip passes over an absent one
        "UV_CACHE_DIR": str(lab.folder / "cache"),
    }
    broken = lab.folder / "broken/uv"
    broken.parent.mkdir()
    broken.write_text("#!/bin/sh\necho too old >&2; exit 2\n")
    broken.chmod(0o755)

    def installer(path):
        script = ROOT / "scripts/install.py"
        said = lab.spawn(venv / "bin/python", script, "sample", PATH=str(path), **settings).wait()
        (info,) = venv.glob("lib/*/site-packages/sample-1.dist-info")
        name = (info / "INSTALLER").read_text().strip()
        shutil.rmtree(info)
        return name, "pip takes over (too old)" in said

    assert installer(Path(sys.executable).parent) == ("uv", False)
    assert installer(broken.parent) == ("pip", True)
    assert installer(lab.folder / "index") == ("pip", False)  # no uv is to be had
