"""Merges a scenario's file, variables and flags. Each overrides the one before."""

import logging
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from aoi_testbed.inputs.axes import Axes, fixes, read_axes
from aoi_testbed.inputs.k7 import TRACE_KEYS, with_channels
from aoi_testbed.inputs.known_keys import checked_keywords, declarations
from aoi_testbed.inputs.measured_delays import with_measured_delays
from aoi_testbed.inputs.measured_mu import with_measured_mu
from aoi_testbed.inputs.scenario_file import read_scenario_file
from aoi_testbed.inputs.sweep_keys import SPACED_KEYS
from shared.config.policy_spec import is_custom_policy
from shared.config.scenario import Scenario, build_scenario
from shared.errors import InputError, printable
from shared.system.files import user_path

log = logging.getLogger(__name__)

_WAYS_TO_SET_MU = (("mu",), ("source_mu",), ("source_mu_run",), TRACE_KEYS, SPACED_KEYS)


def _from_environment(for_sweep: bool) -> dict[str, str]:
    return {
        key: value
        for key, declared in declarations(for_sweep).items()
        if declared.variable and (value := os.environ.get(declared.variable, "").strip())
    }


def _other_ways_to_set_mu(keys: set[str]) -> set[str]:
    """The keys of earlier layers that are dropped, because these keys set mu in another way."""
    used = [way for way in _WAYS_TO_SET_MU if keys & set(way)]
    if len(used) > 1:
        first, second = (next(key for key in way if key in keys) for way in used[:2])
        raise InputError(f"{first} and {second} both set the channels; give one of them")
    return {key for way in _WAYS_TO_SET_MU if used and way not in used for key in way}


def gather_settings(
    path: Path | None, flags: Mapping[str, Any], for_sweep: bool = False
) -> dict[str, Any]:
    """Merge the three layers, with values unchecked. None, or an empty variable, is unset."""
    path = path or (user_path(named) if (named := os.environ.get("AOI_SCENARIO")) else None)
    settings: dict[str, Any] = {}
    axes: Axes = {}
    in_file, variables, given = layers = (
        read_scenario_file(path, for_sweep) if path else {},
        _from_environment(for_sweep),
        checked_keywords(flags, for_sweep),
    )
    if not for_sweep and "medium" not in in_file | variables | given:
        variables.pop("channels", None)  # it is then meant for sweeps
    for layer in layers:
        varied = read_axes(layer.pop("vary", {}))
        if both := [key for key in varied if fixes(layer, key)]:
            raise InputError(f"{printable(both[0])} is both fixed and varied; give one of them")
        replaced = _other_ways_to_set_mu({*layer, *varied})
        for key in [key for key in axes if key in replaced or fixes(layer, key)]:
            log.info("%s is not varied, as a flag or a variable sets it", key)
            del axes[key]
        kept = settings.keys() - replaced - varied.keys()
        settings = {key: value for key, value in settings.items() if key in kept} | layer
        axes |= varied
    return settings | ({"vary": axes} if axes else {})


def resolve_scenario(settings: dict[str, Any], load_policies: bool = True) -> Scenario:
    """The checked scenario, with any measured trace read and any custom policy found."""
    scenario = with_measured_delays(build_scenario(with_channels(with_measured_mu(settings))))
    if load_policies:
        return with_policies_checked(scenario)
    _check_fit(scenario, [each for each in scenario.policy if not is_custom_policy(each)])
    return scenario


def asks_for_virtual_time(settings: Mapping[str, Any]) -> bool:
    return build_scenario(
        {"slot_ms": 1, "virtual_time": settings.get("virtual_time", False)}
    ).virtual_time


def on_the_wall_clock(settings: dict[str, Any], who: str) -> dict[str, Any]:
    if asks_for_virtual_time(settings):
        raise InputError(
            f"{who} cannot have virtual_time, which runs every role in one process; "
            "use 'aoi-testbed run --virtual-time'"
        )
    return settings


def _check_fit(scenario: Scenario, policies: Iterable[str]) -> None:
    from source_agent.policy_lookup import check_fit

    for policy in dict.fromkeys(policies):
        knows_horizon = "clock" not in scenario.hide
        check_fit(policy, scenario.sources, scenario.channels, knows_horizon, scenario.hide)


def with_policies_checked(scenario: Scenario) -> Scenario:
    """Loads each policy, and gives its parameters the one spelling that results store."""
    from aoi_testbed.medium.lookup import with_medium_checked
    from source_agent.policy_lookup import checked_spec, full_spec

    scenario = with_medium_checked(scenario)
    policy = tuple(str(checked_spec(each)) for each in scenario.policy)
    _check_fit(scenario, policy)
    in_full = tuple(str(full_spec(each)) for each in policy)
    in_full = in_full if in_full != policy else ()
    return scenario.model_copy(update={"policy": policy, "policy_in_full": in_full})
