"""What pyproject.toml allows: other platforms, the lowest versions, and packages left out."""

import subprocess
import sys
import tomllib

import pytest
from packaging import tags
from packaging.markers import Marker
from packaging.requirements import Requirement
from packaging.utils import parse_wheel_filename

from monitor import load_sweep
from support.basics import ROOT, lacking
from support.processes import clean_trace

pytestmark = [pytest.mark.package, pytest.mark.timeout(900)]

UV = [sys.executable, "-m", "uv", "--quiet", "--system-certs"]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
REQUIRED = [Requirement(line) for line in PROJECT["dependencies"]]


def debian_12(machine):
    older = [f"manylinux_2_{glibc}_{machine}" for glibc in range(17, 37)]
    return [f"manylinux2014_{machine}", *older]


PLATFORMS = {
    ("linux", "armv7l"): debian_12("armv7l"),
    ("linux", "aarch64"): debian_12("aarch64"),
    ("darwin", "x86_64"): list(tags.mac_platforms((14, 0), "x86_64")),
    ("darwin", "arm64"): list(tags.mac_platforms((14, 0), "arm64")),
}


def markers(system, machine, minor=11):
    return {
        "sys_platform": system,
        "platform_system": system.title(),
        "platform_machine": machine,
        "python_version": f"3.{minor}",
        "python_full_version": f"3.{minor}.0",
    }


def required_on(system, machine):
    here = markers(system, machine)
    return {each.name for each in REQUIRED if not each.marker or each.marker.evaluate(here)}


@pytest.fixture(scope="module")
def resolved():
    """The pinned install for all platforms, with each package's marker and wheels."""
    command = [*UV, "pip", "compile", "--universal", "--python-version", "3.11"]
    command += ["--format", "pylock.toml", "--constraint", "constraints.txt", "pyproject.toml"]
    return tomllib.loads(subprocess.check_output(command, cwd=ROOT, text=True))["packages"]


@pytest.mark.xdist_group("resolved")
@pytest.mark.parametrize(("system", "machine"), PLATFORMS)
@pytest.mark.parametrize("minor", [11, 12, 13, 14])
def test_the_install_resolves_to_wheels(resolved, system, machine, minor):
    python, abi, platforms = (3, minor), f"cp3{minor}", PLATFORMS[system, machine]
    usable = {
        *tags.cpython_tags(python, [abi], platforms),
        *tags.compatible_tags(python, abi, platforms),
    }
    has_wheel = {
        package["name"]: any(
            usable & parse_wheel_filename(wheel.get("name") or wheel["url"].split("/")[-1])[3]
            for wheel in package.get("wheels", [])
        )
        for package in resolved
        if "marker" not in package
        or Marker(package["marker"]).evaluate(markers(system, machine, minor))
    }
    if machine == "armv7l":
        del has_wheel["numpy"]  # its makers publish none; Raspberry Pi OS has its own
    assert "pydantic-core" in has_wheel
    assert [name for name, found in has_wheel.items() if not found] == []


@pytest.mark.xdist_group("resolved")
def test_no_interactive_shell_is_installed(resolved):
    assert not {"ipython", "jedi"} & {package["name"] for package in resolved}


def test_ordinary_platforms_get_every_package():
    everything = {each.name for each in REQUIRED} - {"argon2-cffi-bindings"}
    for platform in [("linux", "x86_64"), *PLATFORMS.keys() - {("linux", "armv7l")}]:
        assert required_on(*platform) >= everything


def oldest_python():
    find = [sys.executable, "-m", "uv", "python", "find", "--no-project", "3.11"]
    found = subprocess.run(find, capture_output=True, text=True)
    return found.stdout.strip() or lacking("Python 3.11")


def install(home, *arguments):
    subprocess.run([*UV, "venv", "--python", oldest_python(), home], check=True)
    subprocess.run([*UV, "pip", "install", "--python", home, *arguments], check=True)
    subprocess.run([*UV, "pip", "install", "--python", home, "--no-deps", ROOT], check=True)
    return home / "bin/aoi-testbed"


def test_the_lowest_versions_run_sweep_and_refuse(lab):
    lowest = []
    for each in REQUIRED:
        (bound,) = [clause.version for clause in each.specifier if clause.operator == ">="]
        if not each.marker or each.marker.evaluate({"python_version": "3.11"}):
            lowest.append(f"{each.name}=={bound}")
    command = install(lab.folder / "venv", "--only-binary", ":all:", *lowest)

    for mistake in (["run", "--slots", "many"], ["run", "--no-such-flag"], ["run", "--mu", "2"]):
        assert lab.spawn(command, *mistake).wait(2).startswith("error: ")
    lab.spawn(command, "run", "--slots", 50, "--out", lab.out).wait()
    assert lab.summary["trace_sha256"] == clean_trace(slots=50)
    assert (lab.out / "report.html").exists()
    lab.spawn(command, "export", lab.out, "--to", "rows.parquet").wait()
    sweep = ["sweep", "--policies", "dlf,random", "--runs", 3, "--slots", 50, "--jobs", 1]
    lab.spawn(command, *sweep, "--out", "sweep").wait()
    assert len(load_sweep(lab.folder / "sweep").summary["cells"]) == 2
    assert (lab.folder / "sweep/report.html").exists()


def test_a_small_boards_install_runs_and_names_what_it_lacks(lab):
    pinned = ["--constraint", ROOT / "constraints.txt"]
    command = install(lab.folder / "venv", *pinned, *required_on("linux", "armv7l"))

    output = lab.spawn(command, "run", "--in-process", "--slots", 50, "--out", lab.out).wait()
    assert "needs matplotlib" in output
    assert lab.summary["trace_sha256"] == clean_trace(slots=50)
    for arguments, package in [
        (["report", lab.out], "matplotlib"),
        (["export", lab.out, "--to", "rows.csv"], "pandas"),
        (["paper"], "matplotlib"),
    ]:
        (line,) = lab.spawn(command, *arguments).wait(1).splitlines()
        assert f"-m pip install {package}" in line

    no_server = {"PATH": str(command.parent), "AOI_MQTT_SERVER": "embedded"}
    refusal = lab.spawn(command, "run", "--out", "other", **no_server).wait(1)
    assert "-m pip install amqtt" in refusal and "Mosquitto" in refusal
