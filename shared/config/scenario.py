"""The scenario: everything that decides what a run does."""

import bisect
import contextlib
import functools
import itertools
import math
import re
from collections.abc import Iterator
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from shared import limits
from shared.config import number_lists, parsing, policy_spec
from shared.config.fields import Setting
from shared.config.validation import known_keys, validated
from shared.errors import InputError, printable
from shared.model.collisions import COLLISION_RULES

Direction = Literal["up", "down", "both"]
Action = Literal["kill", "restart", "pause", "resume", "cut-off", "reconnect"]
OnAbsence = Literal["continue", "stop"]
Silence = Literal["lost", "unknown"]
Hidden = Literal["number", "clock", "collisions"]
Rows = tuple[tuple[float, ...], ...]

_PAPERS_MU = (0.8, 0.75, 0.7, 0.65, 0.6)


def _one_of(literal: Any) -> BeforeValidator:
    return BeforeValidator(lambda value: parsing.keyword(value, get_args(literal)))


_WHOLE = BeforeValidator(parsing.whole_number)
_MS = BeforeValidator(parsing.milliseconds)
_SECONDS = BeforeValidator(parsing.seconds)
_Slot = Annotated[int, Field(ge=1, le=limits.MAX_SLOTS), _WHOLE]
_Source = Annotated[int, Field(ge=1, le=limits.MAX_SOURCES), _WHOLE]
_Probability = Annotated[float, BeforeValidator(parsing.probability)]
_Delay = Annotated[float, Field(ge=0, le=limits.MAX_DELAY_MS), _MS]
_Timeout = Annotated[float, Field(ge=0.5, le=limits.MAX_TIMEOUT_S), _SECONDS]
_SlotLength = Annotated[
    float, Field(ge=0.01, le=limits.MAX_SLOT_MS), BeforeValidator(parsing.to_microsecond)
]
_Mu = Annotated[
    tuple[float, ...],
    Field(min_length=1, max_length=limits.MAX_CHANNELS),
    BeforeValidator(number_lists.channels),
]
_SourceMu = Annotated[Rows, BeforeValidator(number_lists.rows)]


def _hidden(value: object) -> list[str]:
    words = [word for entry in parsing.items(value) for word in str(entry).split("+") if word]
    if [word.lower() for word in words] in (["nothing"], ["none"]):
        return []
    given = {parsing.keyword(word, get_args(Hidden), "word") for word in words}
    return [word for word in get_args(Hidden) if word in given]


def _links(value: object) -> object:
    if isinstance(value, list | tuple):
        return ",".join(map(str, value))
    return value.strip("[]") if isinstance(value, str) else value


def _number_or_name(value: object) -> object:
    if isinstance(value, str) and not value.strip().isdecimal():
        return value.strip()
    if value is not None and not 1 <= (value := parsing.whole_number(value)) <= limits.MAX_SOURCES:
        raise ValueError(f"{value} is not between 1 and {limits.MAX_SOURCES}")
    return value


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _respell_keys(cls, table: Any) -> Any:
        return known_keys(table, cls.model_fields) if isinstance(table, dict) else table


