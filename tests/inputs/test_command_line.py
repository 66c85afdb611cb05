import re
import shlex
import socket
import subprocess
import sys

import pytest
import typer

from aoi_testbed.cli import app
from inputs.commands import command, refusal
from shared.system.ports import LOOPBACK, claim_port
from support.basics import ROOT
from support.mqtt import Mosquitto


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("run --mu 0.5,1.2,0.1", "mu: 1.2 "),
        ("run --policy dlh-a", "dlh-aa?"),
        ("run --policy gone.py:Mine", "no file gone.py"),
        ("run missing.toml", "cannot read missing.toml"),
        ("run --broker http://user:secret@host", "mqtt://HOST:PORT"),
        ("run --in-process --external 1", "outside devices"),
        ("sweep --runs 0", "runs: 0"),
        ("sweep --channels 9 --delta 0.2", "below 0"),
        ("export nowhere --to x.csv", "no run"),
        ("report nowhere", "no run"),
        ("source --name a/b", "/ + #"),
    ],
)
def test_bad_input_gets_one_line_before_anything_is_stored(tmp_path, monkeypatch, arguments, cause):
    monkeypatch.chdir(tmp_path)
    message = refusal(arguments)
    assert cause in message and "secret" not in message and not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("flag", "cause"), [("--slots", "slots: 0"), ("--slotz", "No such option")]
)
def test_a_process_with_bad_input_prints_one_line_and_exits_with_2(lab, flag, cause):
    output = lab.start("run", flag, 0).wait(2)
    assert cause in output and output.count("\n") == 1
    assert [path.suffix for path in lab.folder.iterdir()] == [".log"]


def test_a_folder_that_holds_a_run_is_left_alone(tmp_path):
    command(f"run --in-process --no-report --slots 5 --out {tmp_path}")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for name in ("run", "sweep", "monitor"):
        assert "holds a run" in refusal(f"{name} --out {tmp_path}")
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_an_unreachable_server_and_a_port_in_use_are_told_apart(lab):
    output = lab.start_run("--broker", f"mqtt://{LOOPBACK}:{claim_port(LOOPBACK)}").wait(1)
    assert "cannot reach" in output and output.count("\n") == 1
    with socket.create_server((LOOPBACK, 0)) as taken:
        port = taken.getsockname()[1]
        output = lab.start_run("--external", 1, "--port", port).wait(1)
    assert f"port {port}" in output and "in use" in output and output.count("\n") == 1


@pytest.mark.parametrize("name", ["run", "source"])
def test_a_wrong_password_is_named_and_not_repeated(lab, name):
    server = Mosquitto(lab, "allow_anonymous false")
    output = lab.start(name, "--broker", server.url.replace("//", "//me:hunter2@")).wait(1)
    assert "wrong password" in output and "hunter2" not in output and output.count("\n") == 1


def test_version(capsys):
    command("--version")
    assert re.fullmatch(r"aoi-testbed \d+\.\d+\.\d+\n", capsys.readouterr().out)


def test_every_command_has_help_and_is_known_to_the_run_script():
    from typer.testing import CliRunner

    for each in app.registered_commands:
        name = each.callback.__name__.replace("_", "-")
        assert each.callback.__doc__[:25] in CliRunner().invoke(app, [name, "--help"]).output
        assert re.search(rf" {name}[ )]", (ROOT / "scripts/run").read_text())


@pytest.mark.parametrize("name", typer.main.get_command(app).commands)
def test_help_has_examples_that_parse_and_no_unexplained_symbol(name, capsys):
    command(f"{name} --help")
    text = capsys.readouterr().out
    assert not re.search(r"<[a-zA-Z]|\b[MNT]\b|oracle|trace|lock-step", text)
    root = typer.main.get_command(app)
    parent = root.make_context("aoi-testbed", [name])
    examples = re.findall(rf"(?m)^ +aoi-testbed {name}\b(.*)", text)
    assert examples
    for example in examples:
        root.commands[name].make_context(name, shlex.split(example), parent)


def test_the_help_of_run_starts_with_the_common_flags(capsys):
    command("run --help")
    flags = re.findall(r"(?m)^  (--[\w-]+)", capsys.readouterr().out)
    assert flags[:6] == ["--sources", "--mu", "--policy", "--slots", "--seed", "--out"]


@pytest.mark.slow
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
