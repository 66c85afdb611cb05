"""Lays out --help as plain text, with the flags and the commands under headings.

Typer's own boxes leave a description under 20 columns of an 80-column terminal.
"""

import inspect
import re
from collections import defaultdict
from typing import Any

from typer.core import TyperCommand, TyperGroup

_FLAG_COLUMNS = 24  # a longer flag has its description on the next line


def _write_description(text: str | None, formatter: Any) -> None:
    """An indented paragraph holds examples, so its lines are kept as they are."""
    for paragraph in inspect.cleandoc(text or "").split("\n\n"):
        if paragraph.startswith(" "):
            formatter.write(f"{paragraph}\n")
        else:
            formatter.write_paragraph()
            formatter.write_text(paragraph)


def _write_sections(sections: dict[str, list[tuple[str, str]]], formatter: Any) -> None:
    for title, rows in sections.items():
        if rows:
            with formatter.section(title):
                formatter.write_dl(rows, col_max=_FLAG_COLUMNS)


class SectionedCommand(TyperCommand):
    def collect_usage_pieces(self, ctx: Any) -> list[str]:
        arguments = [each for each in self.params if each.param_type_name == "argument"]
        names = (f"{each.metavar}" if each.required else f"[{each.metavar}]" for each in arguments)
        return ["[OPTIONS]", *names]

    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_description(self.help, formatter)

    def format_options(self, ctx: Any, formatter: Any) -> None:
        params: list[Any] = self.get_params(ctx)
        first = "Common options" if any(each.rich_help_panel for each in params) else "Options"
        sections = defaultdict[str, list[tuple[str, str]]](list, {"Arguments": [], first: []})
        for param in params:
            title, (flags, text) = param.rich_help_panel or first, param.get_help_record(ctx)
            if param.param_type_name == "argument":
                title, flags = "Arguments", param.metavar  # without its Python type
            # Typer puts brackets round a default that is given as text.
            sections[title].append((flags, re.sub(r"default: \((.*)\)", r"default: \1", text)))
        _write_sections(sections, formatter)


class SectionedGroup(TyperGroup):
    def format_help_text(self, ctx: Any, formatter: Any) -> None:
        _write_description(self.help, formatter)

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        sections = defaultdict[str, list[tuple[str, str]]](list)
        commands: dict[str, Any] = dict(self.commands)
        for name, command in commands.items():
            sections[command.rich_help_panel].append((name, command.help.partition("\n")[0]))
        _write_sections(sections, formatter)
