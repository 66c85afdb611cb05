"""Hands a sweep's runs to local processes or to a Dask cluster."""

import contextlib
import functools
import itertools
import logging
import os
import secrets
import signal
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from concurrent import futures
from typing import Any, NamedTuple

import joblib
import numpy as np

from aoi_testbed.console.streams import protect_streams
from aoi_testbed.sweeps.digest import code_digest
from aoi_testbed.sweeps.engine import (
    Notify,
    is_medium_repeatable,
    is_repeatable,
    passes_audit,
    play_run,
)
from aoi_testbed.sweeps.sources import CompiledSources, forget_compiled
from aoi_testbed.sweeps.timed import simulate_timed
from monitor.storage.sweep_store import Cell
from shared.config.policy_spec import is_custom_policy
from shared.config.scenario import MuChange, Scenario
from shared.errors import InputError, TestbedError
from source_agent.user_policies import PickledPolicy, UserPolicies, current_policies

log = logging.getLogger(__name__)

_DASK_CONNECT_S = 10
_DASK_WORKERS_S = 300
_DASK_IN_FLIGHT = 2000
_ONE_THREAD = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")

_CHANGING_SWEEP = threading.Lock()
_registries: dict[str, UserPolicies] = {}  # in a worker: that of the sweep it last worked for


class Task(NamedTuple):
    cell_index: int
    cell: Cell
    runs: tuple[int, ...]  # an audit has none
    code: str
    may_compile: bool = True


class TaskResult(NamedTuple):
    cell_index: int
    runs: dict[int, dict[str, Any]]  # the metrics of each
    notices: set[str]  # why any were played uncompiled
    passed_audit: bool | None = None


def scenario_of(cell: Cell, run: int) -> Scenario:
    base = cell.scenario
    order = cell.channel_order(seed := base.seed + run)

    def reordered(mu: tuple[float, ...]) -> tuple[float, ...]:
        return mu and tuple(mu[n] for n in order)

    def shuffled(stage: Scenario | MuChange) -> dict[str, Any]:
        return {"mu": reordered(stage.mu), "source_mu": tuple(map(reordered, stage.source_mu))}

    changes = tuple(change.model_copy(update=shuffled(change)) for change in base.mu_changes)
    return base.model_copy(update=shuffled(base) | {"seed": seed, "mu_changes": changes})


def play(
    cell: Cell, run: int, notify: Notify = lambda _: None, may_compile: bool = True
) -> dict[str, Any]:
    scenario = scenario_of(cell, run)
    try:
        if scenario.slot_ms:
            metrics, figures = simulate_timed(scenario)
        else:
            simulation = play_run(scenario, notify, may_compile)
            figures = (metrics := simulation.metrics).as_dict() | {
                "compiled": isinstance(simulation.sources, CompiledSources),
                "caveats": sorted(simulation.sources.caveats()),
            }
        is_unchecked = run == 0 and not figures["caveats"]
        if is_unchecked and any(map(is_custom_policy, scenario.policy)):
            figures["caveats"] = [] if is_repeatable(scenario) else ["unseeded"]
        is_medium_unchecked = run == 0 and scenario.medium and not figures["caveats"]
        if is_medium_unchecked and not is_medium_repeatable(scenario):
            figures["medium_unseeded"] = True
    except TestbedError as error:
        raise type(error)(f"seed {scenario.seed}: {error}") from None
    as_given = np.argsort(cell.channel_order(scenario.seed))
    return figures | {
        "seed": scenario.seed,
        "mu": scenario.mu,
        "pulls": np.array(figures["pulls"])[:, as_given].tolist(),
        "curve": metrics.own_regret_curve(),
    }


def _run_task(task: Task) -> TaskResult:
    cell, notices = task.cell, set[str]()
    if task.code != code_digest(cell.scenario):
        raise TestbedError(
            "a worker has another version of aoi-testbed, your policy or your medium"
        )
    if not task.runs:
        passed = passes_audit(scenario_of(cell, run) for run in range(cell.runs))
        return TaskResult(task.cell_index, {}, notices, passed)
    runs = {run: play(cell, run, notices.add, task.may_compile) for run in task.runs}
    return TaskResult(task.cell_index, runs, notices)


