"""`run` and `sweep`, which a user's program and the command line both call."""

import contextlib
import logging
import os
import sys
import threading
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from aoi_testbed.api.policy_classes import PolicyClassNamer
from aoi_testbed.console.conclusion import conclude
from aoi_testbed.inputs.folders import folder_for_run
from aoi_testbed.inputs.known_keys import declarations
from aoi_testbed.inputs.settings import asks_for_virtual_time, gather_settings, resolve_scenario
from aoi_testbed.launch.host_limits import host_trouble
from aoi_testbed.medium.lookup import refuse_gateway, users_medium
from monitor import Run, Sweep
from monitor.summaries.run_text import describe, headline
from monitor.summaries.sweep_text import describe_sweep
from shared.config import parsing
from shared.errors import InputError, TestbedError, printable
from shared.system.files import user_path
from shared.system.ports import LOOPBACK, claim_port
from shared.system.signals import deferring_termination
from source_agent.user_policies import UserPolicies

_Path = str | os.PathLike[str]

_QUIETENED = {"source_agent": logging.WARNING, "distributed": logging.CRITICAL}
_LOCK = threading.Lock()
_undo_logging = contextlib.ExitStack()
_calls = 0  # threads share the logging set-up, so the last call to end undoes it


class IncompleteRun(TestbedError):
    """The run ended early. `load_run(error.folder)` opens what it stored.

    >>> crash = {"slot": 50, "source": 1, "action": "kill"}
    >>> try:
    ...     aoi_testbed.run(faults=[crash], on_absence="stop", slot_ms=20, virtual_time=True)
    ... except aoi_testbed.IncompleteRun as error:
    ...     print(aoi_testbed.load_run(error.folder).summary["complete"])
    False
    """

    folder: Path


def _path(key: str, given: object) -> Path | None:
    if given is not None and not isinstance(given, str | os.PathLike):
        raise InputError(f"{key}: {printable(repr(given))} is not a path")
    return None if given is None else user_path(given)


def _count(key: str, given: object, most: int) -> int | None:
    if given is None:
        return None
    with contextlib.suppress(ValueError):
        if 1 <= (number := parsing.whole_number(given)) <= most:
            return number
    raise InputError(f"{key}: {printable(given)} is not a whole number from 1 to {most}")


def _class_namer() -> PolicyClassNamer:
    """Finds classes among the variables of the caller of `run` or `sweep`."""
    caller = sys._getframe(2)
    return PolicyClassNamer(caller.f_locals, caller.f_globals)


def _set_up_logging() -> None:
    _undo_logging.enter_context(warnings.catch_warnings())  # libraries add filters as they load
    ours = logging.getLogger("aoi_testbed")
    if not ours.level:
        ours.setLevel(logging.INFO)
        _undo_logging.callback(ours.setLevel, logging.NOTSET)
    if not ours.hasHandlers():
        ours.addHandler(handler := logging.StreamHandler())
        _undo_logging.callback(ours.removeHandler, handler)
    for name, level in _QUIETENED.items():
        logger = logging.getLogger(name)
        _undo_logging.callback(logger.setLevel, logger.level)
        logger.setLevel(level)


@contextlib.contextmanager
def _logging_and_errors() -> Iterator[None]:
    """Shows our log during a call, and explains errors such as too many open files."""
    global _calls
    with _LOCK:
        if not _calls:
            _set_up_logging()
        _calls += 1
    try:
        yield
    except Exception as error:
        if isinstance(error, TestbedError) or not (trouble := host_trouble(error)):
            raise
        raise TestbedError(trouble) from error
    finally:
        with _LOCK:
            _calls -= 1
            if not _calls:
                _undo_logging.close()


@contextlib.contextmanager
def _experiment(classes: Mapping[str, Any], to_send: bool) -> Iterator[None]:
    """Sets up for one run or sweep, and afterwards leaves the caller's program as it was."""
    with (
        deferring_termination(),
        _logging_and_errors(),
        contextlib.closing(UserPolicies()) as registry,
        registry.in_use(),
    ):
        if classes and to_send:
            from aoi_testbed.api.pickling import pickle_policy

            registry.pickled.update({name: pickle_policy(kind) for name, kind in classes.items()})
        else:
            registry.classes.update(classes)
        yield


