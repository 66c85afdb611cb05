"""Turns a sweep's settings into cells: every policy on every instance."""

import contextlib
import functools
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from aoi_testbed.inputs.axes import Axes, at_point, check_single_values, checked_values, read_axes
from aoi_testbed.inputs.k7 import Measure, measured_channels, with_channels
from aoi_testbed.inputs.known_keys import SWEEP_KEYS, declarations
from aoi_testbed.inputs.measured_delays import response_times, with_measured_delays
from aoi_testbed.inputs.measured_mu import measured_rows, with_measured_mu
from aoi_testbed.inputs.settings import asks_for_virtual_time, with_policies_checked
from aoi_testbed.inputs.sweep_keys import SPACED_KEYS, PolicyMix, SweepKeys
from monitor.storage.sweep_store import Cell
from shared import limits
from shared.config import parsing
from shared.config.fields import declared_in
from shared.config.policy_spec import (
    GATEWAY,
    AmbiguousNumber,
    PolicySpec,
    Value,
    medium_name,
    mix_label,
)
from shared.config.scenario import CAPTURE_KEYS, Rows, Scenario, build_scenario
from shared.config.schema_check import validated
from shared.errors import InputError, printable
from source_agent.policy_lookup import checked_spec, full_spec

log = logging.getLogger(__name__)

_SIZE_KEYS = {"sources", "mu", "channels", "medium", "collision"} | {
    key
    for key, declared in declared_in(Scenario).items()
    if declared.setting.per_source and declared.setting.per_source.sets_sources
}


class _Instance(NamedTuple):
    settings: dict[str, Any]  # of a scenario, without its policy
    shuffle: bool
    varied: dict[str, Any]
    grid: dict[str, Any]


def evenly_spaced(best: float, delta: float, channels: int) -> list[float]:
    if not 1 <= channels <= limits.MAX_CHANNELS:
        raise InputError(f"channels: {channels} is not between 1 and {limits.MAX_CHANNELS}")
    mu = [round(best - index * delta, 12) for index in range(channels)]
    if mu[-1] < 0:
        raise InputError(f"{channels} channels from {best} down by {delta} would fall below 0")
    return mu


def _points(axes: Mapping[str, Sequence[Any]]) -> Iterator[dict[str, Any]]:
    return (dict(zip(axes, point, strict=True)) for point in itertools.product(*axes.values()))


def _channel_lists(keys: SweepKeys) -> dict[str, Sequence[Any]]:
    if keys.model_fields_set & set(SPACED_KEYS):
        return {"best": keys.best, "delta": keys.delta, "channels": keys.channels}
    return {"mu": [list(mu) for mu in keys.mu]}


def _medium(settings: dict[str, Any]) -> str | None:
    with parsing.as_input_error("medium"):
        return medium_name(settings.get("medium"))


def _check_medium(settings: dict[str, Any], shuffle: bool) -> None:
    medium = _medium(settings)
    if medium == GATEWAY:
        raise InputError(
            "a sweep has no outside devices, so it cannot have the gateway; measure the link "
            "in a run with the policy survey, and name that run as source_mu_run"
        )
    if medium and shuffle:
        raise InputError("shuffle cannot reorder a medium's channels; leave it out")


def _channel_keys(settings: dict[str, Any], point: dict[str, Any]) -> dict[str, Any]:
    """The scenario's `mu` or `channels` at a point of the grid. A medium gets no default mu."""
    if settings.get("source_mu") or settings.get("source_mu_run") or "k7" in settings:
        return {}
    if _medium(settings) and "mu" not in settings:
        given = settings.keys() & set(SPACED_KEYS)
        if given <= {"channels"}:
            return {key: point[key] for key in given}
        if missing := [key for key in SPACED_KEYS if key not in given]:
            raise InputError(
                f"a medium has no default mu: give {' and '.join(missing)} too, or channels alone"
            )
    return {"mu": tuple(point["mu"] if "mu" in point else evenly_spaced(**point))}


def _is_given(value: object) -> bool:
    return value not in (None, 0, "0", [])


