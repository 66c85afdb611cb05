"""The `aoi-testbed` command. Each command imports its machinery when it runs, so help is quick."""

import contextlib
import gc
import sys
from typing import Annotated

import typer

from aoi_testbed.cli import devices, experiments, policies, results, roles
from aoi_testbed.cli.command import CheckedCommand, ScenarioCommand, SweepCommand
from aoi_testbed.cli.help_layout import SectionedGroup
from aoi_testbed.console.exits import exit_with
from aoi_testbed.launch.fork_server import start_fork_server_early
from shared.errors import InputError

app = typer.Typer(
    name="aoi-testbed",
    cls=SectionedGroup,
    rich_markup_mode=None,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)

_WITHOUT_PROCESSES = {"--in-process", "--virtual-time", "--help", "-h"}
_OBJECTS_PER_COLLECTION = 100_000
_COMMAND_CLASSES: dict[object, type[CheckedCommand]] = {
    experiments.run: ScenarioCommand,
    roles.channel_broker: ScenarioCommand,
    experiments.sweep: SweepCommand,
}

for _panel, _commands in {
    "Experiments": (experiments.run, experiments.sweep, experiments.paper, policies.policies),
    "Results": (results.export, results.report),
    "Devices and faults": (devices.check_agent, devices.bridge, devices.faults),
    "One part of a run, on any computer": (roles.source, roles.channel_broker, roles.monitor),
}.items():
    for _command in _commands:
        _class = _COMMAND_CLASSES.get(_command, CheckedCommand)
        app.command(cls=_class, rich_help_panel=_panel)(_command)


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """A testbed for decentralised Age-of-Information scheduling over MQTT.

    Several sources send updates over a few unreliable channels. In each time slot, each source
    picks a channel by a rule called its policy. A source's age is the number of slots since it last
    delivered an update, and a good policy keeps it low. docs/glossary.md explains the other terms.

    The exit status is 0 if the work is complete, 1 if it failed or is incomplete, 2 for bad input,
    and 130 after Ctrl-C.

    Examples:

        aoi-testbed run
        aoi-testbed sweep --policies dlf,seats
        aoi-testbed run --help
    """
    if version:
        from importlib import metadata

        typer.echo(f"aoi-testbed {metadata.version('aoi-testbed')}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())


def main() -> None:
    exit_with(_invoke)


def _invoke() -> int:
    # This is a guess: parsing the flags needs imports that take as long as the fork server's.
    words = sys.argv[1:]
    will_fork = words[:1] == ["run"] and not _WITHOUT_PROCESSES.intersection(words)
    if will_fork:  # collecting garbage often would take much of a short run's time
        gc.set_threshold(_OBJECTS_PER_COLLECTION)
    try:
        with start_fork_server_early() if will_fork else contextlib.nullcontext():
            status = app(standalone_mode=False)
    except typer.TyperException as error:
        raise InputError(f"{error.format_message()} (see --help)") from None
    if will_fork:
        gc.freeze()
    return int(status or 0)
