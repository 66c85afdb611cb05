"""Starts the M + 2 processes of a run, watches over them, and leaves none behind."""

import asyncio
import contextlib
import logging
import os
import signal
import tempfile
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from aoi_testbed.console.progress import progress_bar
from aoi_testbed.launch.child_process import ChildProcess, kill_all
from aoi_testbed.launch.fault_injector import FaultInjector
from aoi_testbed.launch.fork_server import ForkServer
from aoi_testbed.launch.host_limits import host_trouble
from aoi_testbed.launch.role_process import new_run_id, source_orders, start_role
from aoi_testbed.launch.server.access import CHANNEL_BROKER, LAUNCHER, MONITOR
from shared.config.policy_spec import is_custom_policy
from shared.config.scenario import Fault, Scenario
from shared.errors import TestbedError
from shared.mqtt.aiomqtt_client import AiomqttClient
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.topics import Topics
from source_agent.policy_registry import current_registry

log = logging.getLogger(__name__)

_POLL_S = 0.02
_POLL_WHILE_PLAYING_S = 0.1  # the slots need the cores
_LOOK_AT_SOURCES_S = 0.25
_POLICIES_LEAVE_S = 1
_MONITOR_LEAVES_S = 5
_STOP_S = 8
_RESTARTS_AT_ONE_SLOT = 5


@dataclass(frozen=True)
class LaunchPlan:
    scenario: Scenario
    names: list[str]  # of the built-in sources
    topics: Topics
    login: Callable[[str], Endpoint]
    folder: Path
    dashboard_port: int | None
    alone: bool  # no other run can be in this namespace


async def _until_ended(children: list[ChildProcess], longest_s: float) -> None:
    deadline = time.monotonic() + longest_s
    while time.monotonic() < deadline and any(child.exit_status is None for child in children):
        await asyncio.sleep(_POLL_S)