def _check_clock(settings: dict[str, Any], axes: Axes) -> None:
    """Refuses what could have no effect, so that no flat line is taken for a finding."""
    is_timed = any(each is not None for each in axes.get("slot_ms", [settings.get("slot_ms")]))
    is_virtual = asks_for_virtual_time(settings)
    if is_timed and "virtual_time" in settings and not is_virtual:
        raise InputError("a sweep with slot_ms always has virtual_time; leave that key out")
    given = settings | {"virtual_time": is_virtual}
    varied = {axis.partition(".")[0] for axis in axes}
    for key, declared in declarations().items():
        use, is_used = declared.setting.in_sweep, key in varied or _is_given(given.get(key))
        if use == "refused" and is_used:
            raise InputError(f"a sweep has no outside devices; leave out {key}")
        if not is_timed and ((use == "timed" and is_used) or (use == "timeout" and key in varied)):
            raise InputError(f"{key} has no effect in a sweep without slot_ms; give that too")


def _with_clock(settings: dict[str, Any]) -> dict[str, Any]:
    """Sets the clock. `slot_ms=none` is lock-step, in which a slow link costs no slot."""
    if settings.get("slot_ms") is not None:
        return settings | {"virtual_time": True}
    if settings.get("faults"):
        raise InputError("a sweep's faults need slot_ms at every point")
    return {key: value for key, value in settings.items() if not key.startswith("virtual_")}


def _instances(
    settings: dict[str, Any], varied: dict[str, Any], measure: Measure, read: Callable[[str], Rows]
) -> Iterator[_Instance]:
    """The grid of channels and sources at one point of the further axes."""
    settings = _with_clock(at_point(settings, varied))
    keys = validated(SweepKeys, settings)
    _check_medium(settings, keys.shuffle)
    own = (*SWEEP_KEYS, *SPACED_KEYS, "policy")
    common = {key: value for key, value in settings.items() if key not in own}
    lists = _channel_lists(keys)
    several = [key for key, values in (lists | {"sources": keys.sources}).items() if values[1:]]
    distinct: dict[tuple[tuple[str, Any], ...], dict[str, Any]] = {}
    for point in _points(lists):
        distinct.setdefault(tuple(_channel_keys(settings, point).items()), point)
    # Unless it is given, M is the scenario's to work out, from rows, links or weights.
    sizes = [{"sources": size} for size in keys.sources] if "sources" in settings else [{}]
    for (channels, point), size in itertools.product(distinct.items(), sizes):
        instance = with_channels(with_measured_mu(common | dict(channels) | size, read), measure)
        grid = {key: (point | size)[key] for key in several}
        yield _Instance(instance, keys.shuffle, varied, grid)


def _size_of(settings: dict[str, Any]) -> Scenario:
    return build_scenario({key: settings[key] for key in settings.keys() & _SIZE_KEYS})


def _without_capture_keys(instance: _Instance) -> _Instance:
    """Where capture is compared with other rules, the others keep only its number of sources."""
    settings = instance.settings
    if settings["collision"] == "capture" or _medium(settings):
        return instance
    sources = _size_of(settings | {"collision": "capture"}).sources
    kept = {key: value for key, value in settings.items() if key not in CAPTURE_KEYS}
    return instance._replace(settings=kept | {"sources": sources})


def _has_channel_each(settings: dict[str, Any]) -> bool:
    scenario = _size_of(settings)
    return scenario.sources <= scenario.channels


def _without_crowded(instances: list[_Instance]) -> list[_Instance]:
    """Leaves out instances with more sources than channels, unless there are no others."""
    kept = [each for each in instances if _has_channel_each(each.settings)]
    if kept and (skipped := len(instances) - len(kept)):
        log.info(
            "left out %d instances with more sources than channels; --crowded keeps them", skipped
        )
    return kept or instances


class _PolicyVariant(NamedTuple):
    line_up: PolicyMix
    named: str  # its label before any parameter was varied
    varied: dict[str, Any]


def _checked(line_up: PolicyMix) -> PolicyMix:
    return tuple(str(checked_spec(policy)) for policy in line_up)


def _can_vary(policy: str, parameter: str) -> bool:
    """The policy has the parameter, and its name does not fix it."""
    return parameter in full_spec(policy).parameters.keys() - checked_spec(policy).parameters.keys()


def _parameter_axes(line_ups: list[PolicyMix], axes: Axes) -> Axes:
    """Checks the axes `policy.NAME`, and returns them by NAME as the policies spell it."""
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
        if not any(_can_vary(policy, name) for policy in policies):
            raise InputError(
                f"{where}: every policy that has {name} also fixes it; "
                f"take {name}=... out of the brackets"
            )
        found[name] = values
    return found


