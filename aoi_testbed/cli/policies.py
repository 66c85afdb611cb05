"""The `policies` command."""

from collections.abc import Iterator
from typing import Annotated

import typer

from shared.config import parsing
from shared.config.policy_spec import POLICY_NAMES, is_custom_policy, policy_names
from shared.errors import printable

_REQUIRED = {
    "channel_each": "a channel for each source",
    "horizon": "the run's length (horizon)",
    "turns": "its source number and a common clock",
}
_USED = {
    "number": "its source number",
    "clock": "a common clock",
    "collisions": "being told of collisions",
}


def policies(
    names: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="NAME...",
            help="The policies to show: built-in names, or your own as FILE.py:Class.",
            show_default="all that are built in",
        ),
    ] = None,
) -> None:
    """List the policies, with their parameters and what they need.

    A policy is the rule by which a source picks a channel in each slot.

    Examples:

        aoi-testbed policies
        aoi-testbed policies seats
    """
    with parsing.as_input_error():
        given = [policy for name in names or () for policy in policy_names(name)]
    print("\n\n".join("\n  ".join(_lines(each)) for each in given or POLICY_NAMES))


def _lines(policy: str) -> Iterator[str]:
    from source_agent import parameters
    from source_agent.needs import needs_of
    from source_agent.policy_lookup import full_spec, load_policy_class

    spec, kind = full_spec(policy), load_policy_class(policy)
    yield printable(spec, 2000)
    if summary := str(kind.__doc__ or "").strip():
        yield printable(summary.splitlines()[0], 200)
    for name in spec.parameters:
        if meaning := parameters.meaning(kind, name):
            yield f"{name}: {printable(meaning, 200)}"
    needs = needs_of(kind)
    required, used = (
        ", ".join(words for need, words in table.items() if getattr(needs, need))
        for table in (_REQUIRED, _USED)
    )
    if required:
        yield f"Cannot run without: {required}."
    if used:
        yield f"Does worse without: {used}."
    if not (required or used):
        yield "Declares no needs." if is_custom_policy(policy) else "Runs in every scenario."
