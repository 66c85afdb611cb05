"""Starts the processes of a run, restarts those that may be restarted, and ends them all."""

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
from aoi_testbed.medium.lookup import users_medium
from shared.config.policy_spec import is_custom_policy
from shared.config.scenario import Fault, Scenario
from shared.errors import TestbedError, printable
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.topics import Topics
from source_agent.user_policies import current_policies

log = logging.getLogger(__name__)

_POLL_S = 0.02
_POLL_WHILE_PLAYING_S = 0.1  # the slots need the cores
_CHECK_SOURCES_S = 0.25
_POLICY_EXIT_S = 1
_MONITOR_EXIT_S = 5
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
    def __init__(self, plan: LaunchPlan) -> None:
        self.run_id = new_run_id()
        self._plan = plan
        self._pickled_for = current_policies().pickled_for
        self._fork_server = ForkServer()
        self._children: list[ChildProcess] = []
        self._sources: dict[int, ChildProcess] = {}
        self._injector = FaultInjector(
            plan.scenario, plan.topics, self._apply, cuts_links=False, run=self.run_id
        )
        self._stop_reason: str | None = None
        self._broker_deaths: Counter[int] = Counter()  # by slot
        self._kill_at = float("inf")
        self._check_sources_at = 0.0

    def _start(self, role: str, name: str, **config: Any) -> ChildProcess:
        login, topics = self._plan.login(name), self._plan.topics
        child = start_role(role, name, login, topics, self._fork_server, **config)
        self._children.append(child)
        return child

    def close(self) -> None:
        self._fork_server.close()

    async def run(self) -> None:
        plan, scenario = self._plan, self._plan.scenario
        runner = NodeRunner(self._injector, plan.login(LAUNCHER))
        descriptor, log_file = tempfile.mkstemp(".notes", "aoi-testbed-")
        os.close(descriptor)
        self._log_file = Path(log_file)
        following = asyncio.create_task(runner.run())
        try:
            run = {"run": self.run_id, "alone": plan.alone, "names": plan.names}
            self._broker = self._start(
                CHANNEL_BROKER,
                CHANNEL_BROKER,
                scenario=scenario.model_dump(),
                broker=run,
                pickled=self._pickled_for(users_medium(scenario)),
                log_file=log_file,
            )
            if not plan.alone and not await self._wait_for_channel_broker():
                return
            monitor = {"out": str(plan.folder), "dashboard_port": plan.dashboard_port}
            self._monitor = self._start(MONITOR, MONITOR, plan=monitor | {"announce": False})
            await self._wait_for_channel_broker()  # or the first joins are lost
            await self._start_sources()
            await self._watch()
            await self._let_the_monitor_finish()
            await self._let_policies_finish()
        finally:
            following.cancel()
            with contextlib.suppress(asyncio.CancelledError, TestbedError):
                await following
            kill_all(self._children)
            self._log_file.unlink(missing_ok=True)

    async def _start_sources(self) -> None:
        scenario, names = self._plan.scenario, self._plan.names
        # They start in order of name, so that a process id does not reveal a hidden number.
        for number, name in sorted(enumerate(names, 1), key=lambda each: each[1]):
            if self._stop_reason:
                return
            config = source_orders(scenario, number, names)
            pickled = self._pickled_for(config["policy"])
            self._sources[number] = self._start("source", name, agent=config, pickled=pickled)
            await asyncio.sleep(0)

    async def _let_policies_finish(self) -> None:
        """A user's policy may have files to close."""
        policy_of = self._plan.scenario.policy_of
        own = [child for m, child in self._sources.items() if is_custom_policy(policy_of(m))]
        await _until_ended(own, _POLICY_EXIT_S)

    async def _wait_for_channel_broker(self) -> bool:
        """Until it holds the namespace, our sources and monitor could join another run."""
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
        """Restart it if it was killed and its log still exists. Return whether it runs."""
        exit_status = self._broker.exit_status
        if exit_status is None or exit_status >= 0 or self._stop_reason:
            return exit_status is None
        slot = self.slots_played
        self._broker_deaths[slot] += 1
        if self._broker_deaths[slot] > _RESTARTS_AT_ONE_SLOT or not self._log_file.exists():
            return False
        log.warning("the channel broker was killed%s; starting it again", self._likely_cause())
        self._broker.kill()
        self._broker.start()
        return True

    def _likely_cause(self) -> str:
        """Of the channel broker's death. A user's medium runs in its process."""
        medium = users_medium(self._plan.scenario)
        if not medium or self._stop_reason or self._injector.server_trouble:
            return ""
        return f", most likely because the medium {printable(medium, 200)} crashed"

    async def _watch(self) -> None:
        loop = asyncio.get_running_loop()
        with progress_bar(self._plan.scenario.slots, "slots") as show:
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
        if not has_begun and (now := time.monotonic()) >= self._check_sources_at:
            self._check_sources_at = now + _CHECK_SOURCES_S
            for source in self._sources.values():
                if source.exit_status is not None:
                    self.stop(f"{source.name} ended before the run began")

    async def _let_the_monitor_finish(self) -> None:
        status = self._broker.exit_status
        if status is not None and status < 0:
            reason = f"the channel broker was killed by {signal.Signals(-status).name}"
        else:
            reason = self._stop_reason or "the channel broker has ended"
        self._monitor.ask_to_stop(reason + self._likely_cause())
        await _until_ended([self._monitor], _MONITOR_EXIT_S)

    def _apply(self, fault: Fault) -> None:
        """The channel broker itself applies a cut-off, as an impairment."""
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
