"""Replaces each policy or medium class in a call's keywords by a name, such as `class:Mine`."""

import inspect
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from aoi_testbed.inputs.known_keys import plain, plain_settings
from aoi_testbed.medium.interface import Medium
from shared.config import parsing
from shared.config.policy_spec import BUILT_IN, GATEWAY, PolicySpec, read_value
from shared.errors import InputError, printable
from source_agent.policy import Policy
from source_agent.policy_lookup import missing_method
from source_agent.user_policies import GIVEN

_BUILT_IN_NAMES = {f"source_agent.policies.{home}": name for name, home in BUILT_IN.items()}
_BASES: dict[str, type] = {"policy": Policy, "policies": Policy, "medium": Medium}  # by key
_BARE_NAME = re.compile(rf"(?<![^\s,;+])(?:{GIVEN})?(\w+)(?=\s*(?:[(,;+]|$))(?![^()]*\))")


@dataclass(frozen=True)
class _WithParameters:
    policy: object
    parameters: dict[str, object]


def with_parameters(policy: type[Policy] | type[Medium] | str, /, **parameters: object) -> object:
    """Set some parameters of a policy or a medium, which is a class or a name.

    Give the result as `policy`, as one of `policies`, or as `medium`.

    >>> policy = aoi_testbed.with_parameters("seats", lead=0.5)
    >>> run = aoi_testbed.run(policy=policy, slots=100, in_process=True, report=False)
    >>> run.scenario["policy"]
    ['seats(lead=0.5)']
    """
    return _WithParameters(policy, parameters)


def _is_derived(value: object, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


class PolicyClassNamer:
    def __init__(self, *namespaces: Mapping[str, Any]) -> None:
        """A text such as "Mine(window=10)" may name a class of these namespaces."""
        self.classes: dict[str, type] = {}
        self._visible = ChainMap(*map(dict, namespaces))

    def settings(self, given: Mapping[str, object], known: Iterable[str]) -> dict[str, Any]:
        keys = list(known)
        for key in given:
            if key not in keys:
                raise InputError(f"unknown keyword '{key}'; {parsing.suggestion(key, keys)}")
        return plain_settings(given, self._named)

    def _named(self, value: Any, key: str) -> Any:
        base = _BASES.get(key, Policy)
        if _is_derived(value, base):
            return self._name(value, base)
        if isinstance(value, _WithParameters):
            values = {name: plain(each, "", self._named) for name, each in value.parameters.items()}
            spec = PolicySpec.read(plain(value.policy, base.__name__.lower(), self._named))
            return str(spec.having({name: read_value(repr(v)) for name, v in values.items()}))
        if key in _BASES and isinstance(value, str):
            return _BARE_NAME.sub(lambda found: self._named_class(found, base), value)
        if key in _BASES and value is not None:
            shown = printable(repr(value))
            raise ValueError(f"{shown} is not a name or a subclass of {base.__name__}")
        return value

    def _named_class(self, found: re.Match[str], base: type) -> str:
        kind: Any = self._visible.get(found[1], self.classes.get(GIVEN + found[1]))
        is_ours = found[0] in BUILT_IN or found[0] == GATEWAY
        return self._name(kind, base) if _is_derived(kind, base) and not is_ours else found[0]

    def _name(self, kind: type, base: type) -> str:
        if built_in := _BUILT_IN_NAMES.get(f"{kind.__module__}.{kind.__qualname__}"):
            return built_in
        if inspect.isabstract(kind):
            raise ValueError(f"{kind.__name__} {missing_method(base)}")
        name = first = GIVEN + re.sub(r"\W", "_", kind.__name__)
        count = 1
        while self.classes.setdefault(name, kind) is not kind:  # two classes have one name
            name = f"{first}_{(count := count + 1)}"
        return name
