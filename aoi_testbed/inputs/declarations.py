"""Every key that a user may give, as the fields of Scenario and SweepKeys declare it."""

from collections.abc import Iterable, Mapping
from typing import Any

from aoi_testbed.inputs.python_values import plain_settings
from aoi_testbed.inputs.sweep_keys import SweepKeys
from shared.config.fields import Declared as Declared
from shared.config.fields import declared_in
from shared.config.scenario import Scenario
from shared.config.validation import known_keys
from shared.errors import InputError


def declarations(for_sweep: bool = False) -> dict[str, Declared]:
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


def checked_keywords(
    keywords: Mapping[str, Any], for_sweep: bool = False, also: Iterable[str] = ()
) -> dict[str, Any]:
    """Keywords as a file would hold them: None is left out, and paths and arrays are made plain.

    A name that is neither declared nor in `also` is an InputError. The values are checked later,
    together with the file's and the environment's.
    """
    try:
        spelt = spelt_keys(keywords, for_sweep, also)
    except ValueError as error:
        raise InputError(str(error)) from None
    return plain_settings({key: value for key, value in spelt.items() if value is not None})
