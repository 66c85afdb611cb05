"""What a key is declared with: its `Setting`, and the types that read and check its value."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, Field, TypeAdapter
from pydantic.fields import FieldInfo

from shared import limits
from shared.config import number_lists, parsing

COMMON = "Common options"  # the heading that comes first in the help


@dataclass(frozen=True)
class PerSource:
    """The key holds a list with one entry for each source."""

    entries: str = "values"  # what messages call them
    one_for_all: bool = False  # a single entry may stand for every source
    sets_sources: bool = True  # without `sources`, the list's length is the number of sources


@dataclass(frozen=True)
class Setting:
    """Put in a field's `Annotated`, this makes the field a key that a user may give."""

    about: str  # for the help and the manual
    metavar: str = ""  # only for a flag that takes a value
    unset: str = ""  # what the help shows for a default that is no value
    panel: str = "Channels and sources"  # the heading that the help shows it under
    # Without slot_ms, a sweep refuses a "timed" key and ignores a "timeout".
    in_sweep: Literal["used", "timed", "timeout", "ignored", "refused"] = "used"
    has_flag: bool = True
    repeats: Callable[[str], object] | None = None  # reads each use of a flag that may be repeated
    per_source: PerSource | None = None
    is_path: bool = False  # in a scenario file, the path is relative to that file
    vary_example: str = ""  # two lists, shown to a user who leaves out their brackets in --vary


@dataclass(frozen=True)
class DeclaredKey:
    """A key, and all that follows from its declaration. The key of a table is TABLE.KEY."""

    key: str
    field: FieldInfo
    setting: Setting

    @functools.cached_property
    def table(self) -> dict[str, "DeclaredKey"]:
        """The keys of the table or tables that this key holds, if it holds any."""
        models = [kind for kind in get_args(self.field.annotation) if type(kind) is type(BaseModel)]
        return declared_in(models[0], f"{self.key}.") if models else {}

    @property
    def is_list(self) -> bool:
        return get_origin(self.field.annotation) is tuple

    @functools.cached_property
    def number_type(self) -> type | None:
        """int or float, if the key holds nothing but such numbers."""
        found = _types_in(self.field.annotation) & {int, float, str}
        return int if found == {int} else float if found == {float} else None

    @functools.cached_property
    def schema(self) -> TypeAdapter[Any]:
        """Reads and checks a value of this key alone."""
        return TypeAdapter(self.field.rebuild_annotation())

    @property
    def variable(self) -> str | None:
        return None if self.table or "." in self.key else f"AOI_{self.key.upper()}"

    @property
    def flag(self) -> str | None:
        has_flag = self.variable and self.setting.has_flag
        return "--" + self.key.replace("_", "-") if has_flag else None


def _types_in(annotation: object) -> set[object]:
    inner = get_args(annotation)
    return {kind for each in inner for kind in _types_in(each)} if inner else {annotation}


@functools.cache
def declared_in(model: type[BaseModel], prefix: str = "") -> dict[str, DeclaredKey]:
    return {
        key: DeclaredKey(prefix + key, field, setting)
        for key, field in model.model_fields.items()
        for setting in field.metadata
        if isinstance(setting, Setting)
    }


def one_of(words: Iterable[str]) -> BeforeValidator:
    return BeforeValidator(lambda value: parsing.keyword(value, words))


def list_of(read: number_lists.Reader) -> BeforeValidator:
    """Splits a typed list. The type of the list's entries then checks each of them."""
    return BeforeValidator(lambda value: number_lists.entries(value, read))


Hidden = Literal["number", "clock", "collisions"]
Silence = Literal["lost", "unknown"]
OnAbsence = Literal["continue", "stop"]
Rows = tuple[tuple[float, ...], ...]


def _hidden(value: object) -> list[str]:
    words = [word for entry in parsing.items(value) for word in str(entry).split("+") if word]
    if [word.lower() for word in words] in (["nothing"], ["none"]):
        return []
    given = {parsing.keyword(word, get_args(Hidden), "word") for word in words}
    return [word for word in get_args(Hidden) if word in given]


def _links(value: object) -> object:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return value.strip("[]") if isinstance(value, str) else value


WHOLE = BeforeValidator(parsing.whole_number)
SECONDS = BeforeValidator(parsing.seconds)
Slot = Annotated[int, Field(ge=1, le=limits.MAX_SLOTS), WHOLE]
Source = Annotated[int, Field(ge=1, le=limits.MAX_SOURCES), WHOLE]
Probability = Annotated[float, BeforeValidator(parsing.probability)]
Delay = Annotated[float, Field(ge=0, le=limits.MAX_DELAY_MS), BeforeValidator(parsing.milliseconds)]
Decibels = Annotated[float, Field(ge=-200, le=200), BeforeValidator(parsing.decibels)]
Timeout = Annotated[float, Field(ge=0.5, le=limits.MAX_TIMEOUT_S), SECONDS]
SlotLength = Annotated[
    float, Field(ge=0.01, le=limits.MAX_SLOT_MS), BeforeValidator(parsing.to_microsecond)
]
Mu = Annotated[
    tuple[float, ...],
    Field(min_length=1, max_length=limits.MAX_CHANNELS),
    BeforeValidator(number_lists.channels),
]
SourceMu = Annotated[Rows, BeforeValidator(number_lists.rows)]
Weights = Annotated[tuple[float, ...], BeforeValidator(number_lists.weights)]
HiddenList = Annotated[tuple[Hidden, ...], BeforeValidator(_hidden)]
Links = Annotated[str | None, BeforeValidator(_links)]
