"""Reads an impairment's `measured_run`: one source's response times in a stored run."""

import contextlib
import logging
from collections.abc import Callable
from typing import TYPE_CHECKING

from shared import limits
from shared.config.scenario import Impairment, Scenario
from shared.errors import InputError, TestbedError, printable

if TYPE_CHECKING:
    from monitor.storage.run_store import RunStore

log = logging.getLogger(__name__)

_QUANTILES = 1000


def _source_in(store: "RunStore", wanted: int | str | None) -> int:
    scenario = store.scenario
    names = {e.name: e.source for e in store.events() if e.name and e.source}
    if wanted is None and 1 in (scenario.sources, scenario.external):
        return scenario.sources
    if isinstance(wanted, int) and wanted <= scenario.sources:
        return wanted
    if isinstance(wanted, str) and wanted in names:
        return names[wanted]
    cause = "give measured_source" if wanted is None else f"it has no source {printable(wanted)}"
    known = printable(", ".join(sorted(names, key=names.__getitem__)), 200)
    raise InputError(f"{cause}; its sources are 1 to {scenario.sources}, or by name {known}")


def response_times(run: str, wanted: int | str | None) -> tuple[float, ...]:
    """The times in ms, late answers included. Many times are cut down to even quantiles."""
    import numpy as np

    from monitor.analysis.results import results_folder
    from monitor.storage.run_store import RunStore

    try:
        with contextlib.closing(RunStore(results_folder(run))) as store:
            source = _source_in(store, wanted)
            columns = [b.times.response[:, source - 1].copy() for b in store.blocks() if b.times]
    except TestbedError as error:
        raise InputError(f"measured_run {printable(run, 200)}: {error}") from None
    every = np.concatenate([np.zeros(0, np.int64), *columns])
    answered = np.sort(every[every >= 0])
    if not len(answered):
        raise InputError(f"measured_run {printable(run, 200)}: source {source} never answered")
    if silent := len(every) - len(answered):
        log.info(
            "%s: source %d never answered in %d of %d slots. Those give no delay; loss can stand "
            "for them",
            *(printable(run, 200), source, silent, len(every)),
        )
    count = min(len(answered), _QUANTILES)
    kept = answered[(2 * np.arange(count) + 1) * len(answered) // (2 * count)]
    return tuple(np.minimum(kept / 1000, limits.MAX_DELAY_MS).tolist())


def with_measured_delays(
    scenario: Scenario, read: Callable[[str, int | str | None], tuple[float, ...]] = response_times
) -> Scenario:
    """Copies the times into the scenario, so that the stored run is not needed again."""

    def filled(link: Impairment) -> Impairment:
        if link.measured_ms or link.measured_run is None:
            return link
        times = read(link.measured_run, link.measured_source)
        return link.model_copy(update={"measured_ms": times})

    return scenario.model_copy(update={"impairments": tuple(map(filled, scenario.impairments))})
