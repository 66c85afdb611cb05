"""Reads `source_mu_run`: the success probabilities that a stored run measured."""

from collections.abc import Callable
from typing import Any

from shared.config.scenario import Rows, build_scenario
from shared.errors import InputError, TestbedError, printable


def _refusal(run: str, cause: object) -> InputError:
    return InputError(f"source_mu_run {printable(run, 200)}: {cause}")


def measured_rows(run: str) -> Rows:
    from monitor.analysis.results import load_run

    try:
        summary = load_run(run).summary
    except TestbedError as error:
        raise _refusal(run, error) from None
    if summary.get("gateway_outages"):
        raise _refusal(run, "its gateway was silent for a time, which would pass for loss")
    rows = summary["measured_mu"]
    for source, row in enumerate(rows, 1):
        if None in row:
            raise _refusal(
                run,
                f"source {source} never sent alone on channel {row.index(None) + 1}, so that mu "
                f"is unknown; measure with the policy survey, for {len(rows) * len(row):,} slots "
                "at the very least",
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
