"""Replaces each policy class in a call's keywords by a name, such as `class:Mine`."""

import inspect
import re
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, TypeGuard

from aoi_testbed.inputs.known_keys import plain, plain_settings
from shared.config import parsing
from shared.config.policy_spec import BUILT_IN, PolicySpec, read_value
from shared.errors import InputError, printable
from source_agent.policy import Policy
from source_agent.user_policies import GIVEN

_BUILT_IN_NAMES = {f"source_agent.policies.{home}": name for name, home in BUILT_IN.items()}
_BARE_NAME = re.compile(rf"(?<![^\s,;+])(?:{GIVEN})?(\w+)(?=\s*(?:[(,;+]|$))(?![^()]*\))")


@dataclass(frozen=True)
class _WithParameters:
    policy: object
    parameters: dict[str, object]


def with_parameters(policy: type[Policy] | str, /, **parameters: object) -> object:
    """Set some parameters of a policy, which is a class or a name.

    Give the result as `policy`, or as one of `policies`.

    >>> policy = aoi_testbed.with_parameters("seats", lead=0.5)
    >>> run = aoi_testbed.run(policy=policy, slots=100, in_process=True, report=False)
    >>> run.scenario["policy"]
    ['seats(lead=0.5)']
    """
    return _WithParameters(policy, parameters)


def _is_policy(value: object) -> TypeGuard[type[Policy]]:
    return isinstance(value, type) and issubclass(value, Policy)


class PolicyClassNamer:
    def __init__(self, *namespaces: Mapping[str, Any]) -> None:
        """A text such as "Mine(window=10)" may name a class of these namespaces."""
        self.classes: dict[str, type[Policy]] = {}
        self._visible = ChainMap(*map(dict, namespaces))

    def settings(self, given: Mapping[str, object], known: Iterable[str]) -> dict[str, Any]:
        keys = list(known)
        for key in given:
            if key not in keys:
                raise InputError(f"unknown keyword '{key}'; {parsing.suggestion(key, keys)}")
        return plain_settings(given, self._named)

    def _named(self, value: object, key: str) -> Any:
        names_policies = key in ("policy", "policies")
        if _is_policy(value):
            return self._name(value)
        if isinstance(value, _WithParameters):
            values = {name: plain(each, "", self._named) for name, each in value.parameters.items()}
            spec = PolicySpec.read(plain(value.policy, "policy", self._named))
            return str(spec.having({name: read_value(repr(v)) for name, v in values.items()}))
        if names_policies and isinstance(value, str):
            return _BARE_NAME.sub(self._named_class, value)
        if names_policies and value is not None:
            raise ValueError(f"{printable(repr(value))} is not a name or a subclass of Policy")
        return value

    def _named_class(self, found: re.Match[str]) -> str:
        kind = self._visible.get(found[1], self.classes.get(GIVEN + found[1]))
        return self._name(kind) if _is_policy(kind) and found[0] not in BUILT_IN else found[0]

    def _name(self, kind: type[Policy]) -> str:
        if built_in := _BUILT_IN_NAMES.get(f"{kind.__module__}.{kind.__qualname__}"):
            return built_in
        if inspect.isabstract(kind):
            raise ValueError(f"{kind.__name__} needs a method choose(self, slot, age)")
        name = first = GIVEN + re.sub(r"\W", "_", kind.__name__)
        count = 1
        while self.classes.setdefault(name, kind) is not kind:  # two classes have one name
            name = f"{first}_{(count := count + 1)}"
        return name
