"""docs/commands.md, from the command line's declarations."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from typing import Any

import typer

from aoi_testbed.cli import app
from aoi_testbed.cli.command import ScenarioCommand
from manual.markdown import code, page, prose, table


def _help(command: Any) -> Iterator[str]:
    for paragraph in inspect.cleandoc(command.help).split("\n\n"):
        is_example = paragraph.startswith(" ")
        yield f"```sh\n{textwrap.dedent(paragraph)}\n```" if is_example else prose(paragraph)


def _default(parameter: Any) -> str:
    if isinstance(parameter.show_default, str):
        return prose(parameter.show_default)
    if parameter.secondary_opts:
        return "on" if parameter.default else "off"
    is_shown = parameter.default is not None and parameter.default is not False
    return code(re.sub(r"^(\d+)\.0$", r"\1", str(parameter.default))) if is_shown else ""


def _is_flag(parameter: Any) -> bool:
    return bool(parameter.param_type_name == "option")


def _spelling(parameter: Any) -> str:
    value = parameter.metavar or parameter.name.upper()
    if not _is_flag(parameter):
        return code(value)
    if parameter.is_flag:
        return ", ".join(map(code, [*parameter.opts, *parameter.secondary_opts]))
    return code(f"{parameter.opts[0]} {value}")


def _meaning(parameter: Any) -> str:
    notes = [prose(parameter.help or "")]
    if parameter.required:
        notes.append("Required.")
    if default := _default(parameter):
        notes.append(f"Default: {default}.")
    if parameter.envvar:
        notes.append(f"Variable: {code(parameter.envvar)}.")
    return " ".join(notes)


def _parameters(command: Any) -> str:
    """The flags of scenario keys are not among these, as they are added on first use."""
    rows = ((_spelling(each), _meaning(each)) for each in command.params if not each.hidden)
    return table(("argument or flag", "meaning"), rows)


def commands_page() -> str:
    root: Any = typer.main.get_command(app)
    parts = ["# Commands", "This page lists the commands of `aoi-testbed`, as `--help` does."]
    parts += [*_help(root), _parameters(root)]
    for name, command in root.commands.items():
        parts += [f"## {name}", *_help(command)]
        if isinstance(command, ScenarioCommand):
            also = " and the [keys of a sweep](keys.md#keys-of-a-sweep)" * command.for_sweep
            parts.append(
                f"It takes the flags below, and those of the [scenario keys](keys.md){also}."
            )
        parts.append(_parameters(command))
    return page("aoi_testbed/cli", parts)
