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

from pydantic import (
    BeforeValidator,
    Field,
    SerializerFunctionWrapHandler,
    ValidationError,
    model_serializer,
    model_validator,
)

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

CAPTURE_KEYS = ("power_db", "capture_db")

_POLICIES = ", ".join(policy_spec.POLICY_NAMES)

_common = functools.partial(Setting, panel=fields.COMMON)
_timing = functools.partial(Setting, panel="Timing")
_timed = functools.partial(_timing, in_sweep="timed")
_measured = functools.partial(Setting, panel="Measured channels")
_devices = functools.partial(Setting, panel="Outside devices")
_timeout = functools.partial(Setting, panel="Absences and timeouts", in_sweep="timeout")


class Scenario(TableWithMu):
    sources: Annotated[
        fields.Source,
        _common(
            "The number of sources. If you give a list with an entry for each source, such as "
            "weights, you can leave this out.",
            "COUNT",
        ),
    ] = 3
    mu: Annotated[
        fields.Mu,
        _common(
            "Each channel's success probability: the chance that an update sent on it arrives. "
            "The list has one value for each channel.",
            "LIST",
            vary_example="[.9,.8],[.5,.4]",
        ),
    ] = (0.8, 0.75, 0.7, 0.65, 0.6)
    source_mu: Annotated[
        fields.SourceMu,
        Setting(
            "Give each source its own success probabilities, in place of mu. Semicolons "
            "separate the sources: '0.9,0.5;0.4,0.8'.",
            "ROWS",
            per_source=PerSource("rows"),
            vary_example="[[.9,.5],[.4,.8]],[[.9,.9],[.4,.4]]",
        ),
    ] = ()
    policy: Annotated[
        tuple[str, ...],
        BeforeValidator(policy_spec.policy_names),
        _common(
            "The rule by which a source picks a channel. Give one for all sources, or one for "
            "each. Your own is written FILE.py:Class, and 'NAME(KEY=VALUE)' sets a parameter. "
            f"The built-in policies are {_POLICIES}.",
            "NAMES",
            per_source=PerSource("names", one_for_all=True, sets_sources=False),
        ),
    ] = ("dlh-aa",)
    # `policy` with the defaults of the parameters that it leaves out. Users cannot give this key.
    policy_in_full: tuple[str, ...] = ()
    slots: Annotated[
        Slot,
        _common(
            "The length of a run, in slots. In one slot, each source may send one update.", "COUNT"
        ),
    ] = 20_000
    seed: Annotated[
        int,
        Field(ge=0, le=limits.MAX_SEED),
        WHOLE,
        _common("The seed of all random numbers. Use the same seed to repeat a run.", "NUMBER"),
    ] = 1
    slot_ms: Annotated[
        fields.SlotLength | None,
        _timing(
            "Give each slot this length in milliseconds. A source that answers too late then "
            "misses the slot.",
            "MS",
            unset="no fixed length, so each slot waits for every source",
        ),
    ] = None
    virtual_time: Annotated[
        bool,
        _timed(
            "Simulate the clock, so that slots of slot_ms take no real waiting. A sweep with "
            "slot_ms always does this.",
            unset="off, except in a sweep",
        ),
    ] = False
    virtual_decision_ms: Annotated[
        Delay,
        _timed("With virtual_time, the milliseconds that a source takes to pick a channel.", "MS"),
    ] = 0.0
    virtual_server_ms: Annotated[
        Delay,
        _timed(
            "With virtual_time, the milliseconds that the MQTT server takes to pass on a message.",
            "MS",
        ),
    ] = 0.0

    collision: Annotated[
        str,
        one_of(COLLISION_RULES),
        Setting(
            f"The rule for sources that pick the same channel: {', '.join(COLLISION_RULES)}. "
            "With random-winner, one of them gets the channel. With all-lose, none does. With "
            "capture, the strongest does, if it is far enough above the others.",
            "RULE",
        ),
    ] = "random-winner"
    power_db: Annotated[
        tuple[fields.Decibels, ...],
        Field(min_length=1),
        fields.list_of(parsing.decibels),
        Setting(
            "With the collision rule capture, each source's mean received power in dB. Only the "
            "differences between the sources matter.",
            "LIST",
            per_source=PerSource(one_for_all=True),
        ),
    ] = (0.0,)
    capture_db: Annotated[
        fields.Decibels,
        Field(ge=0),
        Setting(
            "With the collision rule capture, the dB by which the strongest source must exceed "
            "the sum of the others.",
            "DB",
        ),
    ] = 3.0
    medium: Annotated[
        str | None,
        BeforeValidator(policy_spec.medium_name),
        Setting(
            "What decides which attempts get through: your own class as FILE.py:Class, or "
            "gateway for a real radio. It needs channels, or a mu from which to estimate regret.",
            "NAME",
            unset="the channels' mu",
        ),
    ] = None
    # Once the scenario is checked, this is always the number of channels. If given, `mu` is empty.
    channels: Annotated[
        int,
        Field(ge=1, le=limits.MAX_CHANNELS),
        WHOLE,
        Setting(
            "The number of channels of a medium whose mu you do not know. The run then has "
            "nothing to be compared with, so it reports no regret.",
            "COUNT",
            unset="the length of mu",
        ),
    ] = 0
    weights: Annotated[
        fields.Weights,
        Setting(
            "How much each source's age counts in the total age. The list has one weight for "
            "each source.",
            "LIST",
            unset="1 each",
            per_source=PerSource(),
        ),
    ] = ()
    hide: Annotated[
        fields.HiddenList,
        Setting(
            "What the sources are not told. The list may have number (which source it is), "
            "clock (the common slot number and the run's length) and collisions (whether a "
            "failure was a collision).",
            "LIST",
            unset="nothing",
        ),
    ] = ()
    feedback_delay: Annotated[
        int,
        Field(ge=0, le=limits.MAX_FEEDBACK_DELAY),
        WHOLE,
        _timing(
            "A source learns the outcome of each attempt this many slots late. That gives a "
            "slow link more time to answer.",
            "SLOTS",
        ),
    ] = 0
    age_limit: Annotated[
        Slot | None,
        Setting(
            "Also report the share of slots in which a source's age was above this limit. The "
            "run itself does not change.",
            "SLOTS",
            unset="none",
        ),
    ] = None
    mu_changes: Annotated[
        tuple[MuChange, ...],
        Setting("Changes of the channels' success probabilities during the run."),
    ] = ()
    bursts: Annotated[
        Bursts | None, Setting("Make each channel switch at random between good and bad periods.")
    ] = None
    # The run is read once, before this one, into `source_mu`.
    source_mu_run: Annotated[
        str | None,
        _measured(
            "Take source_mu from the measured_mu of the run that is stored in this folder. The "
            "policy survey makes such a run.",
            "FOLDER",
            is_path=True,
        ),
    ] = None
    # The trace is read once, before the run, into `mu` or `source_mu`, and `mu_changes`.
    k7: Annotated[
        str | None,
        _measured(
            "Take the success probabilities from this file of radio measurements, in the k7 "
            "format.",
            "FILE",
            is_path=True,
        ),
    ] = None
    link: Annotated[
        fields.Links,
        _measured(
            "Which radio link of the k7 file to use, as sender:receiver. Give one for all "
            "sources, or one for each, as in 1:21,5:21. '*:21' means every link to node 21.",
            "SRC:DST",
            vary_example="[1:21,5:21],[1:7,5:7]",
        ),
    ] = None
    k7_replay: Annotated[
        bool,
        _measured(
            "Let the channels change during the run as they did in the k7 file, instead of "
            "using their means."
        ),
    ] = False
    # A stored run that has a trace but lacks this key was made with "unknown".
    k7_silence: Annotated[
        Annotated[Silence, one_of(get_args(Silence))] | None,
        _measured(
            "What a missing measurement in the k7 file means: 'lost' counts it as a failure, and "
            "'unknown' ignores it.",
            "RULE",
            unset="lost, unless the file has a row with a delivery ratio of 0",
        ),
    ] = None

    external: Annotated[
        int,
        Field(ge=0, le=limits.MAX_SOURCES),
        WHOLE,
        _devices(
            "How many of the sources are outside devices, which you start yourself. The run "
            "waits for them to join.",
            "COUNT",
            in_sweep="refused",
        ),
    ] = 0
    devices: Annotated[
        tuple[Annotated[str, Field(pattern=limits.DEVICE_NAME)], ...],
        BeforeValidator(parsing.items),
        _devices(
            "The names of the outside devices.", "NAMES", unset="device-1,...", in_sweep="ignored"
        ),
    ] = ()
    impairments: Annotated[
        tuple[Impairment, ...],
        _timed("Delay, lose or duplicate the messages between the sources and the channel broker."),
    ] = ()
    faults: Annotated[
        tuple[Fault, ...],
        _timed("Kill, pause or cut off a source at a given slot, or bring it back."),
    ] = ()

    on_absence: Annotated[
        fields.OnAbsence,
        one_of(get_args(fields.OnAbsence)),
        _timeout("What the run does when a source is gone: continue without it, or stop.", "RULE"),
    ] = "continue"
    timeouts: Annotated[
        bool,
        _timeout(
            "Give up on a process that stays silent. Turn this off when you use a debugger, so "
            "that the others wait for ever."
        ),
    ] = True
    source_timeout_s: Annotated[
        fields.Timeout,
        _timeout(
            "The seconds for which a source may be silent before it counts as gone.", "SECONDS"
        ),
    ] = 5.0
    peer_timeout_s: Annotated[
        float,
        Field(ge=2, le=limits.MAX_TIMEOUT_S),
        fields.SECONDS,
        _timeout(
            "The seconds for which the channel broker or the MQTT server may be silent before "
            "the other processes give up.",
            "SECONDS",
        ),
    ] = 30.0
    join_timeout_s: Annotated[
        fields.Timeout,
        _timeout(
            "The seconds to wait for all processes to join at the start, or for a lost monitor "
            "to come back.",
            "SECONDS",
        ),
    ] = 300.0
    buffer_slots: Annotated[
        Slot,
        _timeout(
            "How many slots the channel broker keeps for a monitor that has not stored them yet.",
            "COUNT",
            in_sweep="ignored",
        ),
    ] = 10_000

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
        if "channels" in table and table.get("mu") in ([], ()):  # as it is stored
            table = {key: value for key, value in table.items() if key != "mu"}
        return cls._with_sources(super()._with_derived_keys(table))

    @classmethod
    def _with_sources(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Without `sources`, the first key that has an entry for each source gives their number."""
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

    # A return type would replace the model's JSON schema.
    @model_serializer(mode="wrap")
    def _stored(self, dump: SerializerFunctionWrapHandler):  # type: ignore[no-untyped-def]
        """A stored `channels` beside `mu` would conflict with it, or with one put in its place."""
        table = dump(self)
        if self.mu:
            table.pop("channels", None)
        return table

    @model_validator(mode="after")
    def _check(self) -> Self:
        self._set_channels()
        self._check_unused_keys()
        self._check_per_source_keys()
        if self.medium == policy_spec.GATEWAY:
            self._set_up_gateway()
        self._check_devices()
        self._check_mu_changes()
        self._check_clock()
        self._check_impairments()
        self._check_faults()
        return self

    def _set_channels(self) -> None:
        given = self.model_fields_set & {"mu", "channels"}
        if "channels" in given and not self.medium:
            raise ValueError(
                "channels is for a medium or a sweep; without a medium, give each channel's "
                "success probability, as in --mu 0.8,0.75,0.7"
            )
        if len(given) == 2:
            other = "source_mu" if self.source_mu else "mu"
            raise ValueError(f"{other} and channels both set the channels; give one of them")
        if self.medium and not given:
            raise ValueError(
                "a medium has no default mu: give the number of channels, as in --channels 3, "
                "or give mu, source_mu or source_mu_run"
            )
        # The model is frozen, so the derived value goes straight into its attributes.
        vars(self).update({"mu": ()} if "channels" in given else {"channels": len(self.mu)})

    def _check_unused_keys(self) -> None:
        """A stored scenario has every key, so only a value other than the default is refused."""
        if self.medium and self._differs("collision"):
            raise ValueError("a medium decides the collisions itself; leave out collision")
        for key in filter(self._differs, CAPTURE_KEYS):
            if self.medium:
                raise ValueError(f"{key} has no effect on a medium; leave it out")
            if self.collision != "capture":
                raise ValueError(f"{key} has no effect unless collision is capture")
        for key in filter(self._differs, ("bursts", "mu_changes")):
            if not self.mu:
                raise ValueError(f"{key} has no effect on a medium without a mu; leave it out")

    def _differs(self, key: str) -> bool:
        return bool(getattr(self, key) != type(self).model_fields[key].default)

    def _set_up_gateway(self) -> None:
        if self.virtual_time:
            raise ValueError("the gateway cannot have virtual_time: a radio takes real time")
        if self.slot_ms is None:
            raise ValueError("the gateway needs slot_ms, the time in which a frame must be heard")
        if policy_spec.GATEWAY in self.devices:
            raise ValueError("devices: the name gateway belongs to the gateway")
        for key, count in (("external", self.external), ("devices", len(self.devices))):
            if count not in (0, self.sources):
                raise ValueError(
                    f"with the gateway, all {self.sources} sources are outside devices, but "
                    f"{key} has {count}; change sources, or leave out {key}"
                )
        vars(self)["external"] = self.sources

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
    paths = (*scenario.policy, scenario.k7, scenario.medium, scenario.source_mu_run)
    for path in filter(None, paths):
        if any("\ud800" <= char <= "\udfff" for char in path):  # bytes that could not be decoded
            raise InputError(
                f"the path {printable(path)} cannot be stored, as it is not in the locale's "
                "encoding: rename it, or set PYTHONUTF8=1"
            )
    return scenario
