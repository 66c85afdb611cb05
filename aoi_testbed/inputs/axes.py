"""Reads a sweep's `vary`: further axes, each a key with its values."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from aoi_testbed.inputs.known_keys import DeclaredKey, declarations
from aoi_testbed.inputs.sweep_keys import SPACED_KEYS, policy_mixes
from shared.config import number_lists, parsing, policy_spec
from shared.config.schema_check import explain, known_keys
from shared.errors import InputError, printable

Axes = dict[str, list[Any]]

_NEVER_VARIED = ("runs", "vary", "crowded", "virtual_time")
_READERS_BY_UNIT = {"ms": parsing.milliseconds, "s": parsing.seconds, "db": parsing.decibels}
_BEFORE_AN_AXIS = re.compile(r"[,;\s](?=[^\W\d][\w.-]{0,99}\s*=(?![^()]{0,4000}\)))")


def _entries(given: object) -> Iterator[tuple[str, object]]:
    if isinstance(given, Mapping):
        for key, values in given.items():
            if isinstance(values, Mapping):  # TOML makes a table of a dotted key
                yield from ((f"{key}.{inner}", each) for inner, each in values.items())
            else:
                yield str(key), values
        return
    for entry in given if isinstance(given, list | tuple) else [given]:
        if isinstance(entry, Mapping):
            yield from _entries(entry)
            continue
        for text in _BEFORE_AN_AXIS.split(str(entry).strip()):
            key, equals, values = text.partition("=")
            if not equals:
                raise ValueError(f"write '{printable(text)}' as KEY=V1,V2")
            yield key, values


def _suggest_axis(key: str) -> str:
    declared, name = declarations(for_sweep=True), key.rpartition(".")[2]
    for each in declared.values():
        for inner in each.table:
            if parsing.folded(inner) == parsing.folded(name):
                return f"did you mean {each.key}.{inner}?"
    other = parsing.suggestion(key.partition(".")[0], declared)
    return f"for a policy's parameter, write policy.{printable(name)}; otherwise {other}"


def _axis_name(key: str) -> str:
    """The key as it is declared. Refuses one that cannot be varied."""
    declared = declarations(for_sweep=True)
    head, dot, inner = key.strip().partition(".")
    try:
        head = parsing.keyword(head, declared, "key")
    except ValueError:
        raise ValueError(f"unknown key '{printable(key)}'; {_suggest_axis(key.strip())}") from None
    if head in ("policy", "policies"):
        return "policy" + dot + inner.replace("-", "_")
    if head in _NEVER_VARIED:
        raise ValueError(f"{head} cannot be varied; in a file, put it above [vary]")
    if declared[head].setting.in_sweep == "ignored":
        raise ValueError(f"{head} has no effect in a sweep")
    if not dot:
        return head
    if not (table := declared[head].table):
        raise ValueError(f"{head} has no keys of its own; write {head}=V1,V2")
    return f"{head}.{parsing.keyword(inner, table, f'key of {head}')}"


def declaration_of(axis: str) -> DeclaredKey:
    """An axis takes a run's values, so for `mu` and `sources` the scenario's declaration counts."""
    head, _, inner = axis.partition(".")
    declared = declarations(for_sweep=head not in ("mu", "sources", "policy"))[head]
    return declared.table.get(inner, declared)


def _bracketed(text: str, value_depth: int) -> list[object]:
    """Splits a text wherever no bracket is open. One more pair may enclose the whole text."""
    depths = list(itertools.accumulate((char == "[") - (char == "]") for char in text))
    if depths[-1] or min(depths) < 0:
        raise ValueError(f"the brackets of '{printable(text)}' do not match")
    if max(depths) > value_depth and 0 not in depths[:-1]:
        text, depths = text[1:-1], [depth - 1 for depth in depths[1:-1]]
    marked = (
        "\0" if not depth and char in ",; \t\n" else "]\0" if not depth and char == "]" else char
        for char, depth in zip(text, depths, strict=True)
    )
    return [value for value in "".join(marked).split("\0") if value]


def _nesting(annotation: object) -> int:
    """1 for a list, 2 for a list of lists, and 0 for anything else."""
    return (get_origin(annotation) is tuple) + max(map(_nesting, get_args(annotation)), default=0)


def _reader(declared: DeclaredKey) -> number_lists.Reader | None:
    """The function that reads one of the key's numbers, if it holds numbers."""
    if declared.number_type is float:
        unit = declared.key.rpartition("_")[2]
        return _READERS_BY_UNIT.get(unit, parsing.quantity)
    return parsing.whole_number if declared.number_type is int else None


