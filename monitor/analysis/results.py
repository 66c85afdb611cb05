"""Stored runs and sweeps, for your own analysis."""

import contextlib
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from monitor.analysis.notebook_html import run_html, sweep_html
from monitor.storage.run_store import DATABASE, RunStore
from monitor.storage.sweep_store import SWEEP_DATABASE, SWEEP_SUMMARY, SweepStore
from monitor.summaries.run_summary import SUMMARY, read_summary
from monitor.summaries.run_text import describe
from monitor.summaries.sweep_summary import summarise_sweep
from monitor.summaries.sweep_text import describe_sweep
from shared.errors import InputError
from shared.model.world import World
from shared.system.files import user_path
from shared.system.packages import needing

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def results_folder(given: str | os.PathLike[str]) -> Path:
    """The folder of a run or a sweep, named by itself or by one of its files."""
    path, databases = user_path(given), (DATABASE, SWEEP_DATABASE)
    with contextlib.suppress(OSError):  # opening it will name the cause
        if path.is_file():
            if path.name in (*databases, SUMMARY, SWEEP_SUMMARY, "report.html"):
                return path.parent
            raise InputError(f"{path} is a file; name the folder of a run or a sweep")
        if not any((path / name).exists() for name in databases) and (
            inner := [file.parent for name in databases for file in path.glob(f"*/{name}")]
        ):
            raise InputError(f"{path} holds no run itself; name one in it, as {max(inner)}")
    return path


class Run:
    """A stored run, complete or not. `print` gives its summary as text.

    - `folder` is the path of its files.
    - `scenario` is a dict of the settings that it was played with.
    - `events` lists what happened besides the slots, such as a source that left.
    - `versions` gives the versions of Python and of the main packages that played it.

    >>> run = aoi_testbed.run(slots=100, in_process=True, report=False)
    >>> run.arrays()["aoi"].shape  # the age in each slot, for each of the 3 sources
    (100, 3)
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = results_folder(folder)
        with contextlib.closing(RunStore(self.folder)) as store:
            self.scenario: dict[str, Any] = store.meta["scenario"]
            self.versions: dict[str, str] = store.meta["versions"]
            self.events: list[dict[str, Any]] = [event.model_dump() for event in store.events()]

    @functools.cached_property
    def summary(self) -> dict[str, Any]:
        """The run's metrics, with the keys of summary.json. They are counted from the slots."""
        return read_summary(self.folder).summary()

    def __repr__(self) -> str:
        return f"<Run in {self.folder}>"

    def __str__(self) -> str:
        return describe(self.summary)

    def _repr_html_(self) -> str:
        return run_html(self.summary, self.plot)

    def plot(
        self,
        figure: str | None = None,
        *,
        labels: Mapping[str, str] | None = None,
        log: str | None = None,
        columns: int | None = None,
        stretch: tuple[int, int] | str | None = None,
    ) -> "Figure":
        """Return a figure of the report as a matplotlib figure.

        `figure` is its name, such as `regret` or `sawtooth`. Without it you get `regret`, or `ages`
        if the run has no oracle. The other keywords are flags of `aoi-testbed report`.
        """
        with needing("a plot"):
            from monitor.report.options import read_options
            from monitor.report.run_report import plot_run

        return plot_run(self.folder, figure, read_options(labels, log, columns, stretch=stretch))

    def frame(self) -> "pd.DataFrame":
        """Return a pandas table with a row for each slot and source, as `export` writes it."""
        with needing("a table"):
            import pandas as pd

        from monitor.analysis.data_frames import run_frames

        return pd.concat(run_frames(self.folder), ignore_index=True)

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Return the record of the slots as numpy arrays, each with a row for each slot.

        `slot` numbers the slots. `channel`, `aoi`, `acquired` and `success` have a column for each
        source, and `channel` is 0 in a missed slot. `states` has a column for each channel, and
        says whether it worked. If the sources differ in μ, a state is instead the number of sources
        that would have succeeded. With a medium nobody knows the states, and that key is absent.
        """
        with contextlib.closing(RunStore(self.folder)) as store:
            blocks, scenario = list(store.blocks()), store.scenario

        def joined(name: str, dtype: type, *columns: int) -> NDArray[Any]:
            parts = [getattr(block, name) for block in blocks]
            return np.concatenate([np.zeros((0, *columns), dtype), *parts])

        states = joined("states", int, scenario.channels)
        states = states.astype(bool) if World(scenario).has_one_mu else states
        return {
            "slot": joined("slots", int),
            **({} if scenario.medium else {"states": states}),
            **{name: joined(name, int, scenario.sources) for name in ("channel", "aoi")},
            **{name: joined(name, bool, scenario.sources) for name in ("acquired", "success")},
        }


class Sweep:
    """A stored sweep, complete or not. `print` gives its ranking as text.

    `folder` is the path of its files, and `summary` is a dict with the keys of sweep.json.

    >>> sweep = aoi_testbed.sweep(policies=["dlf"], runs=2, slots=100, jobs=1, report=False)
    >>> len(sweep.frame())
    2
    """

    def __init__(
        self, folder: str | os.PathLike[str], summary: dict[str, Any] | None = None
    ) -> None:
        self.folder = results_folder(folder)
        if summary is None:
            with contextlib.closing(SweepStore(self.folder)) as store:
                summary = summarise_sweep(store)
        self.summary = summary

    def __repr__(self) -> str:
        state = "" if self.summary["complete"] else ", incomplete,"
        return f"<Sweep of {len(self.summary['cells'])} cells{state} in {self.folder}>"

    def __str__(self) -> str:
        return describe_sweep(self.summary)

    def _repr_html_(self) -> str:
        return sweep_html(self.summary, self.plot)

    def plot(
        self,
        axis: str | None = None,
        *,
        figure: str | None = None,
        labels: Mapping[str, str] | None = None,
        log: str | None = None,
        columns: int | None = None,
        policies: Sequence[str] | None = None,
    ) -> "Figure":
        """Return a figure of the report as a matplotlib figure.

        Give `axis` to plot the final regret against a varied key, or `figure` to pick a figure by
        name. With neither, you get the report's first figure. Without an oracle, the total age
        stands in for the regret. The other keywords are flags of `aoi-testbed report`.
        """
        with needing("a plot"):
            from monitor.report.options import read_options
            from monitor.report.sweep_report import plot_sweep

        options = read_options(labels, log, columns, policies)
        return plot_sweep(self.folder, self.summary, axis, figure, options)

    def frame(self) -> "pd.DataFrame":
        """Return a pandas table with a row for each run, as `export` writes it."""
        from monitor.analysis.data_frames import sweep_frame

        return sweep_frame(self.folder)


def load_run(folder: str | os.PathLike[str]) -> Run:
    """Open the run that is stored in a folder.

    >>> _ = aoi_testbed.run(out="results/a", slots=100, in_process=True, report=False)
    >>> aoi_testbed.load_run("results/a").scenario["slots"]
    100
    """
    return Run(folder)


def load_sweep(folder: str | os.PathLike[str]) -> Sweep:
    """Open the sweep that is stored in a folder.

    >>> sweep = aoi_testbed.sweep(policies=["dlf"], runs=2, slots=100, jobs=1, report=False)
    >>> aoi_testbed.load_sweep(sweep.folder).summary["complete"]
    True
    """
    return Sweep(folder)
