"""The tables nested in a scenario: [[mu_changes]], [bursts], [[impairments]] and [[faults]]."""

import math
from typing import Annotated, Any, Literal, Self, get_args

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from shared import limits
from shared.config import fields, number_lists, parsing
from shared.config.fields import Delay, Probability, Setting, Slot, Source, list_of, one_of
from shared.config.schema_check import known_keys

Direction = Literal["up", "down", "both"]
Action = Literal["kill", "restart", "pause", "resume", "cut-off", "reconnect"]


class _Table(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _prepare(cls, table: Any) -> Any:
        if not isinstance(table, dict):
            return table
        return cls._with_derived_keys(known_keys(table, cls.model_fields))

    @classmethod
    def _with_derived_keys(cls, table: dict[str, Any]) -> dict[str, Any]:
        return table


class TableWithMu(_Table):
    """Has `mu` and `source_mu`. Where the latter is given, `mu` is the mean of its rows."""

    @classmethod
    def _with_derived_keys(cls, table: dict[str, Any]) -> dict[str, Any]:
        try:
            rows = number_lists.rows(table.get("source_mu", ()))
        except ValueError as error:
            raise ValueError(f"source_mu: {error}") from None
        if not rows:
            return table
        means = [round(math.fsum(column) / len(rows), 12) for column in zip(*rows, strict=True)]
        # A stored scenario has both keys, and they agree.
        if "mu" in table and table["mu"] not in (means, tuple(means)):
            raise ValueError("mu and source_mu both set the channels; give one of them")
        return table | {"mu": means, "source_mu": rows}


class MuChange(TableWithMu):
    slot: Annotated[Slot, Setting("The first slot in which the new success probabilities hold.")]
    mu: Annotated[fields.Mu, Setting("Each channel's success probability from that slot on.")]
    source_mu: Annotated[
        fields.SourceMu,
        Setting("Give each source its own row of success probabilities, in place of mu."),
    ] = ()


class Bursts(_Table):
    """The Gilbert–Elliott model: each channel is good (success μ) or bad (`bad_factor` · μ)."""

    to_bad: Annotated[
        Probability, Setting("The probability, in each slot, that a good channel turns bad.")
    ]
    to_good: Annotated[
        Probability, Setting("The probability, in each slot, that a bad channel turns good.")
    ]
    bad_factor: Annotated[
        Probability,
        Setting("While a channel is bad, its success probability is multiplied by this."),
    ] = 0.0

    @model_validator(mode="after")
    def _check_transitions(self) -> Self:
        if self.to_bad == self.to_good == 0:
            raise ValueError("to_bad and to_good cannot both be 0")
        return self


def _number_or_name(value: object) -> object:
    if isinstance(value, str) and not value.strip().isdecimal():
        return value.strip()
    if value is not None and not 1 <= (value := parsing.whole_number(value)) <= limits.MAX_SOURCES:
        raise ValueError(f"{value} is not between 1 and {limits.MAX_SOURCES}")
    return value


class Impairment(_Table):
    """What one source's link, or every link, does to messages."""

    source: Annotated[
        Source | None, Setting("The number of the source whose link is impaired.", unset="all")
    ] = None
    direction: Annotated[
        Direction,
        one_of(get_args(Direction)),
        Setting("Which messages are affected: up (from the source), down (to the source) or both."),
    ] = "both"
    delay_ms: Annotated[Delay, Setting("Every message is delayed by this many milliseconds.")] = 0.0
    jitter_ms: Annotated[
        Delay,
        Setting(
            "Each message gets a further random delay, between 0 and this many milliseconds. "
            "Messages can then arrive out of order."
        ),
    ] = 0.0
    loss: Annotated[Probability, Setting("The probability that a message is lost.")] = 0.0
    duplication: Annotated[
        Probability, Setting("The probability that a message arrives twice.")
    ] = 0.0
    tail_ms: Annotated[
        Delay,
        Setting(
            "Each message gets a further random delay that is now and then very long "
            "(log-normal). This is its median, in milliseconds."
        ),
    ] = 0.0
    tail_sigma: Annotated[
        float,
        Field(ge=0, le=5),
        BeforeValidator(parsing.real_number),
        Setting(
            "How widely that delay varies. The delay is tail_ms * exp(tail_sigma * Z), where Z "
            "is a standard normal random number."
        ),
    ] = 1.0
    measured_ms: Annotated[
        tuple[Delay, ...],
        Field(max_length=limits.MAX_MEASURED_TIMES),
        list_of(parsing.milliseconds),
        Setting(
            "Round-trip times that you measured, in milliseconds. Each message gets a further "
            "delay that is drawn from them.",
            vary_example="[12.5,31],[40,55]",
        ),
    ] = ()
    measured_run: Annotated[
        str | None,
        Setting(
            "Fill measured_ms with the response times of the run that is stored in this folder.",
            is_path=True,
        ),
    ] = None
    measured_source: Annotated[
        int | str | None,
        BeforeValidator(_number_or_name),
        Setting(
            "The number or name of the source in measured_run whose times are used.",
            unset="its only device",
        ),
    ] = None

    @model_validator(mode="after")
    def _check_measured_run(self) -> Self:
        if self.measured_source is not None and self.measured_run is None:
            raise ValueError("measured_source needs measured_run, the folder of a stored run")
        return self

    def covers(self, source: int, direction: str) -> bool:
        return self.source in (None, source) and self.direction in ("both", direction)


class Fault(_Table):
    slot: Annotated[Slot, Setting("The action happens just before this slot starts.")]
    source: Annotated[Source, Setting("The number of the source that the action is done to.")]
    action: Annotated[
        Action,
        one_of(get_args(Action)),
        Setting(
            "What happens to the source: kill, pause or cut-off. To undo these, use restart, "
            "resume or reconnect."
        ),
    ]
