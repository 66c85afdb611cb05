"""The checks that involve several keys of a scenario. Each raises ValueError with the cause."""

import itertools
import re
from typing import TYPE_CHECKING

from shared.config.fields import declared_in

if TYPE_CHECKING:
    from shared.config.scenario import Scenario


def check_across_keys(scenario: "Scenario") -> None:
    _check_per_source_keys(scenario)
    _check_devices(scenario)
    _check_mu_changes(scenario)
    _check_clock(scenario)
    _check_impairments(scenario)
    _check_faults(scenario)


def _check_per_source_keys(scenario: "Scenario") -> None:
    for key, declared in declared_in(type(scenario)).items():
        rule, value = declared.setting.per_source, getattr(scenario, key)
        if not rule or value == declared.field.default or (rule.one_for_all and len(value) == 1):
            continue
        if len(value) != scenario.sources:
            hint = "; give one, or one per source" if rule.one_for_all else ""
            raise ValueError(
                f"{key} has {len(value)} {rule.entries} for {scenario.sources} sources{hint}"
            )


def _check_devices(scenario: "Scenario") -> None:
    devices, external = scenario.devices, scenario.external
    if external > scenario.sources:
        raise ValueError(f"external is {external}, more than the {scenario.sources} sources")
    if devices and not len(devices) == len(set(devices)) == external:
        raise ValueError(f"devices must be {external} distinct names, as external says")
    if any(re.fullmatch(r"source-\d+", name) for name in devices):
        raise ValueError("devices: names like source-1 belong to the built-in sources")


def _check_mu_changes(scenario: "Scenario") -> None:
    for change in scenario.mu_changes:
        where = f"the change of mu at slot {change.slot}"
        if (rows := len(change.source_mu)) not in (0, scenario.sources):
            raise ValueError(f"{where}: source_mu has {rows} rows for {scenario.sources} sources")
        if len(change.mu) != scenario.channels:
            raise ValueError(f"{where} has {len(change.mu)} values, not {scenario.channels}")
        if change.slot > scenario.slots:
            raise ValueError(f"{where} comes after the last slot, {scenario.slots}")
    if any(a.slot >= b.slot for a, b in itertools.pairwise(scenario.mu_changes)):
        raise ValueError("mu_changes must be in rising order of slot")


def _check_clock(scenario: "Scenario") -> None:
    if scenario.virtual_time and scenario.slot_ms is None:
        raise ValueError("virtual_time needs slot_ms: lock-step has no clock to simulate")
    if scenario.virtual_time and scenario.external:
        raise ValueError(
            "virtual_time cannot have outside devices, which live on the wall clock; measure "
            "one in a run, and name that run as an impairment's measured_run"
        )
    for key in ("virtual_decision_ms", "virtual_server_ms"):
        if getattr(scenario, key) and not scenario.virtual_time:
            raise ValueError(f"{key} needs virtual_time: on the wall clock, the host sets it")


def _check_impairments(scenario: "Scenario") -> None:
    for each in scenario.impairments:
        if (each.source or 1) > scenario.sources:
            raise ValueError(f"an impairment names source {each.source} of {scenario.sources}")
    for source, direction in itertools.product(range(1, scenario.sources + 1), ("up", "down")):
        if sum(each.covers(source, direction) for each in scenario.impairments) > 1:
            raise ValueError(f"two impairments cover source {source}'s {direction} link")


def _check_faults(scenario: "Scenario") -> None:
    for fault in scenario.faults:
        where = f"the fault at slot {fault.slot}"
        if fault.slot > scenario.slots:
            raise ValueError(f"{where} comes after the last slot, {scenario.slots}")
        if fault.source > scenario.sources:
            raise ValueError(f"{where} names source {fault.source} of {scenario.sources}")
        if fault.source > scenario.built_in and fault.action not in ("cut-off", "reconnect"):
            raise ValueError(f"{where} cannot {fault.action} an outside device")
    if scenario.faults and not scenario.timeouts and scenario.slot_ms is None:
        raise ValueError("lock-step faults need the timeouts, or the run would wait for ever")
