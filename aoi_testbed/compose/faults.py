"""Applies a scenario's faults to containers, from the host. No container needs Docker's socket."""

import asyncio
import contextlib
import logging
import os
import time
from pathlib import Path
from typing import Any

import docker
import docker.errors

from aoi_testbed.compose.container import FAULTS_PORT, ROLE_PASSWORDS, ROLES_PORT, SCENARIO
from aoi_testbed.launch.fault_injector import FaultInjector
from aoi_testbed.launch.role_process import run_node
from aoi_testbed.launch.server.access import LAUNCHER, parse_passwords
from shared.config.scenario import Fault, Scenario
from shared.errors import InputError, TestbedError, printable
from shared.mqtt.endpoint import Endpoint
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK

log = logging.getLogger(__name__)

_LABEL = "com.docker.compose"
_START_S = 120


class _NotUp(Exception):
    """The containers are not all there yet."""


def _read(container: Any, path: Path) -> str:
    status, output = container.exec_run(["cat", str(path)])
    if status or not output:
        raise _NotUp(f"{container.name} is still starting")
    return str(output.decode())


def _is_here(folder: str) -> bool:
    """Compose records the folder as the shell spells it, which may be a symbolic link."""
    return bool(folder) and os.path.realpath(folder) == os.path.realpath(os.curdir)


def _send_to_source_entry(container: Any, action: str) -> None:
    """Have the container's first process kill or restart its source, and wait until it has."""
    script = f"exec 3<>/dev/tcp/{LOOPBACK}/{FAULTS_PORT} && echo {action} >&3 && cat <&3"
    if container.exec_run(["bash", "-c", script]).exit_code:
        raise TestbedError(f"cannot {action} the source in {container.name}")


class _Stack:
    def __init__(self, client: Any, project: str | None) -> None:
        self._client = client
        self._project = project
        self._killed: set[int] = set()
        broker, server = self._running("channel-broker")[0], self._running("mqtt")[0]
        self.scenario = Scenario.model_validate_json(_read(broker, SCENARIO))
        if not self.scenario.faults:
            raise InputError("the scenario that the containers are running has no faults")
        passwords = parse_passwords(ROLE_PASSWORDS, _read(broker, ROLE_PASSWORDS))
        port = int(server.ports[f"{ROLES_PORT}/tcp"][0]["HostPort"])
        self.endpoint = Endpoint(LOOPBACK, port, LAUNCHER, passwords[LAUNCHER])
        self._sources = self._find_sources(server)
        networks = map(client.networks.get, server.attrs["NetworkSettings"]["Networks"])
        self._network = next(
            each for each in networks if each.attrs["Labels"].get(f"{_LABEL}.network") == "sources"
        )

    def _running(self, service: str) -> list[Any]:
        labels = [f"{_LABEL}.service={service}", f"{_LABEL}.oneoff=False"]
        if self._project:
            labels.append(f"{_LABEL}.project={self._project}")
        found = [
            each
            for each in self._client.containers.list(filters={"label": labels}, ignore_removed=True)
            if self._project or _is_here(each.labels.get(f"{_LABEL}.project.working_dir", ""))
        ]
        if not found:
            raise _NotUp(f"no {service} container is running; start 'docker compose up' here")
        return found

    def _find_sources(self, server: Any) -> dict[int, Any]:
        variables = dict(each.partition("=")[::2] for each in server.attrs["Config"]["Env"])
        if int(variables["AOI_CONTAINERS"]) < self.scenario.built_in:
            count = self.scenario.sources
            raise InputError(f"faults need a container per source: set AOI_SOURCES={count}")
        running = {
            int(each.labels[f"{_LABEL}.container-number"]): each for each in self._running("source")
        }
        numbers = range(1, self.scenario.built_in + 1)
        if not running.keys() >= set(numbers):
            raise _NotUp("some sources are still starting")
        return {number: running[number] for number in numbers}

    def apply(self, fault: Fault) -> None:
        """A fault that is already in effect, such as killing a dead source, does nothing."""
        if (container := self._sources.get(fault.source)) is None:
            return  # an outside device, which the channel broker cuts off itself
        container.reload()
        attached = self._network.name in container.attrs["NetworkSettings"]["Networks"]
        if container.status == "paused" and fault.action in ("resume", "kill", "restart"):
            container.unpause()
        if fault.action == "restart" and container.status == "exited":
            container.start()
        elif fault.action in ("kill", "restart") and container.status != "exited":
            _send_to_source_entry(container, fault.action)
            (self._killed.add if fault.action == "kill" else self._killed.discard)(fault.source)
        elif fault.action == "pause" and container.status == "running":
            container.pause()
        elif fault.action == "cut-off" and attached:
            self._network.disconnect(container)
        elif fault.action == "reconnect" and not attached:
            self._network.connect(container)

    def undo_faults(self) -> None:
        """Otherwise the next `docker compose up` would find sources paused, cut off or dead."""
        for fault in self.scenario.faults:
            if undo := {"pause": "resume", "cut-off": "reconnect"}.get(fault.action):
                with contextlib.suppress(docker.errors.DockerException):
                    self.apply(fault.model_copy(update={"action": undo}))
        for number in self._killed:
            with contextlib.suppress(docker.errors.DockerException):
                self._sources[number].stop()


def _wait_for_stack(client: Any, project: str | None) -> _Stack:
    give_up_at, is_logged = time.monotonic() + _START_S, False
    while True:
        try:
            return _Stack(client, project)
        except _NotUp as reason:
            if time.monotonic() > give_up_at:
                raise TestbedError(f"gave up after {_START_S} s: {reason}") from None
            if not is_logged:
                is_logged = True
                log.info("waiting: %s", reason)
            time.sleep(0.5)


def apply_faults(project: str | None) -> int:
    try:
        stack = _wait_for_stack(docker.from_env(), project)

        def apply(fault: Fault) -> None:
            log.info("slot %d: %s source %d", fault.slot, fault.action, fault.source)
            stack.apply(fault)

        injector = FaultInjector(stack.scenario, Topics(), apply, cuts_links=True)
        try:
            status = asyncio.run(run_node(injector, stack.endpoint))
        finally:
            if injector.status:
                stack.undo_faults()
        if injector.status and injector.status.slot < stack.scenario.slots and not status:
            raise TestbedError(f"the run was stopped after slot {injector.status.slot:,}")
        return status
    except (docker.errors.DockerException, OSError) as error:
        raise TestbedError(f"Docker failed: {printable(error, 300)}") from None