def _as_read(policy: str, name: str, written: Value) -> Value:
    """An axis holds 3000, where 3k was written."""
    return (
        checked_spec(policy).parameters[name]
        if isinstance(written, str | AmbiguousNumber)
        else written
    )


def _variants(line_up: PolicyMix, axes: Axes, named: str) -> Iterator[_PolicyVariant]:
    takes = [[name for name in axes if _can_vary(policy, name)] for policy in line_up]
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
        yield _PolicyVariant(_checked(policies), named, varied)


def _policy_variants(keys: SweepKeys, axes: Axes) -> list[_PolicyVariant]:
    """`axes` are those of `policy` and its parameters. A policy with none of them comes once."""
    alone = keys.policy and "policies" not in keys.model_fields_set
    given = axes.get("policy") or ([keys.policy] if alone else keys.policies)
    line_ups = list(dict.fromkeys(map(_checked, given)))
    if len(set(map(mix_label, line_ups))) < len(line_ups):
        raise InputError("two policies have the same file and class name; rename one")
    parameters = _parameter_axes(line_ups, {key: axes[key] for key in axes if key != "policy"})
    found: dict[PolicyMix, _PolicyVariant] = {}
    for line_up in line_ups:
        named = mix_label(line_up)
        for each in _variants(line_up, parameters, named):
            if each.line_up in found and found[each.line_up].named == named:
                raise InputError(f"vary: {mix_label(each.line_up)} is given twice")
            if each.line_up in found:
                raise InputError(
                    f"{mix_label(each.line_up)} is both named and a value of vary; "
                    "leave one of them out"
                )
            varied = {"policy": named} if "policy" in axes else {}
            found[each.line_up] = each._replace(varied=varied | each.varied)
    return list(found.values())


def _check_seeds(cells: list[Cell], runs: int) -> None:
    seeds = sorted({cell.scenario.seed for cell in cells})
    if seeds[-1] + runs - 1 > limits.MAX_SEED:
        raise InputError(f"seed + runs goes past the largest seed, {limits.MAX_SEED}")
    if any(later - earlier < runs for earlier, later in itertools.pairwise(seeds)):
        log.warning("warning: seeds less than %d apart share runs, as run i has seed + i", runs)


def plan_cells(settings: dict[str, Any]) -> list[Cell]:
    check_single_values(settings)
    keys = validated(SweepKeys, settings)
    axes = {key: checked_values(key, values) for key, values in read_axes(keys.vary or {}).items()}
    of_policies: Axes = {key: axes.pop(key) for key in list(axes) if key.split(".")[0] == "policy"}
    _check_clock(settings, axes)
    if sum(not isinstance(each, list) for each in axes.get("power_db", ())) > 1:
        raise InputError(
            "vary power_db: one power for all sources changes nothing; write each list of "
            "powers in brackets, as in power_db=[0,0],[10,0]"
        )
    variants = _policy_variants(keys, of_policies)
    lists = (*axes.values(), *_channel_lists(keys).values(), keys.sources, variants)
    if (count := math.prod(map(len, lists))) > limits.MAX_CELLS:
        raise InputError(
            f"this sweep has {count:,} cells, over the limit of {limits.MAX_CELLS:,}; "
            "give fewer values"
        )
    measure = functools.cache(measured_channels)  # a trace takes seconds to read
    rows = functools.cache(measured_rows)
    instances = [
        each for point in _points(axes) for each in _instances(settings, point, measure, rows)
    ]
    if "capture" in axes.get("collision", ()):
        instances = list(map(_without_capture_keys, instances))
    instances = instances if keys.crowded else _without_crowded(instances)
    read = functools.cache(response_times)

    def scenario(settings: dict[str, Any]) -> Scenario:
        return with_policies_checked(with_measured_delays(build_scenario(settings), read))

    cells = [
        Cell(
            scenario(instance.settings | {"policy": each.line_up}),
            keys.runs,
            instance.shuffle,
            instance.varied | each.varied,
            instance.grid,
            each.named,
        )
        for instance, each in itertools.product(instances, variants)
    ]
    _check_seeds(cells, keys.runs)
    links = (link for cell in cells for link in cell.scenario.impairments)
    if "impairments.tail_sigma" in axes and not any(link.tail_ms for link in links):
        raise InputError("impairments.tail_sigma has no effect without tail_ms; give that too")
    return cells
