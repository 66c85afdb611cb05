"""Who meets on each instance of a sweep: every policy, at each value of the parameters it has."""

import contextlib
import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from aoi_testbed.inputs.axes import Axes
from aoi_testbed.inputs.sweep_keys import LineUp, SweepKeys
from shared import limits
from shared.config import parsing
from shared.config.policy_spec import Dotted, PolicySpec, Value, line_up_label
from shared.errors import InputError, printable
from source_agent.loading import checked_spec, full_spec


class PolicyVariant(NamedTuple):
    line_up: LineUp
    named: str  # its label before any parameter was varied
    varied: dict[str, Any]


def _checked(line_up: LineUp) -> LineUp:
    return tuple(str(checked_spec(policy)) for policy in line_up)


def _is_open(policy: str, parameter: str) -> bool:
    """The policy has the parameter, and its name does not fix it."""
    return parameter in full_spec(policy).parameters.keys() - checked_spec(policy).parameters.keys()


def _parameter_axes(line_ups: list[LineUp], axes: Axes) -> Axes:
    """By each parameter's own name."""
    policies = list(dict.fromkeys(itertools.chain(*line_ups)))
    known = list(dict.fromkeys(name for each in policies for name in full_spec(each).parameters))
    found: Axes = {}
    for key, values in axes.items():
        name, where = key.removeprefix("policy."), f"vary {printable(key)}"
        with contextlib.suppress(ValueError):
            name = name if name in known else parsing.keyword(name, known)
        if name not in known:
            hint = parsing.suggestion(name, known) if known else "they have none"
            raise InputError(f"{where}: no policy of this sweep has that parameter; {hint}")
        if name in found:
            raise InputError(f"{where}: it is given twice, in two spellings")
        if not any(_is_open(policy, name) for policy in policies):
            raise InputError(
                f"{where}: every policy that has {name} also fixes it; "
                f"take {name}=... out of the brackets"
            )
        found[name] = values
    return found


def _as_read(policy: str, name: str, written: Value) -> Value:
    """An axis holds 3000, where 3k was written."""
    return checked_spec(policy).parameters[name] if isinstance(written, str | Dotted) else written


def _variants(line_up: LineUp, axes: Axes, named: str) -> Iterator[PolicyVariant]:
    takes = [[name for name in axes if _is_open(policy, name)] for policy in line_up]
    own = {name: values for name, values in axes.items() if any(name in each for each in takes)}
    if math.prod(map(len, own.values())) > limits.MAX_CELLS:
        raise InputError(f"{named} alone is over the limit of {limits.MAX_CELLS:,} cells")
    for values in itertools.product(*own.values()):
        point = dict(zip(own, values, strict=True))
        policies = tuple(
            str(PolicySpec.read(policy).having({name: point[name] for name in names}))
            for policy, names in zip(line_up, takes, strict=True)
        )
        varied = {
            f"policy.{name}": _as_read(policy, name, point[name])
            for name in point
            for policy, names in zip(policies, takes, strict=True)
            if name in names
        }
        yield PolicyVariant(_checked(policies), named, varied)


def policy_variants(keys: SweepKeys, axes: Axes) -> list[PolicyVariant]:
    """`axes` are those of `policy` and its parameters. A policy with none of them comes once."""
    alone = keys.policy and "policies" not in keys.model_fields_set
    given = axes.get("policy") or ([keys.policy] if alone else keys.policies)
    line_ups = list(dict.fromkeys(map(_checked, given)))
    if len(set(map(line_up_label, line_ups))) < len(line_ups):
        raise InputError("two policies have the same file and class name; rename one")
    parameters = _parameter_axes(line_ups, {key: axes[key] for key in axes if key != "policy"})
    found: dict[LineUp, PolicyVariant] = {}
    for line_up in line_ups:
        named = line_up_label(line_up)
        for each in _variants(line_up, parameters, named):
            if each.line_up in found and found[each.line_up].named == named:
                raise InputError(f"vary: {line_up_label(each.line_up)} is given twice")
            if each.line_up in found:
                raise InputError(
                    f"{line_up_label(each.line_up)} is both named and a value of vary; "
                    "leave one of them out"
                )
            varied = {"policy": named} if "policy" in axes else {}
            found[each.line_up] = each._replace(varied=varied | each.varied)
    return list(found.values())
