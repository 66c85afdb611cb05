"""A sweep's `vary`: further axes, each a key with its values."""

import itertools
import re
from collections.abc import Iterator, Mapping
from typing import Any, get_args, get_origin

from pydantic import TypeAdapter, ValidationError
from pydantic.fields import FieldInfo

from aoi_testbed.inputs.declarations import declarations
from aoi_testbed.inputs.sweep_keys import SPACED_KEYS, SweepKeys
from shared.config import number_lists, parsing, policy_spec
from shared.config.scenario import Scenario
from shared.config.validation import explain, known_keys
from shared.errors import InputError, printable

Axes = dict[str, list[Any]]

_BRACKETS_IN_A_VALUE = {
    "mu": 1,
    "hide": 1,
    "link": 1,
    "weights": 1,
    "source_mu": 2,
    "impairments.measured_ms": 1,
    "mu_changes.mu": 1,
    "mu_changes.source_mu": 2,
}
_IN_BRACKETS = {
    "weights": "[1,1,1],[4,2,1]",
    "source_mu": "[[.9,.5],[.4,.8]],[[.9,.9],[.4,.4]]",
    "mu": "[.9,.8],[.5,.4]",
    "impairments.measured_ms": "[12.5,31],[40,55]",
    "link": "[1:21,5:21],[1:7,5:7]",
}
_NEVER_VARIED = ("runs", "vary", "crowded", "virtual_time")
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


def _axis_meant(key: str) -> str:
    declared, name = declarations(for_sweep=True), key.rpartition(".")[2]
    for head, each in declared.items():
        for inner in each.table.model_fields if each.table else ():
            if parsing.squeezed(inner) == parsing.squeezed(name):
                return f"did you mean {head}.{inner}?"
    other = parsing.suggestion(key.partition(".")[0], declared)
    return f"for a policy's parameter, write policy.{printable(name)}; otherwise {other}"


def _spelt(key: str) -> str:
    declared = declarations(for_sweep=True)
    head, dot, inner = key.strip().partition(".")
    try:
        head = parsing.keyword(head, declared, "key")
    except ValueError:
        raise ValueError(f"unknown key '{printable(key)}'; {_axis_meant(key.strip())}") from None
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
    return f"{head}.{parsing.keyword(inner, table.model_fields, f'key of {head}')}"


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


def _types(annotation: object) -> set[object]:
    inner = get_args(annotation)
    return {kind for each in inner for kind in _types(each)} if inner else {annotation}


def _reader(key: str) -> number_lists.Reader | None:
    """What reads one of the key's numbers, if it holds numbers."""
    if key.startswith("policy."):
        return parsing.quantity
    types = [kind for kind in (int, float, str) if kind in _types(_field(key).annotation)]
    if types == [float]:
        unit = key.rpartition("_")[2]
        return {"ms": parsing.milliseconds, "s": parsing.seconds}.get(unit, parsing.quantity)
    return parsing.whole_number if types == [int] else None


def _lacks_brackets(key: str, text: str, values: list[object]) -> bool:
    """Without them, one value would pass for several, or several for one."""
    given = [each for each in values if str(each).lower() != "none"]
    if key == "source_mu" and text:
        return any(str(each).count("[") < 2 for each in given)
    if key in ("weights", "source_mu"):
        return any(map(number_lists.is_single, given))
    if key not in _IN_BRACKETS or not text or "[" in text or ";" in text:
        return False
    if key == "link":
        return any(re.search(r":\S+\s+\S+:", str(each)) for each in given)
    return len(given) > 1 and not all(map(number_lists.is_single, given))


def _lists(key: str, given: object) -> list[object]:
    """The values of a key that holds a list."""
    text, read = given.strip() if isinstance(given, str) else "", _reader(key)
    text = number_lists.tidied(text) if read else text
    if "[" in text:
        values = _bracketed(text, _BRACKETS_IN_A_VALUE[key])
    else:
        values = parsing.items(text or given, separators=",")
    if _lacks_brackets(key, text, values):
        raise ValueError(f"write each value in brackets, as in {key}={_IN_BRACKETS[key]}")
    if read and text and "[" not in text and ";" not in text:
        number_lists.entries(text, read)  # refuses a second reading
    return values


def _values(key: str, given: object) -> list[object]:
    if key in _BRACKETS_IN_A_VALUE:
        return _lists(key, given)
    if not (read := _reader(key)):
        return parsing.items(given, separators=",")
    text = str(given).strip()
    if re.fullmatch(r"[1-9]\d{0,2}( [1-9]\d\d)+", text):
        raise ValueError(f"{printable(text)} could be one number or several; leave out the spaces")
    return number_lists.entries(given, read, ranges=True)


def check_single_values(settings: Mapping[str, Any]) -> None:
    """In a sweep, slot_ms=10,20 is more likely two values than 10.2, and they belong in `vary`."""
    for key, declared in declarations(for_sweep=True).items():
        if not declared.table:
            _check_single(key, declared.field, settings.get(key) if key != "vary" else None)
            continue
        tables = (each for each in _tables(settings.get(key)) if isinstance(each, dict))
        for table, (inner, field) in itertools.product(tables, declared.table.model_fields.items()):
            spelt = {parsing.squeezed(name): value for name, value in table.items()}
            _check_single(f"{key}.{inner}", field, spelt.get(parsing.squeezed(inner)))


def _check_single(key: str, field: FieldInfo, value: object) -> None:
    if value is None or key == "link" or get_origin(field.annotation) is tuple:
        return
    if read := _reader(key):
        is_several = number_lists.is_several(value, read)
    else:
        is_path = key in ("k7", "impairments.measured_run")
        is_several = isinstance(value, list) or ("," in str(value) and not is_path)
    if is_several:
        text = printable(",".join(map(str, value)) if isinstance(value, list | tuple) else value)
        several = "" if key in _NEVER_VARIED else f"; for several, write --vary {key}={text}"
        one = "; in one number, put no space or comma" if read else ""
        raise InputError(f"{key} takes one value, and {text} reads as more{several}{one}")


def read_axes(given: object) -> Axes:
    """From a table, or from texts like KEY=V1,V2. The values stay as they were written."""
    axes: Axes = {}
    try:
        for written, values in _entries(given):
            if (key := _spelt(written)) in axes:
                raise ValueError(f"{printable(key)} is given twice; list its values once")
            try:
                axes[key] = _values(key, values)
            except ValueError as error:
                raise InputError(f"vary {printable(key)}: {error}") from None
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
        return [list(map(policy_spec.policy_name, mix)) for mix in parsing.mixes(values)]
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
    return any(parsing.squeezed(inner) in map(parsing.squeezed, table) for table in tables)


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
