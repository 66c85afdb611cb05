"""Which figures a run has, and the reading of its record for them."""

import contextlib
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from monitor.metrics.slot_block import SlotBlock
from monitor.report import age_figures, run_figures
from monitor.report.chart import Catalogue
from monitor.report.options import Options
from monitor.storage.run_store import RunStore
from monitor.summaries.run_summary import RunSummary
from shared.errors import InputError

_COLLISION_POINTS = 500
_USUAL_STRETCH = 100
_USUAL_TURNS = 5  # in a crowd, a tooth is about M/N slots long


class PlottedRun(RunSummary):
    """Also keeps what only the figures need, so that the record is read once."""

    def __init__(self, store: RunStore, stretch: tuple[int, int] | None) -> None:
        scenario, end = store.scenario, store.last_slot
        if stretch and stretch[1] > end:
            raise InputError(
                f"stretch {stretch[0]}-{stretch[1]} goes past this run's last stored slot, {end:,}"
            )
        usual = max(_USUAL_STRETCH, _USUAL_TURNS * scenario.sources // scenario.channels)
        first, last = stretch or (max(end - usual + 1, 1), end)
        self.stretch = range(first, last + 1)
        self.stretch_ages = np.full((len(self.stretch), scenario.sources), np.nan)
        self._stride = max(math.ceil(end / _COLLISION_POINTS), 1)
        self.collision_slots = np.minimum(np.arange(0, end, self._stride) + self._stride, end)
        self.collisions = np.zeros_like(self.collision_slots)  # since the one before
        super().__init__(store)

    def add(self, block: SlotBlock) -> None:
        super().add(block)
        slots = block.slots
        np.add.at(self.collisions, (slots - 1) // self._stride, (block.contenders() > 1).sum(1))
        inside = (slots >= self.stretch.start) & (slots < self.stretch.stop)
        self.stretch_ages[slots[inside] - self.stretch.start] = block.aoi[inside]


def read_run(folder: Path, options: Options) -> PlottedRun:
    if options.policies:
        raise InputError(f"policies chooses among those of a sweep, and {folder} is a run")
    with contextlib.closing(RunStore(folder)) as store:
        return PlottedRun(store, options.stretch)


def run_catalogue(account: PlottedRun, summary: dict[str, Any]) -> Catalogue:
    scenario, metrics = account.scenario, account.metrics
    if not len(metrics.regret_curve.points()):
        return {}
    charts: Catalogue = {
        "regret": partial(run_figures.regret_against_oracles, metrics),
        "ages": partial(age_figures.ages_over_time, metrics.age_curve.points(), summary),
    }
    # Round-robin gives all sources one age, so beside it the table says enough.
    if summary["oracle"] != "round-robin" and summary["regret"] is not None:
        charts["ages-by-source"] = partial(age_figures.ages_by_source, summary)
    if not metrics.gaps:
        charts["tail"] = partial(
            age_figures.age_tail, *metrics.ages.tail(), metrics.slots, scenario.age_limit
        )
    charts["sawtooth"] = partial(
        age_figures.sawtooth, account.stretch, account.stretch_ages, summary
    )
    if scenario.sources > 1:
        charts["collisions"] = partial(
            run_figures.collisions_over_time, account.collision_slots, account.collisions.cumsum()
        )
    if scenario.source_mu:
        charts["pulls"] = partial(run_figures.pulls_beside_source_mu, summary)
    elif scenario.channels > 1 or scenario.sources == 1:
        charts["pulls"] = partial(run_figures.pulls_beside_mu, summary)
    return charts | {"response": partial(run_figures.response_times, summary)}
