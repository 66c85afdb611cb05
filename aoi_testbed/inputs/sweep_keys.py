"""The keys that only a sweep has, and those of which it takes several values."""

import functools
from collections.abc import Callable, Hashable
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from shared import limits
from shared.config import number_lists, parsing, policy_spec
from shared.config.fields import COMMON, Setting
from shared.config.scenario import Scenario

PolicyMix = tuple[str, ...]  # one policy, or one per source

SPACED_KEYS = ("channels", "delta", "best")

_common = functools.partial(Setting, panel=COMMON)
_grid = functools.partial(Setting, panel="More to sweep")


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
        _common(
            "The policies to compare, such as dlf,seats. Your own is written FILE.py:Class, and "
            "'NAME(KEY=VALUE)' sets a parameter. To give each source a different policy, join "
            "them with +, as in dlf+dlf+seats.",
            "NAMES",
        ),
    ] = (("dlf",), ("dl-ts",))
    policy: Annotated[
        PolicyMix,
        BeforeValidator(policy_spec.policy_names),
        Setting("The policy to use if policies is not given.", has_flag=False),
    ] = ()
    sources: Annotated[
        tuple[int, ...],
        _WHOLE_NUMBERS,
        _common("The numbers of sources to try, such as 2,4,8 or 1..5.", "LIST"),
    ] = (Scenario.model_fields["sources"].default,)
    mu: Annotated[
        tuple[tuple[float, ...], ...],
        _distinct(_mu_lists),
        _common(
            "Each channel's success probability: the chance that an update sent on it arrives. "
            "Repeat the flag to try several lists.",
            "LIST",
            repeats=number_lists.channels,
        ),
    ] = (Scenario.model_fields["mu"].default,)
    channels: Annotated[
        tuple[int, ...],
        _WHOLE_NUMBERS,
        _grid(
            "The numbers of channels to try, in place of mu. Their success probabilities start "
            "at best and fall in steps of delta.",
            "LIST",
        ),
    ] = (5,)
    delta: Annotated[
        _Probabilities,
        _grid(
            "The steps to try between one channel's success probability and the next one's.", "LIST"
        ),
    ] = (0.05,)
    best: Annotated[
        _Probabilities,
        _grid("The success probabilities to try for the best channel.", "LIST"),
    ] = (0.8,)
    vary: Annotated[
        Any,  # read by inputs.axes, which needs every other declaration
        _common(
            "Try several values of another setting, as in slots=1000,5000. KEY is a scenario "
            "key, policy.PARAMETER or TABLE.KEY. A range such as 0:10:5 means 0, 5 and 10. "
            "Repeat the flag to vary more keys.",
            "KEY=V1,V2",
            repeats=str,
        ),
    ] = None
    runs: Annotated[
        int,
        Field(ge=1, le=limits.MAX_RUNS),
        BeforeValidator(parsing.whole_number),
        _common(
            "How many times each policy is run with each combination of values. The first run "
            "uses seed, the next seed + 1, and so on.",
            "COUNT",
        ),
    ] = 200
    crowded: Annotated[
        bool,
        _grid(
            "Also try the combinations that have more sources than channels. Without this, they "
            "are skipped unless there are no others."
        ),
    ] = False
    shuffle: Annotated[
        bool,
        _grid(
            "Put the channels in a new random order in each run. All sources see the same order."
        ),
    ] = False