class _Stage(_Table):
    """Has `mu` and `source_mu`. Where the latter is given, `mu` is the mean of its rows."""

    @model_validator(mode="before")
    @classmethod
    def _from_rows(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        table = known_keys(table, cls.model_fields)
        try:
            rows = number_lists.rows(table.get("source_mu", ()))
        except ValueError as error:
            raise ValueError(f"source_mu: {error}") from None
        if not rows:
            return table
        means = [round(math.fsum(column) / len(rows), 12) for column in zip(*rows, strict=True)]
        if "mu" in table and table["mu"] not in (means, tuple(means)):  # as when it was stored
            raise ValueError("mu and source_mu both set the channels; give one of them")
        return table | {"mu": means, "source_mu": rows}


class MuChange(_Stage):
    """From `slot` on, the channels have this μ."""

    slot: _Slot
    mu: _Mu
    source_mu: _SourceMu = ()


class Bursts(_Table):
    """Gilbert–Elliott: each channel is good (success μ) or bad (success `bad_factor` · μ)."""

    to_bad: _Probability
    to_good: _Probability
    bad_factor: _Probability = 0.0

    @model_validator(mode="after")
    def _can_move(self) -> Self:
        if self.to_bad == self.to_good == 0:
            raise ValueError("to_bad and to_good cannot both be 0")
        return self


class Impairment(_Table):
    """What one source's link, or every link, does to messages. Up is towards the channel broker."""

    source: _Source | None = None
    direction: Annotated[Direction, _one_of(Direction)] = "both"
    delay_ms: _Delay = 0.0
    jitter_ms: _Delay = 0.0
    loss: _Probability = 0.0
    duplication: _Probability = 0.0
    tail_ms: _Delay = 0.0  # the median of a further, log-normal delay
    tail_sigma: Annotated[float, Field(ge=0, le=5), BeforeValidator(parsing.real_number)] = 1.0
    # Round trips, each as likely as the next, and where they came from. That run is read once.
    measured_ms: Annotated[
        tuple[_Delay, ...],
        Field(max_length=limits.MAX_MEASURED_TIMES),
        BeforeValidator(lambda value: number_lists.entries(value, parsing.milliseconds)),
    ] = ()
    measured_run: str | None = None
    measured_source: Annotated[int | str | None, BeforeValidator(_number_or_name)] = None

    @model_validator(mode="after")
    def _names_a_run(self) -> Self:
        if self.measured_source is not None and self.measured_run is None:
            raise ValueError("measured_source needs measured_run, the folder of a stored run")
        return self

    def covers(self, source: int, direction: str) -> bool:
        return self.source in (None, source) and self.direction in ("both", direction)


class Fault(_Table):
    """Done to a source just before `slot` opens."""

    slot: _Slot
    source: _Source
    action: Annotated[Action, _one_of(Action)]


_timed = functools.partial(Setting, in_sweep="timed")
_patience = functools.partial(Setting, panel="Absences and timeouts", in_sweep="timeout")


class Scenario(_Stage):
    """A field with a Setting is a user's key: its flag, variable and help come from here."""

    sources: Annotated[
        _Source, Setting("Number of sources, unless rows, links or weights set it.", "M")
    ] = 3
    mu: Annotated[_Mu, Setting("Each channel's success probability.", "LIST")] = _PAPERS_MU
    source_mu: Annotated[
        _SourceMu, Setting("In place of mu, a row for each source: 0.9,0.5;0.4,0.8.", "ROWS")
    ] = ()
    policy: Annotated[
        tuple[str, ...],
        BeforeValidator(policy_spec.policy_names),
        Setting(
            f"One policy, or one per source: {', '.join(policy_spec.POLICY_NAMES)}, "
            "or your own as FILE.py:Class. 'NAME(KEY=VALUE)' sets parameters.",
            "NAMES",
        ),
    ] = ("dlh-aa",)
    # `policy` with its defaults, if it leaves any out. It is worked out, and never given.
    policy_in_full: tuple[str, ...] = ()
    slots: Annotated[_Slot, Setting("Number of slots.", "T")] = 20_000
    seed: Annotated[
        int, Field(ge=0, le=limits.MAX_SEED), _WHOLE, Setting("Seed of every random draw.", "INT")
    ] = 1
    slot_ms: Annotated[
        _SlotLength | None,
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
        _Delay, _timed("On the virtual clock, how long a source takes to decide.", "MS")
    ] = 0.0
    virtual_server_ms: Annotated[
        _Delay, _timed("On the virtual clock, how long the MQTT server takes, each way.", "MS")
    ] = 0.0

    collision: Annotated[
        str,
        BeforeValidator(lambda value: parsing.keyword(value, COLLISION_RULES)),
        Setting(f"Who gets a channel that several pick: {', '.join(COLLISION_RULES)}.", "RULE"),
    ] = "random-winner"
    weights: Annotated[
        tuple[float, ...],
        BeforeValidator(number_lists.weights),
        Setting("What each source's age counts for.", "LIST", unset="1 each"),
    ] = ()
    hide: Annotated[
        tuple[Hidden, ...],
        BeforeValidator(_hidden),
        Setting(
            "What sources are not told: any of number, clock and collisions.",
            "LIST",
            unset="nothing",
        ),
    ] = ()
    feedback_delay: Annotated[
        int,
        Field(ge=0, le=limits.MAX_FEEDBACK_DELAY),
        _WHOLE,
        Setting("Slots by which every outcome comes late: more time to answer.", "SLOTS"),
    ] = 0
    age_limit: Annotated[
        _Slot | None, Setting("Report the share of slots with a larger age.", "SLOTS", unset="none")
    ] = None
    mu_changes: Annotated[tuple[MuChange, ...], Setting("Later values of mu.")] = ()
    bursts: Annotated[Bursts | None, Setting("Good and bad spells of each channel.")] = None
    # Where `mu` and `mu_changes` came from. The trace is read once, before the run.
    k7: Annotated[str | None, Setting("Take mu from this k7 connectivity trace.", "FILE")] = None
    link: Annotated[
        str | None,
        BeforeValidator(_links),
        Setting("The trace's link for all sources, or one each: 1:21,5:21 or '*:21'.", "SRC:DST"),
    ] = None
    k7_replay: Annotated[bool, Setting("Replay the trace's changes over the run.")] = False
    # Unset, the trace decides. A stored run that has a trace and lacks this read it as "unknown".
    k7_silence: Annotated[
        Annotated[Silence, _one_of(Silence)] | None,
        Setting(
            "A round without a row in the trace is lost (pdr 0) or unknown (left out).",
            "READING",
            unset="lost, unless the trace has a pdr of 0",
        ),
    ] = None

    external: Annotated[
        int,
        Field(ge=0, le=limits.MAX_SOURCES),
        _WHOLE,
        Setting("Places left to outside devices.", "K", in_sweep="refused"),
    ] = 0
    devices: Annotated[
        tuple[Annotated[str, Field(pattern=limits.DEVICE_NAME)], ...],
        BeforeValidator(parsing.items),
        Setting("The outside devices' names.", "NAMES", unset="device-1,...", in_sweep="ignored"),
    ] = ()
    impairments: Annotated[tuple[Impairment, ...], _timed("What links do to messages.")] = ()
    faults: Annotated[tuple[Fault, ...], _timed("What is done to sources, and when.")] = ()

    on_absence: Annotated[
        OnAbsence, _one_of(OnAbsence), _patience("continue or stop, when a source is gone.", "RULE")
    ] = "continue"
    timeouts: Annotated[
        bool, _patience("Without timeouts, everyone waits for ever: for use with a debugger.")
    ] = True
    source_timeout_s: Annotated[
        _Timeout, _patience("How long a source may be silent before it is gone.", "S")
    ] = 5.0
    peer_timeout_s: Annotated[
        float,
        Field(ge=2, le=limits.MAX_TIMEOUT_S),
        _SECONDS,
        _patience("How long the channel broker or the MQTT server may be silent.", "S"),
    ] = 30.0
    join_timeout_s: Annotated[
        _Timeout, _patience("How long to wait at the start, and for a monitor to come back.", "S")
    ] = 300.0
    buffer_slots: Annotated[
        _Slot, _patience("Slots held for a monitor that is behind.", "COUNT", in_sweep="ignored")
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
        """For each entry of `policy`."""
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

    @model_validator(mode="before")
    @classmethod
    def _count_sources(cls, table: Any) -> Any:
        """Without `sources`, a key that has an entry for each source gives their number."""
        if not isinstance(table, dict) or "sources" in (
            table := known_keys(table, cls.model_fields)
        ):
            return table
        for key, read in (("source_mu", number_lists.rows), ("weights", number_lists.weights)):
            with contextlib.suppress(ValueError):  # the key's own check names the cause
                if entries := read(table.get(key, ())):
                    return table | {key: entries, "sources": len(entries)}
        return table

    @model_validator(mode="after")
    def _sources_fit(self) -> Self:
        for rows in self.every_source_mu:
            if rows and len(rows) != self.sources:
                raise ValueError(f"source_mu has {len(rows)} rows for {self.sources} sources")
        if self.weights and len(self.weights) != self.sources:
            raise ValueError(f"weights has {len(self.weights)} values for {self.sources} sources")
        if len(self.policy) not in (1, self.sources):
            raise ValueError(
                f"policy has {len(self.policy)} names for {self.sources} sources; "
                "give one, or one per source"
            )
        if self.external > self.sources:
            raise ValueError(f"external is {self.external}, more than the {self.sources} sources")
        if self.devices and not len(self.devices) == len(set(self.devices)) == self.external:
            raise ValueError(f"devices must be {self.external} distinct names, as external says")
        if any(re.fullmatch(r"source-\d+", name) for name in self.devices):
            raise ValueError("devices: names like source-1 belong to the built-in sources")
        return self

    @model_validator(mode="after")
    def _changes_fit(self) -> Self:
        for change in self.mu_changes:
            where = f"the change of mu at slot {change.slot}"
            if len(change.mu) != self.channels:
                raise ValueError(f"{where} has {len(change.mu)} values, not {self.channels}")
            if change.slot > self.slots:
                raise ValueError(f"{where} comes after the last slot, {self.slots}")
        if any(a.slot >= b.slot for a, b in itertools.pairwise(self.mu_changes)):
            raise ValueError("mu_changes must be in rising order of slot")
        return self

    @model_validator(mode="after")
    def _clock_fits(self) -> Self:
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
        return self

    @model_validator(mode="after")
    def _links_fit(self) -> Self:
        for impairment in self.impairments:
            if (impairment.source or 1) > self.sources:
                raise ValueError(
                    f"an impairment names source {impairment.source} of {self.sources}"
                )
        for source, way in itertools.product(range(1, self.sources + 1), ("up", "down")):
            if sum(impairment.covers(source, way) for impairment in self.impairments) > 1:
                raise ValueError(f"two impairments cover source {source}'s {way} link")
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
        return self


def build_scenario(settings: dict[str, Any]) -> Scenario:
    scenario = validated(Scenario, settings)
    for path in (*scenario.policy, scenario.k7 or ""):
        if any("\ud800" <= char <= "\udfff" for char in path):  # bytes that could not be decoded
            raise InputError(
                f"the path {printable(path)} cannot be stored, as it is not in the locale's "
                "encoding: rename it, or set PYTHONUTF8=1"
            )
    return scenario