def _run_in_worker(sweep: str, pickled: dict[str, PickledPolicy], task: Task) -> TaskResult:
    """A Dask worker outlives a sweep, and the next may mean other code by the same names."""
    with _CHANGING_SWEEP:
        if sweep not in _registries:
            while _registries:
                _registries.popitem()[1].close()
            forget_compiled()
            _registries[sweep] = UserPolicies(pickled)
        registry = _registries[sweep]
    with registry.in_use():
        return _run_task(task)


def _follow_parent(parent: int) -> None:
    """A worker leaves Ctrl-C to the sweep, and ends when the sweep does, however it ended."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    protect_streams()  # a user's policy may print
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def run_locally(tasks: Iterable[Task], jobs: int | None) -> Generator[TaskResult, None, None]:
    """The workers are this sweep's own: they hold no older code, and they end with it."""
    if (count := joblib.effective_n_jobs(jobs or -1)) == 1:
        yield from map(_run_task, tasks)
        return
    from joblib.externals.loky.process_executor import ProcessPoolExecutor, TerminatedWorkerError

    sweep = secrets.token_hex(8), current_policies().pickled
    waiting, running = iter(tasks), set[Any]()
    threads = {name: os.environ.get(name, one) for name, one in _ONE_THREAD.items()}
    pool = ProcessPoolExecutor(
        count, initializer=_follow_parent, initargs=(os.getpid(),), env=threads
    )
    is_finished = False
    try:
        while not is_finished:
            batch = itertools.islice(waiting, 2 * count - len(running))
            running |= {pool.submit(_run_in_worker, *sweep, task) for task in batch}
            is_finished = not running
            done, running = futures.wait(running, return_when=futures.FIRST_COMPLETED)
            for future in done:
                yield future.result()
    except TerminatedWorkerError:
        raise TestbedError("a worker was killed; give the same command to resume") from None
    finally:
        pool.shutdown(kill_workers=not is_finished)


@contextlib.contextmanager
def dask_client(address: str) -> Iterator[Any]:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'aoi-testbed[dask]'") from None
    logging.getLogger("distributed").setLevel(logging.CRITICAL)
    connect: Any = distributed.Client
    try:
        client = connect(address, timeout=_DASK_CONNECT_S, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--scheduler must look like tcp://HOST:PORT: {error}") from None
    except OSError:
        raise TestbedError(f"cannot reach the Dask scheduler at {address}") from None
    with client:
        yield client


def run_on_dask(tasks: Iterable[Task], client: Any) -> Generator[TaskResult, None, None]:
    """Dask gives the tasks of a lost worker to the others."""
    waiting, running = iter(tasks), list[Any]()
    sweep = secrets.token_hex(8), current_policies().pickled
    work = functools.partial(_run_in_worker, *sweep)  # or Dask would search the pickles for keys
    idle_since = None
    try:
        while True:
            batch = itertools.islice(waiting, _DASK_IN_FLIGHT - len(running))
            running += [client.submit(work, task, pure=False) for task in batch]
            if not running:
                return
            done = [future for future in running if future.done()]
            for future in done:
                running.remove(future)
                yield future.result(timeout=_DASK_WORKERS_S)
            if done or client.nthreads():
                idle_since = None
            elif idle_since is None:
                idle_since = time.monotonic()
                log.info("waiting for Dask workers")
            elif time.monotonic() - idle_since > _DASK_WORKERS_S:
                raise TestbedError(f"the Dask cluster has had no worker for {_DASK_WORKERS_S} s")
            time.sleep(0.1)
    except TestbedError:
        raise
    except Exception as error:  # Dask passes on whatever went wrong anywhere in the cluster
        raise TestbedError(f"the Dask cluster failed: {type(error).__name__}: {error}") from None
