"""Makes a command's flags from the declarations. Values stay text; the schema reads them."""

import inspect
from collections.abc import Mapping
from typing import Annotated, Any

import typer

from aoi_testbed.inputs.known_keys import DeclaredKey, declarations
from shared.config import parsing


def _flagged(for_sweep: bool) -> list[DeclaredKey]:
    return [
        each
        for each in declarations(for_sweep).values()
        if each.flag and (each.setting.in_sweep not in ("ignored", "refused") or not for_sweep)
    ]


def _shown(default: object) -> str:
    if isinstance(default, tuple):
        return ",".join(map(_shown, default))
    return "" if default is None else str(default).lower().removesuffix(".0")


def _parameter(declared: DeclaredKey) -> inspect.Parameter:
    setting, flag = declared.setting, str(declared.flag)
    is_switch = declared.field.annotation is bool
    option = typer.Option(
        f"{flag}/--no-{flag[2:]}" if is_switch else flag,
        help=setting.about,
        metavar=setting.metavar or None,
        show_default=setting.unset or _shown(declared.field.default) or False,
        rich_help_panel=setting.panel,
    )
    kind: Any = bool if is_switch else list[str] if setting.repeats else str
    return inspect.Parameter(
        declared.key,
        inspect.Parameter.KEYWORD_ONLY,
        default=None,
        annotation=Annotated[kind | None, option],
    )


def setting_options(for_sweep: bool) -> list[Any]:
    def holder() -> None:
        """Typer makes options from a function's signature only."""

    vars(holder)["__signature__"] = inspect.Signature(list(map(_parameter, _flagged(for_sweep))))
    app = typer.Typer(add_completion=False)
    app.command()(holder)
    return list(typer.main.get_command(app).params)


def given_settings(parsed: Mapping[str, Any], for_sweep: bool) -> dict[str, Any]:
    """The settings among a command's parsed flags. Those not given are None."""
    settings = {}
    for each in _flagged(for_sweep):
        value = parsed[each.key]
        if read := each.setting.repeats:
            with parsing.as_input_error(each.key):
                value = [read(text) for text in value or ()] or None
        settings[each.key] = value
    return settings
