"""Every key that a user may give, as the fields of Scenario and SweepKeys declare it."""

import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from aoi_testbed.inputs.sweep_keys import SweepKeys
from shared.config import parsing
from shared.config.fields import DeclaredKey as DeclaredKey
from shared.config.fields import declared_in
from shared.config.scenario import Scenario
from shared.config.schema_check import known_keys

Convert = Callable[[Any, str], Any]  # converts one value, and is told the value's key


def declarations(for_sweep: bool = False) -> dict[str, DeclaredKey]:
    own = declared_in(SweepKeys) if for_sweep else {}
    return own | {key: each for key, each in declared_in(Scenario).items() if key not in own}


SWEEP_KEYS = tuple(key for key in declarations(for_sweep=True) if key not in declarations())


def spelt_keys(
    table: Mapping[str, Any], for_sweep: bool, also: Iterable[str] = ()
) -> dict[str, Any]:
    """The table with each key spelt as it is declared. Raises ValueError."""
    if not for_sweep and (misplaced := {str(key).lower() for key in table} & set(SWEEP_KEYS)):
        raise ValueError(
            f"the key {min(misplaced)} is for 'aoi-testbed sweep'; a run takes policy and mu"
        )
    return known_keys(dict(table), [*declarations(for_sweep), *also])


def _array_as_list(value: object) -> object:
    import numpy as np

    array = np.asanyarray(value)
    if array.dtype.kind == "f" and array.dtype != float:
        array = array.astype(str).astype(float)  # a float32's 0.8 is meant as 0.8
    return array.tolist()


def plain(value: object, key: str, convert: Convert) -> Any:
    """A Python value, such as an array or a path, as a scenario file would hold it."""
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
        with parsing.as_input_error(key):
            found[key] = plain(value, key, convert)
        declared = declared_in(Scenario).get(key)
        if declared and declared.table and declared.is_list and isinstance(found[key], dict):
            found[key] = [found[key]]
    return found


def checked_keywords(
    keywords: Mapping[str, Any], for_sweep: bool = False, also: Iterable[str] = ()
) -> dict[str, Any]:
    """Keywords as a file would hold them: None is left out, and paths and arrays are made plain.

    A name that is neither declared nor in `also` is an InputError. The values are checked later,
    together with the file's and the environment's.
    """
    with parsing.as_input_error():
        spelt = spelt_keys(keywords, for_sweep, also)
    return plain_settings({key: value for key, value in spelt.items() if value is not None})
