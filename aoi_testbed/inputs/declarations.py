"""Every key that a user may give, as the fields of Scenario and SweepKeys declare it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, get_args

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from aoi_testbed.inputs.python_values import plain_settings
from aoi_testbed.inputs.sweep_keys import SweepKeys
from shared.config.fields import Setting
from shared.config.scenario import Scenario
from shared.config.validation import known_keys
from shared.errors import InputError


@dataclass(frozen=True)
class Declared:
    key: str
    field: FieldInfo
    setting: Setting

    @property
    def table(self) -> type[BaseModel] | None:
        """The schema of the table, or of each of the tables, that the key holds."""
        kinds = (kind for kind in get_args(self.field.annotation) if type(kind) is type(BaseModel))
        return next(kinds, None)

    @property
    def variable(self) -> str | None:
        return None if self.table else f"AOI_{self.key.upper()}"

    @property
    def flag(self) -> str | None:
        return (
            None if self.table or not self.setting.has_flag else "--" + self.key.replace("_", "-")
        )


def _declared_in(model: type[BaseModel]) -> dict[str, Declared]:
    return {
        key: Declared(key, field, setting)
        for key, field in model.model_fields.items()
        for setting in field.metadata
        if isinstance(setting, Setting)
    }


def declarations(for_sweep: bool = False) -> dict[str, Declared]:
    own = _declared_in(SweepKeys) if for_sweep else {}
    return own | {key: each for key, each in _declared_in(Scenario).items() if key not in own}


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
