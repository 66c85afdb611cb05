"""The keys that only a sweep has, and those of which it takes several values."""

from collections.abc import Callable, Hashable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from shared import limits
from shared.config import number_lists, parsing, policy_spec
from shared.config.fields import Setting
from shared.config.scenario import Scenario

PolicyMix = tuple[str, ...]  # one policy, or one per source

SPACED_KEYS = ("channels", "delta", "best")


def _distinct(read: Callable[[Any], list[Any]]) -> BeforeValidator:
    def entries(given: object) -> list[Hashable]:
        if not (found := read(given)):
            raise ValueError("needs at least one value")
        return list(dict.fromkeys(found))

    return BeforeValidator(entries)


def policy_mixes(given: object) -> list[PolicyMix]:
    return [tuple(map(policy_spec.policy_name, mix)) for mix in parsing.mixes(given)]


def _mu_lists(given: object) -> list[tuple[float, ...]]:
    lists = given if isinstance(given, list | tuple) else ()
    nested = lists and all(isinstance(entry, list | tuple) for entry in lists)
    return [tuple(number_lists.channels(mu)) for mu in (lists if nested else [given])]


def _whole_numbers(given: object) -> list[int]:
    entries = number_lists.entries(given, parsing.whole_number, ranges=True)
    return list(map(parsing.whole_number, entries))


_WHOLE_NUMBERS = _distinct(_whole_numbers)
_Probabilities = Annotated[
    tuple[float, ...], _distinct(lambda given: number_lists.probabilities(given, ranges=True))
]


class SweepKeys(BaseModel):
    """Any other key belongs to the scenario, and is ignored here."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    policies: Annotated[
        tuple[PolicyMix, ...],
        _distinct(policy_mixes),
        Setting(
            "Policies to compare. a+b+c mixes one per source; FILE.py:Class is your own; "
            "'NAME(KEY=VALUE)' sets parameters.",
            "NAMES",
        ),
    ] = (("dlf",), ("dl-ts",))
    policy: Annotated[
        PolicyMix,
        BeforeValidator(policy_spec.policy_names),
        Setting("The policy to sweep if policies is not given.", has_flag=False),
    ] = ()
    sources: Annotated[
        tuple[int, ...],
        _WHOLE_NUMBERS,
        Setting("The numbers of sources to sweep, as 2,4,8 or 1..5.", "LIST"),
    ] = (Scenario.model_fields["sources"].default,)
    mu: Annotated[
        tuple[tuple[float, ...], ...],
        _distinct(_mu_lists),
        Setting(
            "Each channel's success probability; repeat the flag to sweep several lists.",
            "LIST",
            repeats=number_lists.channels,
        ),
    ] = (Scenario.model_fields["mu"].default,)
    channels: Annotated[
        tuple[int, ...],
        _WHOLE_NUMBERS,
        Setting("In place of mu, the numbers of evenly spaced channels to sweep.", "LIST"),
    ] = (5,)
    delta: Annotated[
        _Probabilities, Setting("The steps in mu between evenly spaced channels.", "LIST")
    ] = (0.05,)
    best: Annotated[
        _Probabilities,
        Setting("The values of mu for the best of the evenly spaced channels.", "LIST"),
    ] = (0.8,)
    vary: Annotated[
        Any,  # read by inputs.axes, which needs every other declaration
        Setting(
            "A further axis: a scenario key, policy.PARAMETER or TABLE.KEY. Repeat for more. "
            "A range, FIRST:LAST or FIRST:LAST:STEP, has both ends.",
            "KEY=V1,V2",
            repeats=str,
        ),
    ] = None
    runs: Annotated[
        int,
        Field(ge=1, le=limits.MAX_RUNS),
        BeforeValidator(parsing.whole_number),
        Setting("Number of runs of each cell; run i, counted from 0, uses seed + i.", "COUNT"),
    ] = 200
    crowded: Annotated[
        bool, Setting("Keep the points with more sources than channels in a grid that has others.")
    ] = False
    shuffle: Annotated[
        bool, Setting("Put the channels in a new order in each run, the same for all sources.")
    ] = False
