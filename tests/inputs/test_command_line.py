import re
import socket
import subprocess
import sys

import pytest

from aoi_testbed.cli import app
from shared.system.ports import LOOPBACK, claim_port
from support.basics import ROOT
from support.mqtt import Mosquitto


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run --source-mu .9,.5;.4", "row 2 has 1 values"),
        ("run --mu 0.5,1.2,0.1", "1.2 is outside [0, 1]"),
        ("run --policy dlh-a", "did you mean dlh-aa?"),
        ("run --policy gone.py:Mine", "no file gone.py"),
        ("run --slotz 5", "No such option"),
        ("run missing.toml", "cannot read missing.toml"),
        ("run --broker http://user:secret@host", "mqtt://HOST:PORT"),
        ("run --in-process --external 1", "outside devices"),
        ("sweep --runs 0", "runs: 0"),
        ("sweep --channels 9 --delta 0.2", "below 0"),
        ("sweep --weights 1,0,1", "0 is not above 0"),
        ("export nowhere --to x.csv", "holds no run"),
        ("report nowhere", "holds no run"),
        ("source --name a/b", "without / + #"),
    ],
)
def test_bad_input_gets_one_line_and_status_2_before_anything_starts(lab, arguments, cause):
    output = lab.start(*arguments.split()).wait(2)
    assert cause in output and output.count("\n") == 1 and "secret" not in output
    assert [path.suffix for path in lab.folder.iterdir()] == [".log"]


def test_a_folder_that_holds_a_run_is_left_alone(lab):
    lab.start_run("--in-process", "--slots", 5).wait()
    before = {path: path.read_bytes() for path in lab.out.iterdir()}
    for command in ("run", "sweep", "monitor"):
        assert "already holds a run" in lab.start(command, "--out", lab.out).wait(2)
    assert {path: path.read_bytes() for path in lab.out.iterdir()} == before


def test_an_unreachable_server_and_a_port_in_use_are_told_apart(lab):
    output = lab.start_run("--broker", f"mqtt://{LOOPBACK}:{claim_port(LOOPBACK)}").wait(1)
    assert "cannot reach the MQTT server" in output and output.count("\n") == 1
    with socket.create_server((LOOPBACK, 0)) as taken:
        port = taken.getsockname()[1]
        output = lab.start_run("--external", 1, "--port", port).wait(1)
    assert output == f"error: port {port} on {LOOPBACK} is in use\n"


@pytest.mark.parametrize("command", ["run", "source"])
def test_a_wrong_password_is_named_and_not_repeated(lab, command):
    server = Mosquitto(lab, "allow_anonymous false")
    output = lab.start(command, "--broker", server.url.replace("//", "//me:hunter2@")).wait(1)
    assert "wrong password" in output and "hunter2" not in output and output.count("\n") == 1


def test_version(lab):
    assert re.fullmatch(r"aoi-testbed \d+\.\d+\.\d+\n", lab.start("--version").wait())


def test_every_command_has_help_and_is_known_to_the_run_script():
    from typer.testing import CliRunner

    for command in app.registered_commands:
        name = command.callback.__name__.replace("_", "-")
        assert command.callback.__doc__[:25] in CliRunner().invoke(app, [name, "--help"]).output
        assert re.search(rf" {name}[ )]", (ROOT / "scripts/run").read_text())


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("aoi_testbed.cli", "numpy pydantic paho"),
        (
            "aoi_testbed.launch.child_entry, source_agent.agent",
            "numba matplotlib aiohttp pandas scipy monitor",
        ),
    ],
)
def test_help_and_sources_load_nothing_heavy(modules, heavy):
    code = f"import sys, {modules}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not set(loaded) & set(heavy.split())
