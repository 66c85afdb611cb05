"""A sweep's `vary`: further axes, each a key with its values."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, get_origin

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from aoi_testbed.inputs.declarations import declarations
from aoi_testbed.inputs.sweep_keys import SPACED_KEYS, SweepKeys
from shared import policy_spec, spelling
from shared.errors import InputError, printable
from shared.scenario import Scenario
from shared.validation import explain, known_keys

Axes = dict[str, list[Any]]

_BRACKETS_IN_A_VALUE = {
    "mu": 1,
    "hide": 1,
    "link": 1,
    "weights": 1,
    "source_mu": 2,
    "impairments.measured_ms": 1,
}
_IN_BRACKETS = {"weights": "[1,1,1],[4,2,1]", "source_mu": "[[.9,.5],[.4,.8]],[[.9,.9],[.4,.4]]"}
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


def _spelt(key: str) -> str:
    declared = declarations(for_sweep=True)
    head, dot, inner = key.strip().partition(".")
    head = spelling.keyword(head, declared, "key")
    if head in ("policy", "policies"):
        return "policy" + dot + inner.replace("-", "_")
    if head in ("runs", "vary", "crowded", "virtual_time"):
        raise ValueError(f"{head} cannot be varied; in a file, put it above [vary]")
    if declared[head].setting.in_sweep == "ignored":
        raise ValueError(f"{head} has no effect in a sweep")
    if not dot:
        return head
    if not (table := declared[head].table):
        raise ValueError(f"{head} has no keys of its own; write {head}=V1,V2")
    return f"{head}.{spelling.keyword(inner, table.model_fields, f'key of {head}')}"


def _bracketed(text: str, value_depth: int) -> list[object]:
    """Parts a text where no bracket is open. One more pair may enclose all of its values."""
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


def _values(key: str, given: object) -> list[object]:
    text = given.strip() if isinstance(given, str) else ""
    if "[" in text and key in _BRACKETS_IN_A_VALUE:
        values = _bracketed(text, _BRACKETS_IN_A_VALUE[key])
    elif ";" not in text and re.search(r"\d,0\d", text):
        raise ValueError(f"commas part the values of '{printable(text)}'; put none in a number")
    else:
        values = spelling.items(given, separators=",")
    # Without its brackets, one value would pass for several, each of a single source.
    for value in values if key in _IN_BRACKETS else ():
        is_flat = key == "source_mu" and text and str(value).count("[") < 2
        if (is_flat or spelling.is_single(value)) and str(value).lower() != "none":
            raise ValueError(f"write each value in brackets, as in {key}={_IN_BRACKETS[key]}")
    return values


def read_axes(given: object) -> Axes:
    """From a table, or from texts like KEY=V1,V2. The values stay as they were written."""
    axes: Axes = {}
    try:
        for written, values in _entries(given):
            if (key := _spelt(written)) in axes:
                raise ValueError(f"{printable(key)} is given twice; list its values once")
            axes[key] = _values(key, values)
            if not axes[key]:
                raise ValueError(f"{printable(key)} needs at least one value")
        for head, dot, _ in (key.partition(".") for key in axes):
            if dot and head != "policy" and head in axes:
                raise ValueError(f"{head} is varied both whole and by a key; give one of them")
    except ValueError as error:
        raise InputError(f"vary: {error}") from None
    return axes


def _field(key: str) -> FieldInfo:
    head, _, inner = key.partition(".")
    if inner and (table := declarations()[head].table):
        return table.model_fields[inner]
    return (SweepKeys.model_fields | Scenario.model_fields)[key]


def _read(key: str, values: list[Any]) -> list[Any]:
    if key.startswith("policy."):
        return list(map(policy_spec.read_value, values))
    if key == "policy":
        return [list(map(policy_spec.policy_name, mix)) for mix in spelling.mixes(values)]
    schema: TypeAdapter[Any] = TypeAdapter(_field(key).rebuild_annotation())
    if key in SPACED_KEYS:
        return [schema.validate_python([value])[0] for value in values]
    unset = () if _field(key).default == () else None
    values = [unset if str(value).lower() == "none" else value for value in values]
    checked = map(schema.validate_python, values)
    return [schema.dump_python(each, mode="json", exclude_defaults=True) for each in checked]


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
    return any(spelling.squeezed(inner) in map(spelling.squeezed, table) for table in tables)


def at_point(settings: Mapping[str, Any], point: Mapping[str, Any]) -> dict[str, Any]:
    """With a value for each axis. TABLE.KEY goes into every such table, or a new one."""
    found = dict(settings)
    for key, value in point.items():
        head, _, inner = key.partition(".")
        if not inner:
            found[key] = value
            continue
        declared = declarations()[head]
        assert declared.table
        try:
            tables = [
                known_keys(table, declared.table.model_fields) | {inner: value}
                if isinstance(table, dict)
                else table
                for table in _tables(found.get(head)) or [{}]
            ]
        except ValueError as error:
            raise InputError(f"{head}: {error}") from None
        is_list = get_origin(declared.field.annotation) is tuple or len(tables) > 1
        found[head] = tables if is_list else tables[0]
    return found
