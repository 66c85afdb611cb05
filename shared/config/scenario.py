"""The scenario: every key that decides what a run does.

A key is a field with a `Setting`. Its flag, AOI_ variable, help and sweep axis follow from that.
The types of values are in fields.py, and nested tables in tables.py.
"""

import bisect
import functools
import itertools
import re
from collections.abc import Iterator
from typing import Annotated, Any, Self, get_args

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from shared import limits
from shared.config import fields, parsing, policy_spec
from shared.config.fields import WHOLE, Delay, PerSource, Rows, Setting, Silence, Slot, one_of
from shared.config.schema_check import validated
from shared.config.tables import Action, Bursts, Fault, Impairment, MuChange, TableWithMu
from shared.errors import InputError, printable
from shared.model.collisions import COLLISION_RULES

__all__ = [
    "Action",
    "Bursts",
    "Fault",
    "Impairment",
    "MuChange",
    "Rows",
    "Scenario",
    "build_scenario",
]

_timed = functools.partial(Setting, in_sweep="timed")
_timeout = functools.partial(Setting, panel="Absences and timeouts", in_sweep="timeout")


class Scenario(TableWithMu):
    sources: Annotated[
        fields.Source, Setting("Number of sources, unless a per-source list sets it.", "M")
    ] = 3
    mu: Annotated[
        fields.Mu,
        Setting("Each channel's success probability.", "LIST", vary_example="[.9,.8],[.5,.4]"),
    ] = (0.8, 0.75, 0.7, 0.65, 0.6)
    source_mu: Annotated[
        fields.SourceMu,
        Setting(
            "In place of mu, a row for each source: 0.9,0.5;0.4,0.8.",
            "ROWS",
            per_source=PerSource("rows"),
            vary_example="[[.9,.5],[.4,.8]],[[.9,.9],[.4,.4]]",
        ),
    ] = ()
    policy: Annotated[
        tuple[str, ...],
        BeforeValidator(policy_spec.policy_names),
        Setting(
            f"One policy, or one per source: {', '.join(policy_spec.POLICY_NAMES)}, "
            "or your own as FILE.py:Class. 'NAME(KEY=VALUE)' sets parameters.",
            "NAMES",
            per_source=PerSource("names", one_for_all=True, sets_sources=False),
        ),
    ] = ("dlh-aa",)
    # `policy` with the defaults of the parameters that it leaves out. Users cannot give this key.
    policy_in_full: tuple[str, ...] = ()
    slots: Annotated[Slot, Setting("Number of slots.", "T")] = 20_000
    seed: Annotated[
        int, Field(ge=0, le=limits.MAX_SEED), WHOLE, Setting("Seed of every random draw.", "INT")
    ] = 1
    slot_ms: Annotated[
        fields.SlotLength | None,
        Setting("Slots this long, on the wall clock or a virtual one.", "MS", unset="lock-step"),
    ] = None
    virtual_time: Annotated[
        bool,
        _timed(
            "With --slot-ms: a simulated clock, on which nothing waits. A sweep has no other.",
            unset="only in a sweep",
        ),
    ] = False
    virtual_decision_ms: Annotated[
        Delay, _timed("On the virtual clock, how long a source takes to decide.", "MS")
    ] = 0.0
    virtual_server_ms: Annotated[
        Delay, _timed("On the virtual clock, how long the MQTT server takes, each way.", "MS")
    ] = 0.0

    collision: Annotated[
        str,
        one_of(COLLISION_RULES),
        Setting(f"Who gets a channel that several pick: {', '.join(COLLISION_RULES)}.", "RULE"),
    ] = "random-winner"
    weights: Annotated[
        fields.Weights,
        Setting("The weight of each source's age.", "LIST", unset="1 each", per_source=PerSource()),
    ] = ()
    hide: Annotated[
        fields.HiddenList,
        Setting(
            "What sources are not told: any of number, clock and collisions.",
            "LIST",
            unset="nothing",
        ),
    ] = ()
    feedback_delay: Annotated[
        int,
        Field(ge=0, le=limits.MAX_FEEDBACK_DELAY),
        WHOLE,
        Setting("Slots by which every outcome comes late: more time to answer.", "SLOTS"),
    ] = 0
    age_limit: Annotated[
        Slot | None, Setting("Report the share of slots with a larger age.", "SLOTS", unset="none")
    ] = None
    mu_changes: Annotated[tuple[MuChange, ...], Setting("Later values of mu.")] = ()
    bursts: Annotated[Bursts | None, Setting("Good and bad periods of each channel.")] = None
    # The trace is read once, before the run, into `mu` or `source_mu`, and `mu_changes`.
    k7: Annotated[
        str | None, Setting("Take mu from this k7 connectivity trace.", "FILE", is_path=True)
    ] = None
    link: Annotated[
        fields.Links,
        Setting(
            "The trace's link for all sources, or one each: 1:21,5:21 or '*:21'.",
            "SRC:DST",
            vary_example="[1:21,5:21],[1:7,5:7]",
        ),
    ] = None
    k7_replay: Annotated[bool, Setting("Replay the trace's changes over the run.")] = False
    # A stored run that has a trace but lacks this key was made with "unknown".
    k7_silence: Annotated[
        Annotated[Silence, one_of(get_args(Silence))] | None,
        Setting(
            "A round without a row in the trace is lost (pdr 0) or unknown (left out).",
            "READING",
            unset="lost, unless the trace has a pdr of 0",
        ),
    ] = None

    external: Annotated[
        int,
        Field(ge=0, le=limits.MAX_SOURCES),
        WHOLE,
        Setting("Number of sources that are outside devices.", "K", in_sweep="refused"),
    ] = 0
    devices: Annotated[
        tuple[Annotated[str, Field(pattern=limits.DEVICE_NAME)], ...],
        BeforeValidator(parsing.items),
        Setting("The outside devices' names.", "NAMES", unset="device-1,...", in_sweep="ignored"),
    ] = ()
    impairments: Annotated[tuple[Impairment, ...], _timed("What links do to messages.")] = ()
    faults: Annotated[tuple[Fault, ...], _timed("What is done to sources, and when.")] = ()

    on_absence: Annotated[
        fields.OnAbsence,
        one_of(get_args(fields.OnAbsence)),
        _timeout("continue or stop, when a source is gone.", "RULE"),
    ] = "continue"
    timeouts: Annotated[
        bool, _timeout("Without timeouts, everyone waits for ever: for use with a debugger.")
    ] = True
    source_timeout_s: Annotated[
        fields.Timeout, _timeout("How long a source may be silent before it is gone.", "S")
    ] = 5.0
    peer_timeout_s: Annotated[
        float,
        Field(ge=2, le=limits.MAX_TIMEOUT_S),
        fields.SECONDS,
        _timeout("How long the channel broker or the MQTT server may be silent.", "S"),
    ] = 30.0
    join_timeout_s: Annotated[
        fields.Timeout,
        _timeout("How long to wait at the start, and for a monitor to come back.", "S"),
    ] = 300.0
    buffer_slots: Annotated[
        Slot, _timeout("Slots held for a monitor that is behind.", "COUNT", in_sweep="ignored")
    ] = 10_000

    @property
    def channels(self) -> int:
        return len(self.mu)

    @property
    def built_in(self) -> int:
        """Sources 1 to this number are started by the testbed; the rest are outside devices."""
        return self.sources - self.external

    @property
    def device_names(self) -> tuple[str, ...]:
        return self.devices or tuple(f"device-{index + 1}" for index in range(self.external))

    @property
    def schedule(self) -> list[Fault]:
        return sorted(self.faults, key=lambda fault: fault.slot)

    @property
    def every_source_mu(self) -> list[Rows]:
        return [self.source_mu, *(change.source_mu for change in self.mu_changes)]

    def policy_of(self, source: int) -> str:
        return self.policy[source - 1 if len(self.policy) > 1 else 0]

    @property
    def parameters(self) -> list[dict[str, policy_spec.Value]]:
        """The parameters of each entry of `policy`, with their defaults."""
        specs = map(policy_spec.PolicySpec.read, self.policy_in_full or self.policy)
        return [dict(spec.parameters) for spec in specs]

    def stages(self, first_slot: int, count: int) -> Iterator[tuple[slice, "Scenario | MuChange"]]:
        """Split `count` slots into stretches of constant μ, as slices that count from 0."""
        index = bisect.bisect_right(self.mu_changes, first_slot, key=lambda change: change.slot)
        start, stage = 0, self.mu_changes[index - 1] if index else self
        for change in itertools.islice(self.mu_changes, index, None):
            stop = change.slot - first_slot
            if stop >= count:
                break
            yield slice(start, stop), stage
            start, stage = stop, change
        yield slice(start, count), stage

    def bounded(self, timeout_s: float) -> float:
        """The timeout, or for ever where timeouts are turned off."""
        return timeout_s if self.timeouts else float("inf")

    @classmethod
    def _with_derived_keys(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Without `sources`, the first key that has an entry for each source gives their number."""
        table = super()._with_derived_keys(table)
        for key, declared in fields.declared_in(cls).items():
            rule = declared.setting.per_source
            if "sources" in table or key not in table or not (rule and rule.sets_sources):
                continue
            try:
                count = len(declared.schema.validate_python(table[key]))
            except ValidationError:
                continue  # the key's own check names the cause
            if count > limits.MAX_SOURCES:
                limit = f"the limit of {limits.MAX_SOURCES:,} sources"
                raise ValueError(f"{key}: {count:,} {rule.entries} are over {limit}")
            if count > (1 if rule.one_for_all else 0):
                return table | {"sources": count}
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._check_per_source_keys()
        self._check_devices()
        self._check_mu_changes()
        self._check_clock()
        self._check_impairments()
        self._check_faults()
        return self

    def _check_per_source_keys(self) -> None:
        for key, declared in fields.declared_in(type(self)).items():
            rule, value = declared.setting.per_source, getattr(self, key)
            if not rule or value == declared.field.default:
                continue
            if len(value) != self.sources and not (rule.one_for_all and len(value) == 1):
                hint = "; give one, or one per source" if rule.one_for_all else ""
                raise ValueError(
                    f"{key} has {len(value)} {rule.entries} for {self.sources} sources{hint}"
                )

    def _check_devices(self) -> None:
        devices, external = self.devices, self.external
        if external > self.sources:
            raise ValueError(f"external is {external}, more than the {self.sources} sources")
        if devices and not len(devices) == len(set(devices)) == external:
            raise ValueError(f"devices must be {external} distinct names, as external says")
        if any(re.fullmatch(r"source-\d+", name) for name in devices):
            raise ValueError("devices: names like source-1 belong to the built-in sources")

    def _check_mu_changes(self) -> None:
        for change in self.mu_changes:
            where = f"the change of mu at slot {change.slot}"
            if (rows := len(change.source_mu)) not in (0, self.sources):
                raise ValueError(f"{where}: source_mu has {rows} rows for {self.sources} sources")
            if len(change.mu) != self.channels:
                raise ValueError(f"{where} has {len(change.mu)} values, not {self.channels}")
            if change.slot > self.slots:
                raise ValueError(f"{where} comes after the last slot, {self.slots}")
        if any(a.slot >= b.slot for a, b in itertools.pairwise(self.mu_changes)):
            raise ValueError("mu_changes must be in rising order of slot")

    def _check_clock(self) -> None:
        if self.virtual_time and self.slot_ms is None:
            raise ValueError("virtual_time needs slot_ms: lock-step has no clock to simulate")
        if self.virtual_time and self.external:
            raise ValueError(
                "virtual_time cannot have outside devices, which live on the wall clock; measure "
                "one in a run, and name that run as an impairment's measured_run"
            )
        for key in ("virtual_decision_ms", "virtual_server_ms"):
            if getattr(self, key) and not self.virtual_time:
                raise ValueError(f"{key} needs virtual_time: on the wall clock, the host sets it")

    def _check_impairments(self) -> None:
        for each in self.impairments:
            if (each.source or 1) > self.sources:
                raise ValueError(f"an impairment names source {each.source} of {self.sources}")
        for source, direction in itertools.product(range(1, self.sources + 1), ("up", "down")):
            if sum(each.covers(source, direction) for each in self.impairments) > 1:
                raise ValueError(f"two impairments cover source {source}'s {direction} link")

    def _check_faults(self) -> None:
        for fault in self.faults:
            where = f"the fault at slot {fault.slot}"
            if fault.slot > self.slots:
                raise ValueError(f"{where} comes after the last slot, {self.slots}")
            if fault.source > self.sources:
                raise ValueError(f"{where} names source {fault.source} of {self.sources}")
            if fault.source > self.built_in and fault.action not in ("cut-off", "reconnect"):
                raise ValueError(f"{where} cannot {fault.action} an outside device")
        if self.faults and not self.timeouts and self.slot_ms is None:
            raise ValueError("lock-step faults need the timeouts, or the run would wait for ever")


def build_scenario(settings: dict[str, Any]) -> Scenario:
    scenario = validated(Scenario, settings)
    for path in (*scenario.policy, scenario.k7 or ""):
        if any("\ud800" <= char <= "\udfff" for char in path):  # bytes that could not be decoded
            raise InputError(
                f"the path {printable(path)} cannot be stored, as it is not in the locale's "
                "encoding: rename it, or set PYTHONUTF8=1"
            )
    return scenario