def _takes_one_for_all(declared: DeclaredKey) -> bool:
    return bool(declared.setting.per_source and declared.setting.per_source.one_for_all)


def _lacks_brackets(declared: DeclaredKey, text: str, values: list[object]) -> bool:
    """Without brackets, one value could be taken for several, or several for one."""
    given = [each for each in values if str(each).lower() != "none"]
    if declared.setting.per_source and not _takes_one_for_all(declared):
        if text and _nesting(declared.field.annotation) == 2:
            return any(str(each).count("[") < 2 for each in given)
        return any(map(number_lists.is_single, given))
    if not declared.setting.vary_example or not text or "[" in text or ";" in text:
        return False
    if declared.key == "link":
        return any(re.search(r":\S+\s+\S+:", str(each)) for each in given)
    return len(given) > 1 and not all(map(number_lists.is_single, given))


def _lists(declared: DeclaredKey, given: object) -> list[object]:
    """The values of an axis whose key holds a list."""
    text, read = given.strip() if isinstance(given, str) else "", _reader(declared)
    text = number_lists.normalised(text) if read else text
    if "[" in text:
        values = _bracketed(text, _nesting(declared.field.annotation) or 1)
    elif read and _takes_one_for_all(declared):
        return _numbers(given, read)
    else:
        values = parsing.items(text or given, separators=",")
    if _lacks_brackets(declared, text, values):
        example = declared.setting.vary_example or "[1,1,1],[4,2,1]"
        raise ValueError(f"write each value in brackets, as in {declared.key}={example}")
    if read and text and "[" not in text and ";" not in text:
        number_lists.entries(text, read)  # refuses a text that has two readings
    return values


def _numbers(given: object, read: number_lists.Reader) -> list[object]:
    text = str(given).strip()
    if re.fullmatch(r"[1-9]\d{0,2}( [1-9]\d\d)+", text):
        raise ValueError(f"{printable(text)} could be one number or several; leave out the spaces")
    return number_lists.entries(given, read, ranges=True)


def _holds_list(declared: DeclaredKey) -> bool:
    return declared.is_list or declared.key == "link"  # the links are stored as one text


def _values(key: str, given: object) -> list[object]:
    if key.startswith("policy."):
        return _numbers(given, parsing.quantity)
    declared = declaration_of(key)
    if _holds_list(declared) and not declared.table and key not in ("policy", *SPACED_KEYS):
        return _lists(declared, given)
    read = _reader(declared)
    return _numbers(given, read) if read else parsing.items(given, separators=",")


def check_single_values(settings: Mapping[str, Any]) -> None:
    """In a sweep, slot_ms=10,20 is more likely two values than 10.2, and they belong in `vary`."""
    for key, declared in declarations(for_sweep=True).items():
        if not declared.table:
            _check_single(declared, settings.get(key) if key != "vary" else None)
            continue
        tables = (each for each in _tables(settings.get(key)) if isinstance(each, dict))
        for table, (name, inner) in itertools.product(tables, declared.table.items()):
            given = {parsing.folded(written): value for written, value in table.items()}
            _check_single(inner, given.get(parsing.folded(name)))


