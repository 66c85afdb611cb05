"""Runs a scenario as separate processes, on our own MQTT server or on one that the user gives."""

import asyncio
import contextlib
import json
import secrets
import signal
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from aoi_testbed.launch.host_limits import check_limits
from aoi_testbed.launch.launcher import Launcher, LaunchPlan
from aoi_testbed.launch.role_process import check_fits_our_server, source_names
from aoi_testbed.launch.server.access import (
    device_instructions,
    gateway_instructions,
    own_server_instructions,
    plan_local_server,
)
from aoi_testbed.launch.server.local import local_server
from monitor.storage.database import gone
from monitor.storage.run_store import DATABASE, RunStore
from monitor.summaries.run_summary import SUMMARY, RunSummary
from shared.config.policy_spec import GATEWAY
from shared.config.scenario import Scenario
from shared.errors import TestbedError
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.socket_connection import probe
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK
from shared.system.signals import describe_signal, noting_stop_signals

_POLL_S = 0.05


def _check_limits(scenario: Scenario, own_server: bool) -> None:
    """The launcher holds a pipe to each child, and a child has a thread that watches it."""
    children = scenario.built_in + 2 + own_server
    check_limits(files=16 + children + scenario.external, tasks=2 * children + 8)


def run_on_own_server(
    scenario: Scenario,
    folder: Path,
    namespace: str | None,
    listen: str,
    port: int | None,
    dashboard_port: int | None,
) -> bool:
    """Returns whether Ctrl-C cut the run short, as does `run_on_given_server`."""
    check_fits_our_server(scenario)
    _check_limits(scenario, own_server=True)
    topics = Topics(namespace)
    names, devices = source_names(scenario), scenario.device_names
    has_gateway = scenario.medium == GATEWAY
    plan = plan_local_server(topics.namespace, names, devices, listen, port, has_gateway)
    instructions = plan.device_port and own_server_instructions(
        listen, plan.device_port, topics.namespace, devices
    )
    if instructions and has_gateway:
        instructions += gateway_instructions(True, plan.port if GATEWAY in plan.passwords else None)
    launch = LaunchPlan(scenario, names, topics, plan.login, folder, dashboard_port, alone=True)
    return _run_in_thread(launch, local_server(plan), instructions or None)


def run_on_given_server(
    scenario: Scenario,
    folder: Path,
    namespace: str | None,
    endpoint: Endpoint,
    dashboard_port: int | None,
) -> bool:
    _check_limits(scenario, own_server=False)
    topics = Topics(namespace or f"run-{secrets.token_hex(4)}")
    instructions = device_instructions(str(endpoint), topics.namespace, scenario.device_names)
    if scenario.medium == GATEWAY:
        instructions += gateway_instructions(is_own_server=False)
    names, alone = source_names(scenario), not namespace
    launch = LaunchPlan(scenario, names, topics, lambda _: endpoint, folder, dashboard_port, alone)
    return _run_in_thread(launch, _reachable(endpoint), instructions if scenario.external else None)


@contextlib.asynccontextmanager
async def _reachable(endpoint: Endpoint) -> AsyncIterator[None]:
    await probe(endpoint)
    yield


def _run_in_thread(
    launch: LaunchPlan,
    server: contextlib.AbstractAsyncContextManager[None],
    instructions: str | None,
) -> bool:
    """The caller's thread may already have an event loop, as it does in Jupyter."""
    launcher = Launcher(launch)

    async def run() -> None:
        async with server:
            if launch.dashboard_port:
                print(f"Dashboard: http://{LOOPBACK}:{launch.dashboard_port}", flush=True)
            if instructions:
                print(instructions, flush=True)
            await launcher.run()
        _check_stored(launch.folder, launcher)

    async def until_stopped() -> None:
        task = asyncio.create_task(run())
        while not (task.done() or signals):
            await asyncio.wait([task], timeout=_POLL_S)
        if not task.done() and launcher.has_begun:
            launcher.stop(describe_signal(signals[0])[0])
        else:
            task.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await task

    with (
        contextlib.closing(launcher),
        noting_stop_signals() as signals,
        ThreadPoolExecutor(1) as thread,
    ):
        outcome = thread.submit(asyncio.run, until_stopped())
        try:
            while not wait([outcome], _POLL_S).done:  # a signal may wake another thread than this
                pass
        except BaseException:  # raised by the calling program's own signal handler
            signals.append(signal.SIGINT)
            raise
        outcome.result()
    return signal.SIGINT in signals


def _check_stored(folder: Path, launcher: Launcher) -> None:
    if (folder / DATABASE).exists():
        with contextlib.closing(RunStore(folder)) as store:
            if store.meta["run"] != launcher.run_id:
                raise TestbedError(f"another run took {folder} first; choose another --out")
    elif launcher.slots_played:
        raise gone(folder / DATABASE)


def final_summary(folder: Path, interrupted: bool) -> dict[str, Any]:
    if not (folder / DATABASE).exists():
        if interrupted:
            raise KeyboardInterrupt
        raise TestbedError("the run did not begin, and nothing was stored")
    with contextlib.suppress(OSError, ValueError):
        summary: dict[str, Any] = json.loads((folder / SUMMARY).read_text(encoding="utf-8"))
        if summary["complete"]:
            return summary
    # The monitor may have died after its last summary, so count again from what it stored.
    with contextlib.closing(RunStore(folder)) as store:
        recounted = RunSummary(store)
        with contextlib.suppress(TestbedError):
            recounted.write_summary()
        return recounted.summary()
