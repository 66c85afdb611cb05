"""The parameters of a policy or a medium.

They are its public class attributes that hold a number, a flag, a text or None.
"""

import contextlib
import functools
import inspect
import sys
from collections.abc import Mapping
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from shared.config import parsing
from shared.config.policy_spec import AmbiguousNumber, Value, read_value
from source_agent.policy import Policy


def _is_plain(value: object) -> bool:
    with contextlib.suppress(ValueError):
        return (
            type(value) in (bool, int, float, str, type(None)) and read_value(repr(value)) == value
        )
    return False


def defaults(kind: type) -> dict[str, Value]:
    names = (name for base in reversed(kind.__mro__) if base is not Policy for name in vars(base))
    found = {name: inspect.getattr_static(kind, name) for name in names if name[0] != "_"}
    return {name: value for name, value in found.items() if _is_plain(value)}


@functools.cache
def _reader(kind: type, name: str) -> TypeAdapter[Any]:
    for base in kind.__mro__:
        with contextlib.suppress(KeyError, NameError, PydanticUserError):
            hint = inspect.get_annotations(base)[name]
            if isinstance(hint, str):
                module = sys.modules.get(base.__module__, inspect.getmodule(parsing))
                hint = eval(hint, vars(module))  # the class's own annotation, never a user's input
            return TypeAdapter(hint)
    default = getattr(kind, name)
    return TypeAdapter(Value if default is None else type(default))


def meaning(kind: type, name: str) -> str:
    """What a parameter's annotation says of it: its description, and the words that it can be."""
    try:
        schema = _reader(kind, name).json_schema()
    except PydanticUserError:
        return ""
    words = " or ".join(map(str, schema.get("enum", ())))
    return "; ".join(filter(None, (schema.get("description"), words)))


def _as_declared(reader: TypeAdapter[Any], value: Value) -> Value:
    """Reads 3k, 1/3, 3.000 or KL, whose meaning depends on the parameter's type."""
    if not isinstance(value, str | AmbiguousNumber):
        return value
    try:
        schema = reader.json_schema()
    except PydanticUserError:
        return value
    options = schema.get("anyOf", [schema])
    types = {each.get("type") for each in options}
    if isinstance(value, AmbiguousNumber):
        return parsing.whole_number(value) if "integer" in types else float(value)
    words = [word for each in options for word in each.get("enum", ()) if isinstance(word, str)]
    with contextlib.suppress(ValueError):  # the type's own check names the cause
        return parsing.keyword(value, words)
    if any(each.get("type") == "string" and "enum" not in each for each in options):
        return value
    with contextlib.suppress(ValueError):
        return parsing.whole_number(value) if "number" not in types else parsing.quantity(value)
    return value


def checked(kind: type, given: Mapping[str, Value]) -> dict[str, Value]:
    """The given parameters as their declared types, in the class's order. Raises ValueError."""
    known, found = defaults(kind) if given else {}, {}
    for key, value in given.items():
        if not known:
            raise ValueError(f"it has no parameters, so leave out {key}")
        name = key if key in known else parsing.keyword(key, known, "parameter")
        reader = _reader(kind, name)
        try:
            meant = _as_declared(reader, value)
            whole = int(meant) if isinstance(meant, float) and meant.is_integer() else meant  # 1e3
            found[name] = reader.validate_python(whole, strict=True)
        except ValidationError as error:
            cause = error.errors()[0]["msg"].replace("Input should", "should")
            raise ValueError(f"{name} is {value}, and {cause}") from None
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
    return {name: found[name] for name in known if name in found}
