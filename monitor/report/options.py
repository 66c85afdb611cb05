"""What a user may ask of the figures. Importing this does not import matplotlib."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from shared.config import parsing
from shared.errors import InputError, printable

_LONGEST_STRETCH = 10_000
_LONGEST_LABEL = 60
_LABEL = re.compile(r"((?:[^=(]|\([^)]*\))+)=(.*)", re.DOTALL)  # a policy's parameters have = too


@dataclass(frozen=True)
class Options:
    labels: Mapping[str, str] = field(default_factory=dict)
    log: str = ""
    columns: int | None = None
    policies: tuple[str, ...] = ()
    stretch: tuple[int, int] | None = None


PLAIN = Options()


def _labels(given: Mapping[str, str] | Iterable[str]) -> dict[str, str]:
    if isinstance(given, Mapping):
        labels = {str(name): str(text) for name, text in given.items()}
    else:
        labels = {}
        for entry in [given] if isinstance(given, str) else given:
            if not (found := _LABEL.fullmatch(str(entry))):
                raise InputError(f"label '{printable(entry)}' is not NAME=TEXT, as in dlf=DLF")
            labels[found[1].strip()] = found[2].strip()
    for name, text in labels.items():
        if not (0 < len(text) <= _LONGEST_LABEL and text.isprintable()):
            raise InputError(
                f"the label for '{printable(name)}' must be one line of 1 to {_LONGEST_LABEL} "
                "characters"
            )
    return labels


def _stretch(given: object) -> tuple[int, int]:
    ends = given if isinstance(given, list | tuple) else re.split(r"[-–:]|\.\.", str(given))
    try:
        first, last = map(parsing.whole_number, ends)
    except ValueError:
        raise InputError(
            f"stretch '{printable(given)}' is not a first and a last slot, as in 500-600"
        ) from None
    if not 1 <= first < last:
        raise InputError(f"stretch {first}-{last} must start at 1 or later, and end after that")
    if last - first >= _LONGEST_STRETCH:
        raise InputError(f"stretch {first}-{last} is over the limit of {_LONGEST_STRETCH:,} slots")
    return first, last


def _policies(given: object) -> tuple[str, ...]:
    try:
        names = tuple(map(str, parsing.items(given, separators=",")))
    except ValueError as error:
        raise InputError(f"policies: {error}") from None
    if not names:
        raise InputError("policies is empty; name at least one")
    return names


def read_options(
    labels: Mapping[str, str] | Iterable[str] | None = None,
    log: str | None = None,
    columns: int | None = None,
    policies: object = None,
    stretch: object = None,
) -> Options:
    """From the flags of `report`, or the keywords of `plot`."""
    axes = "" if log is None else "".join(sorted(re.sub(r"[,\s]", "", str(log).lower())))
    if log is not None and axes not in ("x", "y", "xy"):
        raise InputError(f"log must be x, y or xy, not '{printable(log)}'")
    if columns not in (None, 1, 2):
        raise InputError(f"columns must be 1 or 2, not {printable(repr(columns))}")
    return Options(
        _labels(labels or {}),
        axes,
        columns,
        () if policies is None else _policies(policies),
        None if stretch is None else _stretch(stretch),
    )
