"""Command classes that catch mistakes which the parser would ignore or explain badly."""

import itertools
import os
import re
import shlex
from typing import Any

from aoi_testbed.cli.help_layout import SectionedCommand
from shared.config import parsing
from shared.errors import InputError, printable

_JOINED_BY = {"LIST": ",", "NAMES": ",", "KEY=V1,V2": ",", "SRC:DST": ":"}  # by a flag's metavar


def _is_stray(word: str) -> bool:
    """Neither a flag nor, by the look of it, the scenario file."""
    is_path = word.lower().endswith(".toml") or ("/" in word and ":" not in word)
    is_flag = word.startswith("-") and not re.match(r"-\.?\d", word)
    return not (is_flag or is_path or os.path.lexists(word))


class CheckedCommand(SectionedCommand):
    def complete(self) -> None:
        """Add the flags whose imports would slow down the start of every other command."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        self.complete()
        if not set(ctx.help_option_names) & set(args):
            self._check(ctx, list(args))
        return super().parse_args(ctx, args)

    def _check(self, context: Any, words: list[str]) -> None:
        options = _options(self)
        takes_folders = any(each.name in ("folder", "folders") for each in self.params)
        given: dict[str, str] = {}
        while words and (word := words.pop(0)) != "--":
            if not word.startswith("-") or word == "-":
                continue
            flag, equals, value = word.partition("=")
            if (option := options.get(flag)) is None:
                if remedy := self._remedy(flag, context.find_root().command.commands):
                    raise InputError(f"{self.name} has no flag {printable(flag)}; {remedy}")
                return
            if not (option.is_flag or equals):
                if not words:
                    return
                value = words.pop(0)
            # A switch has no value, so --report still undoes a wrapper's --no-report.
            earlier = given.setdefault(option.name, value)
            if earlier != value and not option.multiple:
                raise InputError(_repeated(option, flag, earlier, value))
            if not takes_folders and (stray := list(itertools.takewhile(_is_stray, words))):
                raise InputError(_split_value(option, flag, [value, *stray]))

    def _remedy(self, flag: str, commands: dict[str, Any]) -> str | None:
        from aoi_testbed.inputs.known_keys import declarations
        from aoi_testbed.inputs.sweep_keys import SPACED_KEYS

        own, word = _options(self), flag.lstrip("-").lower().replace("_", "-")
        key = word.replace("-", "_")
        if word in (*SPACED_KEYS, "n") and "--mu" in own and "--delta" not in own:
            return "give each channel's success probability, as in --mu 0.8,0.75,0.7,0.65,0.6"
        for meant in (word, *parsing.SYNONYMS.get(key, ())):
            if f"--{meant}" in own:
                return f"did you mean --{meant}?"
        if others := [name for name, each in commands.items() if f"--{word}" in _options(each)]:
            return f"it is for {', '.join(others)}"
        if key in declarations() and "--mu" in own:
            return f"set {key} in a scenario file"
        return None


class ScenarioCommand(CheckedCommand):
    """Has a flag for each declared setting. Its function finds their values in `context.obj`."""

    for_sweep = False
    _is_complete = False

    def complete(self) -> None:
        from aoi_testbed.cli.setting_flags import setting_options

        if not self._is_complete:
            self.params = [*setting_options(self.for_sweep), *self.params]
            self._is_complete = True

    def invoke(self, ctx: Any) -> Any:
        from aoi_testbed.cli.setting_flags import given_settings

        ctx.obj = given_settings(ctx.params, self.for_sweep)
        ctx.params = {key: value for key, value in ctx.params.items() if key not in ctx.obj}
        return super().invoke(ctx)


class SweepCommand(ScenarioCommand):
    for_sweep = True


def _options(command: CheckedCommand) -> dict[str, Any]:
    command.complete()
    return {
        flag: option
        for option in command.params
        for flag in (*option.opts, *option.secondary_opts)
        if flag.startswith("-")
    }


def _as_typed(flag: str, mark: str, values: list[str]) -> str:
    return f"{flag} {printable(shlex.quote(mark.join(each.strip(mark) for each in values)), 200)}"


# Only a list's values are ever shown: another flag's may be a password.
def _repeated(option: Any, flag: str, first: str, value: str) -> str:
    problem = f"{flag} is given twice; give it once"
    if option.name == "policy" and option.metavar == "NAMES":
        return (
            f"{problem}: {_as_typed(flag, ',', [first, value])} names one per source, "
            "and 'sweep --policies' compares them"
        )
    is_list = _JOINED_BY.get(option.metavar) == ","
    return problem + (", with commas between its values" if is_list else "")


def _split_value(option: Any, flag: str, words: list[str]) -> str:
    if option.is_flag:
        return f"{flag} takes no value, and there is no scenario file {printable(words[1])}"
    if mark := _JOINED_BY.get(option.metavar):
        words = [word for word in words if word.strip(mark)]
        return f"{flag} takes one word; write {_as_typed(flag, mark, words)}"
    return f"{flag} takes one word, and the next is no scenario file; put the value in quotes"
