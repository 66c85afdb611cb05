"""A policy as it is written everywhere: `name`, `file.py:Class` or either with `(key=value, …)`."""

import contextlib
import functools
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Self

from shared.config import parsing
from shared.errors import printable

# Each name's class, in source_agent.policies.
BUILT_IN = {
    "dlf": "paper.Dlf",
    "dl-ts": "paper.DlTs",
    "dlh": "paper.Dlh",
    "dlf-aa": "paper.DlfAa",
    "dl-ts-aa": "paper.DlTsAa",
    "dlh-aa": "paper.DlhAa",
    "seats": "seats.Seats",
    "mctopm": "baselines.McTopM",
    "rho-rand": "baselines.RhoRand",
    "selfish": "baselines.Selfish",
    "random": "baselines.Random",
    "musical-chairs": "musical_chairs.MusicalChairs",
    "aloha": "aloha.Aloha",
    "threshold-aloha": "aloha.ThresholdAloha",
    "settle": "settle.Settle",
    "survey": "survey.Survey",
}
POLICY_NAMES = tuple(BUILT_IN)
GATEWAY = "gateway"  # the only built-in medium

Value = bool | int | float | str | None

_WORDS: dict[str, Value] = {"true": True, "false": False, "none": None}
_PLAIN_TEXT = re.compile(r"[\w./-]{1,64}")
_WITH_COMMA = re.compile(r"\b([\w-]{1,64}) ?= ?(-?[\d.]+,[\d.,]*\d)")
_CALL = re.compile(r"(.*?[^\s(])\s*\(([^()]*)\)", re.DOTALL)


class AmbiguousNumber(float):
    """A number typed as 3.000, which may mean 3 or 3000. It keeps that spelling when written."""

    def __str__(self) -> str:
        return f"{self:.3f}"


def read_value(given: object) -> Value:
    """A parameter's value. 3k and 1/3 stay text here, since the parameter's type may be str."""
    text = str(given).strip()
    if quoted := re.fullmatch(r"""(["'])(.*)\1""", text):
        text = quoted[2]
    elif text.lower() in _WORDS:
        return _WORDS[text.lower()]
    elif parsing.COULD_BE_GROUPED.fullmatch(text) and "." in text and text.endswith("0"):
        return AmbiguousNumber(text)  # a stored float never ends in such a zero
    else:
        for kind in (int, float):
            with contextlib.suppress(ValueError):
                if math.isnan(number := kind(text[:400])):
                    break
                return number  # type: ignore[no-any-return, unused-ignore]
        if not _PLAIN_TEXT.fullmatch(text) and re.match(r"[-+.]?\d", text):
            is_grouped = re.fullmatch(r"\d+(['’\s]\d{3})+", text)
            return parsing.whole_number(text) if is_grouped else parsing.quantity(text)
    if not _PLAIN_TEXT.fullmatch(text):
        raise ValueError(f"'{printable(given)}' is not a number, true, false, none or one word")
    return text


def _format_value(value: Value) -> str:
    if isinstance(value, str):
        return value if read_value(value) == value else f"'{value}'"
    return str(value).lower()


@dataclass(frozen=True)
class PolicySpec:
    name: str
    parameters: Mapping[str, Value] = field(default_factory=dict)

    @classmethod
    def read(cls, given: object) -> Self:
        """Checks the form and a built-in name. Only the policy's class knows its parameters."""
        return cls._read(str(given).strip())

    @classmethod
    @functools.lru_cache(maxsize=4096)  # a sweep starts the same policies again and again
    def _read(cls, text: str) -> Self:
        name, listed = call.groups() if (call := _CALL.fullmatch(text)) else (text, "")
        if re.search(r"[()=]", name.rpartition(":")[2]):
            raise ValueError(f"'{printable(text)}' is not of the form name(key=value,key=value)")
        if name.endswith(".py"):
            raise ValueError(f"name the class too, as in {printable(name)}:MyPolicy")
        if ":" not in name:
            name = parsing.keyword(name, POLICY_NAMES, "policy")
        if found := _WITH_COMMA.search(listed):
            key, value = map(printable, found.groups())
            raise ValueError(
                f"{printable(name)}: {key}={value} could be one number or several; write one "
                f"without a comma, or give a sweep --vary policy.{key}={value}"
            )
        parameters: dict[str, Value] = {}
        for entry in filter(str.strip, re.split("[,;]", listed)):
            key, equals, value = map(str.strip, entry.partition("="))
            if not (equals and key.replace("-", "_").isidentifier()):
                raise ValueError(f"{printable(name)}: write '{printable(entry)}' as key=value")
            if (key := key.replace("-", "_")) in parameters:
                raise ValueError(f"{printable(name)}: {printable(key)} is given twice")
            parameters[key] = read_value(value)
        return cls(name, parameters)

    def __str__(self) -> str:
        listed = ",".join(f"{key}={_format_value(value)}" for key, value in self.parameters.items())
        return f"{self.name}({listed})" if listed else self.name

    @property
    def label(self) -> str:
        """The policy as tables show it: a file's name without its folders."""
        return str(replace(self, name=self.name.rpartition("/")[2]))

    def having(self, parameters: Mapping[str, Value]) -> Self:
        return replace(self, parameters={**self.parameters, **parameters})


def mix_label(policies: Iterable[str]) -> str:
    return "+".join(PolicySpec.read(policy).label for policy in policies)


def is_custom_policy(text: str) -> bool:
    return ":" in text  # no value holds a colon


def policy_name(value: object) -> str:
    return str(PolicySpec.read(value))


def medium_name(value: object) -> str | None:
    """A medium is written as a policy is. "none" takes back one that a file or variable gave."""
    if not isinstance(value, str | None):
        raise ValueError("give one medium, as FILE.py:Class or gateway")
    text = str(value).strip()
    if text.lower() == "none":
        return None
    if text.lower() == GATEWAY:
        return GATEWAY
    name = text.partition("(")[0].strip()
    if name.lower() == GATEWAY:
        raise ValueError("gateway has no parameters")
    if found := _WITH_COMMA.search(text.rpartition("(")[2]):
        raise ValueError(f"{printable(found[0])} has a comma, which ends a parameter's value")
    if ":" in text:
        return policy_name(text)
    if name.endswith(".py"):
        raise ValueError(f"name the class too, as in {printable(name)}:MyMedium")
    raise ValueError(f"'{printable(text)}' is not FILE.py:Class, MODULE:Class or gateway")


def policy_names(value: object) -> list[str]:
    return [policy_name(entry) for entry in parsing.items(value, separators=",")]
