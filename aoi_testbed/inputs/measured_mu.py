"""Reads `source_mu_run`: the success probabilities that a stored run measured."""

import contextlib
import logging
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from shared.config.policy_spec import GATEWAY
from shared.config.scenario import Rows, build_scenario
from shared.errors import InputError, TestbedError, printable

log = logging.getLogger(__name__)

_ENOUGH_ATTEMPTS = 100  # for a standard error of at most 0.05
_MOST_LATE_SHARE = 0.01


def _refusal(run: str, cause: object) -> InputError:
    return InputError(f"source_mu_run {printable(run, 200)}: {cause}")


def _count_attempts(folder: Path) -> tuple[int, int]:
    """The fewest attempts that any measured mu rests on, and the successes of the whole run."""
    import numpy as np

    from monitor.storage.run_store import RunStore

    with contextlib.closing(RunStore(folder)) as store:
        alone, successes = np.zeros((store.scenario.sources, store.scenario.channels), int), 0
        for block in store.blocks():
            slot, source = np.nonzero(block.channel)
            channel = block.channel[slot, source] - 1
            np.add.at(alone, (source, channel), block.contenders()[slot, channel] == 1)
            successes += int(block.success.sum())
    return int(alone.min()), successes


def measured_rows(run: str) -> Rows:
    from monitor.analysis.results import load_run

    try:
        stored = load_run(run)
        summary = stored.summary
    except TestbedError as error:
        raise _refusal(run, error) from None
    if summary.get("gateway_outages"):
        raise _refusal(run, "its gateway was silent for a time, which would pass for loss")
    rows = summary["measured_mu"]
    enough = _ENOUGH_ATTEMPTS * len(rows) * len(rows[0])
    advice = f"measure with the policy survey, for at least {enough:,} slots"
    for source, row in enumerate(rows, 1):
        if None in row:
            raise _refusal(
                run,
                f"source {source} never sent alone on channel {row.index(None) + 1}, so that mu "
                f"is unknown; {advice}",
            )
    fewest, successes = _count_attempts(stored.folder)
    late = summary["rejected"].get(GATEWAY, {}).get("late", 0)
    if late > _MOST_LATE_SHARE * (late + successes):
        raise _refusal(
            run,
            f"{late:,} of its gateway's {late + successes:,} reports came late, which would pass "
            "for loss; measure again with a longer slot_ms",
        )
    if fewest < _ENOUGH_ATTEMPTS:
        log.warning(
            "warning: source_mu_run %s: a mu rests on only %s, so its standard error is up to "
            "%.2f; %s",
            printable(run, 200),
            f"{fewest} attempt{'s' * (fewest > 1)}",
            0.5 / math.sqrt(fewest),
            advice,
        )
    return tuple(map(tuple, rows))


def with_measured_mu(
    settings: dict[str, Any], read: Callable[[str], Rows] = measured_rows
) -> dict[str, Any]:
    """Copies the values into the settings, so that the stored run is not needed again."""
    if settings.get("source_mu_run") is None:
        return settings
    run = str(build_scenario({"source_mu_run": settings["source_mu_run"]}).source_mu_run)
    rows = read(run)
    sources = build_scenario({"sources": settings.get("sources", len(rows))}).sources
    if sources != len(rows):
        raise _refusal(run, f"it measured {len(rows)} sources, not {sources}; leave out sources")
    return settings | {"source_mu": rows}
