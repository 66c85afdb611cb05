"""Turns Python's values, arrays and paths among them, into what a scenario file would hold."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from shared.config.fields import declared_in
from shared.config.scenario import Scenario
from shared.errors import InputError

Convert = Callable[[Any, str], Any]  # converts one value, and is told the value's key

_LISTS_OF_TABLES = [
    each.key for each in declared_in(Scenario).values() if each.table and each.is_list
]


def _array_as_list(value: object) -> object:
    import numpy as np

    array = np.asanyarray(value)
    if array.dtype.kind == "f" and array.dtype != float:
        array = array.astype(str).astype(float)  # a float32's 0.8 is meant as 0.8
    return array.tolist()


def plain(value: object, key: str, convert: Convert) -> Any:
    if hasattr(value, "__array__") and not isinstance(value, type):
        value = _array_as_list(value)
    if isinstance(value, str | os.PathLike):
        return convert(os.fsdecode(value), key)
    if isinstance(value, Mapping):
        return {str(name): plain(each, str(name), convert) for name, each in value.items()}
    if isinstance(value, set | frozenset):
        if key != "hide":
            raise ValueError("a set has no order; give a list")
        return sorted(map(str, value))
    if isinstance(value, Iterable) and not isinstance(value, bytes):
        return [plain(each, key, convert) for each in value]
    return convert(value, key)


def plain_settings(
    given: Mapping[str, object], convert: Convert = lambda value, _: value
) -> dict[str, Any]:
    found = {}
    for key, value in given.items():
        try:
            found[key] = plain(value, key, convert)
        except ValueError as error:
            raise InputError(f"{key}: {error}") from None
        if key in _LISTS_OF_TABLES and isinstance(found[key], dict):
            found[key] = [found[key]]
    return found
