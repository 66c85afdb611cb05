"""Carries out a planned sweep, or the rest of an interrupted one."""

import contextlib
import functools
import hashlib
import itertools
import json
import logging
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

import joblib

from aoi_testbed.console.progress import progress_bar
from aoi_testbed.inputs.folders import RESULTS, check_folder
from aoi_testbed.sweeps.digest import code_digest
from aoi_testbed.sweeps.engine import Notify
from aoi_testbed.sweeps.sources import forget_compiled
from aoi_testbed.sweeps.time_estimate import RunTimeEstimator, roughly
from aoi_testbed.sweeps.workers import Task, TaskResult, dask_client, run_locally, run_on_dask
from monitor.storage.sweep_store import SWEEP_SUMMARY, Cell, SweepStore, holds_sweep
from monitor.summaries.sweep_summary import summarise_sweep
from shared.config.policy_spec import is_custom_policy
from shared.errors import InputError, TestbedError
from shared.system.files import write_text
from shared.system.packages import needing

log = logging.getLogger(__name__)

_TASK_S = 0.5  # short enough to lose in a stop, and long enough to outweigh the overhead
_TASK_RUNS = 200
_FORECAST_FROM_S = 20


def _code(cells: list[Cell]) -> str:
    digests = sorted({code_digest(cell.scenario) for cell in cells})
    return hashlib.sha256("".join(digests).encode()).hexdigest()


def default_folder(cells: list[Cell], prefix: str) -> Path:
    """The name is a hash of the plan and the code, so that the same command resumes the sweep."""
    plan = json.dumps([_code(cells), *(cell.as_json() for cell in cells)])
    return RESULTS / f"{prefix}-{hashlib.sha256(plan.encode()).hexdigest()[:8]}"


def _audits(store: SweepStore) -> list[Task]:
    """Built-in policies need none, since their traces are pinned by tests."""
    return [
        Task(index, cell, (), code_digest(cell.scenario))
        for index, cell in enumerate(store.cells)
        if any(map(is_custom_policy, cell.scenario.policy))
        and not (cell.scenario.slot_ms or cell.scenario.medium)  # these are never compiled
        and store.passed_audit(index) is None
    ]


def _tasks(store: SweepStore, estimator: RunTimeEstimator) -> Iterator[Task]:
    for index, cell in enumerate(store.cells):
        finished, code = store.finished(index), code_digest(cell.scenario)
        left = [run for run in range(cell.runs) if run not in finished]
        may_compile, size = store.passed_audit(index) is not False, 1
        if left and may_compile:
            size = min(max(int(_TASK_S / estimator.seconds(cell.scenario)), 1), _TASK_RUNS)
        for start in range(0, len(left), size):
            yield Task(index, cell, tuple(left[start : start + size]), code, may_compile)


def _collect(store: SweepStore, results: Generator[TaskResult, None, None], notify: Notify) -> None:
    stored, planned = store.progress()
    with progress_bar(planned, "runs") as show, contextlib.closing(results):
        for done in results:
            for text in done.notices:
                notify(text)
            if done.passed_audit is None:
                stored += store.add(done.cell_index, done.runs)
            else:
                store.add_audit(done.cell_index, done.passed_audit)
                stored = store.progress()[0]
            show(stored)


def _measure(store: SweepStore, workers: int, notify: Notify) -> RunTimeEstimator:
    """Says how long a long sweep will take. If `workers` is 0, it says so for one core."""
    counts = ((c.scenario, c.runs - len(store.finished(i))) for i, c in enumerate(store.cells))
    left = [(scenario, runs) for scenario, runs in counts if runs]
    estimator = RunTimeEstimator((scenario for scenario, _ in left), notify)
    workers = max(min(workers, joblib.cpu_count(), sum(runs for _, runs in left)), 1)
    seconds = sum(estimator.seconds(scenario) * runs for scenario, runs in left) / workers
    if seconds > _FORECAST_FROM_S:
        cores = "one core" if workers == 1 else f"{workers} cores"
        log.info("this will take about %s on %s", roughly(seconds), cores)
    return estimator


def _write_summary(store: SweepStore) -> dict[str, Any]:
    summary = summarise_sweep(store)
    try:
        write_text(store.path.with_name(SWEEP_SUMMARY), json.dumps(summary) + "\n")
    except TestbedError as error:
        log.warning("warning: %s; %s is not affected", error, store.path.name)
    return summary


def run_sweep(
    cells: list[Cell], folder: Path, jobs: int | None, scheduler: str | None, audit: bool = True
) -> dict[str, Any]:
    with needing("a sweep's summary"):
        import scipy.special  # noqa: F401 (if it is missing, fail before the first run)
    forget_compiled()
    code = _code(cells)
    check_folder(folder, run=False, sweep=holds_sweep(folder))
    with contextlib.ExitStack() as stack:
        client = scheduler and stack.enter_context(dask_client(scheduler))
        store = stack.enter_context(contextlib.closing(SweepStore(folder, cells, code)))
        if store.cells != cells:
            raise InputError(f"{folder} already holds another sweep; choose another --out")
        if store.meta["code"] != code:
            raise InputError(
                f"{folder} holds this sweep as other code computed it (aoi-testbed, numpy, numba, "
                "your policy or your medium has changed); choose another --out"
            )
        done, planned = store.progress()
        audits = _audits(store) if audit else []
        if done == planned and audits:
            log.info("%s already holds this sweep; auditing its compiled cells", folder)
        elif done == planned:
            log.info("%s already holds this sweep; these are its stored results", folder)
        elif done:
            log.info("resuming: %d of %d runs are already stored", done, planned)
        try:
            notify = functools.cache(log.info)  # logs each text once
            estimator = _measure(store, 0 if client else jobs or joblib.cpu_count(), notify)
            # Audits run beside the other tasks. One that fails leaves its cell to be played again.
            while audits or store.progress()[0] < planned:
                tasks, audits = itertools.chain(audits, _tasks(store, estimator)), []
                results = run_on_dask(tasks, client) if client else run_locally(tasks, jobs)
                _collect(store, results, notify)
        except KeyboardInterrupt:
            done = store.progress()[0]
            log.info(
                "stopped with %d of %d runs in %s; the same command resumes", done, planned, folder
            )
            raise
        finally:
            summary = _write_summary(store)
        return summary