def run(
    scenario_file: _Path | None = None,
    *,
    out: _Path | None = None,
    in_process: bool = False,
    report: bool = True,
    dashboard: bool = True,
    dashboard_port: int | None = None,
    broker: str | None = None,
    username: str | None = None,
    password: str | None = None,
    ca_file: _Path | None = None,
    namespace: str | None = None,
    listen: str = LOOPBACK,
    port: int | None = None,
    verbose: bool = False,
    **settings: Any,
) -> Run:
    """Run one experiment, store it in a folder, and return it as a `Run`.

    `settings` are scenario keys, such as `sources`, `mu`, `policy`, `slots` and `seed`. The other
    keywords are the flags of `aoi-testbed run`. With `in_process=True`, no MQTT server is started.
    With `verbose=True`, the call prints what the command prints.

    >>> run = aoi_testbed.run(sources=2, policy="seats", slots=100, in_process=True, report=False)
    >>> run.summary["complete"]
    True
    """
    from aoi_testbed.launch import over_mqtt
    from aoi_testbed.launch.in_process import check_in_process, run_in_process
    from shared.mqtt.endpoint import parse_endpoint

    namer = _class_namer()
    flags = namer.settings(settings, [*declarations(), *run.__kwdefaults__])  # type: ignore[misc]
    port = _count("port", port, 65_535)
    dashboard_port = _count("dashboard_port", dashboard_port, 65_535)
    given = gather_settings(_path("scenario_file", scenario_file), flags)
    in_process = in_process or asks_for_virtual_time(given)
    if in_process:
        refuse_gateway(given.get("medium"), "a run in one process")
    with _experiment(namer.classes, to_send=not in_process):
        scenario = resolve_scenario(given)
        folder = folder_for_run(_path("out", out))
        if in_process and broker:
            flag = "--virtual-time" if scenario.virtual_time else "--in-process"
            raise InputError(f"{flag} uses no MQTT server; leave out --broker")
        if (broker or in_process) and (port or listen != LOOPBACK):
            raise InputError("--listen and --port are for the MQTT server that the testbed starts")
        web_port = claim_port(LOOPBACK, dashboard_port) if dashboard and not in_process else None
        if in_process:
            check_in_process(scenario)
            if medium := users_medium(scenario):
                from aoi_testbed.api.pickling import prepare_copies

                prepare_copies(medium)
            interrupted = run_in_process(scenario, folder)
        elif broker:
            endpoint = parse_endpoint(broker, username, password, _path("ca_file", ca_file))
            interrupted = over_mqtt.run_on_given_server(
                scenario, folder, namespace, endpoint, web_port
            )
        else:
            interrupted = over_mqtt.run_on_own_server(
                scenario, folder, namespace, listen, port, web_port
            )
        summary = over_mqtt.final_summary(folder, interrupted)
        if verbose:
            print(describe(summary), flush=True)
        conclude(folder, report and summary["complete"], verbose)
        if summary["complete"]:
            return Run(folder.absolute())
        if interrupted:
            raise KeyboardInterrupt(f"what was played is in {folder}")
        error = IncompleteRun(f"{headline(summary)}; what was played is in {folder}")
        error.folder = folder
        raise error


def sweep(
    scenario_file: _Path | None = None,
    *,
    out: _Path | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    audit: bool = True,
    report: bool = True,
    verbose: bool = False,
    **settings: Any,
) -> Sweep:
    """Compare policies over many runs, store the results, and return them as a `Sweep`.

    `settings` are a sweep's keys, such as `policies`, `runs`, `slots` and `vary`. The other
    keywords are the flags of `aoi-testbed sweep`. With `verbose=True`, the call prints what the
    command prints. If a sweep is interrupted, the same call resumes it.

    >>> sweep = aoi_testbed.sweep(policies=["dlf"], runs=2, slots=100, jobs=1, report=False)
    >>> sweep.summary["complete"]
    True
    """
    from aoi_testbed.sweeps.plan import plan_cells
    from aoi_testbed.sweeps.runner import default_folder, run_sweep

    namer = _class_namer()
    known = [*declarations(for_sweep=True), *sweep.__kwdefaults__]  # type: ignore[misc]
    flags = namer.settings(settings, known)
    jobs = _count("jobs", jobs, 1024)
    with _experiment(namer.classes, to_send=True):
        file = _path("scenario_file", scenario_file)
        cells = plan_cells(gather_settings(file, flags, for_sweep=True))
        folder = _path("out", out) or default_folder(cells, "sweep")
        summary = run_sweep(cells, folder, jobs, scheduler, audit)
        if verbose:
            print(describe_sweep(summary))
        conclude(folder, report, verbose)
        return Sweep(folder.absolute(), summary)
