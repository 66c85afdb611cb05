"""Reads a scenario file into a table of settings, or says what is wrong with it."""

import re
import tomllib
from pathlib import Path
from typing import Any

from aoi_testbed.inputs.axes import declaration_of, read_axes
from aoi_testbed.inputs.known_keys import DeclaredKey, declarations, spelt_keys
from shared import limits
from shared.config import number_lists, parsing
from shared.errors import InputError, printable
from shared.system.files import text_encoding, user_path

_BACKSLASHES = 'in "double quotes" a backslash starts an escape; write a path with / instead'
_TEXT_OR_COMMENT = re.compile(
    r'"""(?:\\.?|[^\\])*?(?:"{3,5}|\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:\\.|[^"\\\n])*+"?'
    r"|'[^'\n]*'?"
    r"|#[^\n]*",
    re.DOTALL,
)
_MINUS_OUTSIDE_TEXT = re.compile(f"({_TEXT_OR_COMMENT.pattern})|{parsing.TYPESET_MINUS}", re.DOTALL)
_LONG_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{limits.MAX_KEY_PARTS}}}")
_TRACE_TITLES = re.compile(r"^[^#=\n]*\bpdr\b[^=\n]*$", re.IGNORECASE | re.MULTILINE)


def looks_like_trace(path: Path, start: str) -> bool:
    return ".k7" in path.suffixes or bool(_TRACE_TITLES.search(start))


def _wrong_kind_of_file(path: Path, raw: bytes) -> str | None:
    """If the file is a trace, a policy or results, a message that says how to use it."""
    start = raw[:2000].decode(text_encoding(raw[:4]), errors="replace")
    if raw.startswith(b"\x1f\x8b") or looks_like_trace(path, start):
        return f"{path} looks like a trace, not a scenario; write --k7 {path}"
    if path.suffix == ".py":
        return f"{path} is not a scenario; for a policy, write --policy {path}:CLASS"
    if raw.startswith(b"SQLite format"):
        return f"{path} holds results, not a scenario; see 'aoi-testbed report {path.parent}'"
    return None


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(limits.MAX_SCENARIO_BYTES + 1)
    except IsADirectoryError:
        raise InputError(f"{path} is a folder, not a scenario; for results, write --out") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _as_bare_word(found: re.Match[str]) -> str:
    """Drops a comment, and unquotes a text, since that may be a key."""
    return "" if found[0].startswith("#") else re.sub(r"\W", "", found[0])


def _check_decimal_commas(path: Path, text: str) -> None:
    """TOML reads [12,5, 31,25] as four numbers, which could pass as times or per-source values."""
    keys = "|".join(
        key.replace("_", "[-_]?")
        for key, each in declarations().items()
        if each.setting.per_source and each.number_type is float
    )
    lists = rf"(?i)(?:{keys}|[-_]ms)[ \t]*=[ \t]*\[([-+\d,\s]*)\]"
    for listed in re.findall(lists, _TEXT_OR_COMMENT.sub(_as_bare_word, text)):
        try:
            number_lists.entries(listed, parsing.real_number)
        except ValueError:
            raise InputError(
                f"{path}: the commas of [{printable(' '.join(listed.split()))}] could be decimal "
                "commas or separators; write decimals with a dot, and a space after every comma"
            ) from None


def _parse(path: Path, raw: bytes) -> dict[str, Any]:
    if len(raw) > limits.MAX_SCENARIO_BYTES:
        raise InputError(f"{path} is larger than the limit of {limits.MAX_SCENARIO_BYTES:,} bytes")
    # A legacy code page does no harm in a comment; in a value, the replacement mark is refused.
    text = raw.decode(text_encoding(raw[:4]), errors="replace")
    text = re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ").lstrip("\ufeff").rstrip("\x1a\0")
    text = re.sub(r"(?m)^```\w*$", "", text)  # copied from a page with its fences
    text = _MINUS_OUTSIDE_TEXT.sub(lambda found: found[1] or "-", text)
    if not text.strip():
        raise InputError(f"{path} is empty")
    # The parser's time and memory grow with the square of a key's parts.
    if _LONG_KEY.search(_TEXT_OR_COMMENT.sub("x", text)):
        raise InputError(f"{path} has a key over the limit of {limits.MAX_KEY_PARTS} dotted parts")
    _check_decimal_commas(path, text)
    try:
        # Floats stay text, so that 20.000 is not taken for twenty before anyone has looked.
        return tomllib.loads(text, parse_float=str)
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"line (\d+)", str(error))
        line = (text.split("\n")[int(found[1]) - 1] if found else text.rpartition("\n")[2]).strip()
        usual = 'text takes "straight quotes", a list [brackets], a decimal a dot'
        hint = _BACKSLASHES if "\\" in line else usual
        raise InputError(f"{path} is not valid TOML: {error}: {printable(line)} ({hint})") from None


def read_scenario_file(path: Path, for_sweep: bool) -> dict[str, Any]:
    raw = _read_bytes(path)
    try:
        try:
            table = _parse(path, raw)
        except InputError as error:
            raise InputError(_wrong_kind_of_file(path, raw) or str(error)) from None
        if "\ufffd" in str(table):
            raise ValueError("a value is not in UTF-8 or UTF-16; save the file as UTF-8")
        return _resolve_paths(spelt_keys(table, for_sweep), path.parent)
    except RecursionError:
        raise InputError(f"{path} is nested too deeply") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}") from None


def _resolve_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Paths in a scenario file are relative to the file's own folder."""

    def resolved(text: str) -> str:
        if re.search(r"[\b\t\n\f\r]", text):  # "data\trace.k7" is valid TOML, and holds a tab
            raise ValueError(f"{printable(text)}: {_BACKSLASHES}")
        return str(user_path(text, folder))

    def policy(name: object) -> str:
        file, _, class_name = str(name).strip().rpartition(":")
        return f"{resolved(file)}:{class_name}" if file.endswith(".py") else str(name)

    def mixes(given: object) -> list[list[str]]:
        return [list(map(policy, mix)) for mix in parsing.mixes(given)]

    def with_paths(declared: DeclaredKey | None, given: object) -> object:
        if declared and declared.setting.is_path:
            return resolved(str(given))
        if declared and declared.key == "medium" and isinstance(given, str):
            return policy(given)
        if declared and declared.table and isinstance(given, list):
            return [with_paths(declared, each) for each in given]
        if declared and isinstance(given, dict):
            inner = {parsing.folded(key): each for key, each in declared.table.items()}
            return {key: with_paths(inner.get(parsing.folded(key)), given[key]) for key in given}
        return given

    table = {key: with_paths(declarations().get(key), value) for key, value in table.items()}
    if "policy" in table:
        table["policy"] = list(map(policy, parsing.items(table["policy"], separators=",")))
    if "policies" in table:
        table["policies"] = mixes(table["policies"])
    if "vary" in table:
        axes = table["vary"] = read_axes(table["vary"])
        for key, values in axes.items():
            axes[key] = [with_paths(declaration_of(key), each) for each in values]
        if "policy" in axes:
            axes["policy"] = mixes(axes["policy"])
    return table