def _check_single(declared: DeclaredKey, value: object) -> None:
    if value is None or _holds_list(declared):
        return
    if read := _reader(declared):
        is_several = number_lists.is_several(value, read)
    elif declared.key == "medium":  # commas also separate its parameters
        with parsing.as_input_error("medium"):
            is_several = len(parsing.items(value, separators=",")) > 1
    else:
        is_several = isinstance(value, list) or ("," in str(value) and not declared.setting.is_path)
    if is_several:
        key = declared.key
        text = printable(",".join(map(str, value)) if isinstance(value, list | tuple) else value)
        several = "" if key in _NEVER_VARIED else f"; for several, write --vary {key}={text}"
        one = "; in one number, put no space or comma" if read else ""
        raise InputError(f"{key} takes one value, and {text} reads as more{several}{one}")


def read_axes(given: object) -> Axes:
    """Reads a table, or texts like KEY=V1,V2. The values stay as they were written."""
    axes: Axes = {}
    with parsing.as_input_error("vary"):
        for written, values in _entries(given):
            if (key := _axis_name(written)) in axes:
                raise ValueError(f"{printable(key)} is given twice; list its values once")
            with parsing.as_input_error(f"vary {printable(key)}"):
                axes[key] = _values(key, values)
            if not axes[key]:
                raise ValueError(f"{printable(key)} needs at least one value")
        for head, dot, _ in (key.partition(".") for key in axes):
            if dot and head != "policy" and head in axes:
                raise ValueError(f"{head} is varied both whole and by a key; give one of them")
    return axes


def _read(key: str, values: list[Any]) -> list[Any]:
    if key.startswith("policy."):
        return list(map(policy_spec.read_value, values))
    if key == "policy":
        return list(map(list, policy_mixes(values)))
    declared = declaration_of(key)
    schema = declared.schema
    if key in SPACED_KEYS:
        return [schema.validate_python([value])[0] for value in values]
    unset = () if declared.field.default == () else None
    values = [unset if str(value).lower() == "none" else value for value in values]
    checked = map(schema.validate_python, values)
    found = [schema.dump_python(each, mode="json", exclude_defaults=True) for each in checked]
    if _takes_one_for_all(declared):  # a plain number can be plotted on a numeric axis
        return [each[0] if len(each) == 1 else each for each in found]
    return found


def checked_values(key: str, values: list[Any]) -> list[Any]:
    """An axis's values as results store them. Only a policy's class knows its parameters' types."""
    try:
        found = _read(key, values)
    except ValueError as error:
        cause = explain(error) if isinstance(error, ValidationError) else error
        raise InputError(f"vary {printable(key)}: {cause}") from None
    seen = set()
    for written, value in zip(values, found, strict=True):
        if (same := value if type(value) in (int, float) else repr(value)) in seen:
            raise InputError(f"vary {printable(key)}: {printable(written)} is given twice")
        seen.add(same)
    return found


def _tables(given: object) -> list[Any]:
    return list(given) if isinstance(given, list | tuple) else [given] if given else []


def fixes(settings: Mapping[str, Any], key: str) -> bool:
    """Whether the settings give the axis a value. A policy that fixes a parameter keeps it."""
    head, _, inner = key.partition(".")
    if head == "policy":
        return not inner and bool(settings.keys() & {"policy", "policies"})
    if not inner:
        return key in settings
    tables = (table for table in _tables(settings.get(head)) if isinstance(table, dict))
    return any(parsing.folded(inner) in map(parsing.folded, table) for table in tables)


def at_point(settings: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """Sets one value on each axis. TABLE.KEY goes into every such table, or a new one."""
    found = dict(settings)
    for key, value in point.items():
        head, _, inner = key.partition(".")
        if not inner:
            found[key] = value
            continue
        declared = declarations()[head]
        with parsing.as_input_error(head):
            tables = [
                known_keys(table, declared.table) | {inner: value}
                if isinstance(table, dict)
                else table
                for table in _tables(found.get(head)) or [{}]
            ]
        found[head] = tables if declared.is_list or len(tables) > 1 else tables[0]
    return found