class Launcher:
    def __init__(self, launch: LaunchPlan) -> None:
        self.run_id = new_run_id()
        self._launch = launch
        self._pickled = current_registry().pickled
        self._template = ForkServer()
        self._children: list[ChildProcess] = []
        self._sources: dict[int, ChildProcess] = {}
        self._injector = FaultInjector(
            launch.scenario, launch.topics, self._apply, cuts_links=False, run=self.run_id
        )
        self._stop_reason: str | None = None
        self._broker_deaths: Counter[int] = Counter()  # by slot
        self._kill_at = float("inf")
        self._look_at_sources_at = 0.0

    def _start(self, role: str, name: str, **orders: Any) -> ChildProcess:
        login, topics = self._launch.login(name), self._launch.topics
        child = start_role(role, name, login, topics, self._template, **orders)
        self._children.append(child)
        return child

    def close(self) -> None:
        self._template.close()

    async def run(self) -> None:
        launch, scenario = self._launch, self._launch.scenario
        runner = NodeRunner(self._injector, launch.login(LAUNCHER), AiomqttClient())
        descriptor, notes = tempfile.mkstemp(".notes", "aoi-testbed-")
        os.close(descriptor)
        self._notes = Path(notes)
        following = asyncio.create_task(runner.run())
        try:
            run = {"run": self.run_id, "alone": launch.alone, "names": launch.names}
            self._broker = self._start(
                CHANNEL_BROKER,
                CHANNEL_BROKER,
                scenario=scenario.model_dump(),
                broker=run,
                notes=notes,
            )
            if not launch.alone and not await self._hear_channel_broker():
                return
            plan = {"out": str(launch.folder), "dashboard_port": launch.dashboard_port}
            self._monitor = self._start(MONITOR, MONITOR, plan=plan | {"announce": False})
            await self._hear_channel_broker()  # or first joins are lost, and wait to be repeated
            await self._start_sources()
            await self._watch()
            await self._let_the_monitor_finish()
            await self._let_policies_finish()
        finally:
            following.cancel()
            with contextlib.suppress(asyncio.CancelledError, TestbedError):
                await following
            kill_all(self._children)
            self._notes.unlink(missing_ok=True)

    async def _start_sources(self) -> None:
        scenario, names = self._launch.scenario, self._launch.names
        # In order of name, so that process ids tell no more than names do.
        for number, name in sorted(enumerate(names, 1), key=lambda each: each[1]):
            if self._stop_reason:
                return
            orders = source_orders(scenario, number, names)
            self._sources[number] = self._start("source", name, agent=orders, pickled=self._pickled)
            await asyncio.sleep(0)

    async def _let_policies_finish(self) -> None:
        """A user's policy may have files to close."""
        policy_of = self._launch.scenario.policy_of
        own = [child for m, child in self._sources.items() if is_custom_policy(policy_of(m))]
        await _until_ended(own, _POLICIES_LEAVE_S)

    async def _hear_channel_broker(self) -> bool:
        """It then holds the namespace. Before, our sources and monitor might join another run."""
        while not self._injector.status and not self._stop_reason:
            if not self._keep_broker_running():
                return False
            await asyncio.sleep(_POLL_S)
        return not self._stop_reason

    @property
    def has_begun(self) -> bool:
        return bool(self._children)

    @property
    def slots_played(self) -> int:
        return self._injector.status.slot if self._injector.status else 0

    def stop(self, reason: str) -> None:
        if not self._stop_reason:
            self._stop_reason = reason
            self._kill_at = asyncio.get_running_loop().time() + _STOP_S
            self._broker.ask_to_stop(reason)

    def _keep_broker_running(self) -> bool:
        """Returns whether it runs. It removes its notes once they can be of no use."""
        exit_status = self._broker.exit_status
        if exit_status is None or exit_status >= 0 or self._stop_reason:
            return exit_status is None
        slot = self.slots_played
        self._broker_deaths[slot] += 1
        if self._broker_deaths[slot] > _RESTARTS_AT_ONE_SLOT or not self._notes.exists():
            return False
        log.warning("the channel broker was killed; starting it again")
        self._broker.kill()
        self._broker.start()
        return True

    async def _watch(self) -> None:
        loop = asyncio.get_running_loop()
        with progress_bar(self._launch.scenario.slots, "slots") as show:
            while self._keep_broker_running() and loop.time() < self._kill_at:
                status = self._injector.status
                show(self.slots_played)
                if not (status and status.phase == "ended"):
                    self._check_children(has_begun=bool(status and status.phase != "joining"))
                is_playing = status and status.phase == "running" and status.slot
                await asyncio.sleep(_POLL_WHILE_PLAYING_S if is_playing else _POLL_S)

    def _check_children(self, has_begun: bool) -> None:
        monitor_status = self._monitor.exit_status
        if monitor_status is not None and monitor_status < 0:
            log.warning("the monitor was killed; starting it again")
            self._monitor.kill()
            self._monitor.start()
        elif monitor_status:
            self.stop("the monitor has ended")
        ending = self._injector.ending
        if ending and ending.error:
            self.stop(ending.error)
        if not has_begun and (now := time.monotonic()) >= self._look_at_sources_at:
            self._look_at_sources_at = now + _LOOK_AT_SOURCES_S
            for source in self._sources.values():
                if source.exit_status is not None:
                    self.stop(f"{source.name} ended before the run began")

    async def _let_the_monitor_finish(self) -> None:
        status = self._broker.exit_status
        if status is not None and status < 0:
            reason = f"the channel broker was killed by {signal.Signals(-status).name}"
        else:
            reason = self._stop_reason or "the channel broker has ended"
        self._monitor.ask_to_stop(reason)
        await _until_ended([self._monitor], _MONITOR_LEAVES_S)

    def _apply(self, fault: Fault) -> None:
        """The channel broker does the cutting off, as an impairment."""
        if fault.action in ("cut-off", "reconnect"):
            return
        source = self._sources[fault.source]
        if fault.action in ("pause", "resume"):
            source.signal(signal.SIGSTOP if fault.action == "pause" else signal.SIGCONT)
            return
        source.kill()
        if fault.action == "restart":
            try:
                source.start()
            except OSError as error:  # the run would no longer be the one that was asked for
                self.stop(f"cannot restart {source.name}: {host_trouble(error)}")
