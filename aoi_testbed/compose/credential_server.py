"""Runs in the mqtt container, and gives each source container its arguments, login and policy.

The caller sends nothing. It is identified by Docker's name for its address, and receives a line of
JSON followed by a tar archive.
"""

import asyncio
import contextlib
import functools
import json
import logging
import os
import re
import socket
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from aoi_testbed.compose.policy_files import PolicyFiles
from aoi_testbed.compose.user_settings import read_scenario, warn_of_unknown_variables
from aoi_testbed.launch.role_process import source_names, source_orders
from shared.config.policy_spec import GATEWAY, is_custom_policy
from shared.config.scenario import Scenario
from shared.errors import InputError, TestbedError, printable
from shared.system.files import user_path

log = logging.getLogger(__name__)

_NAMES_SHOWN = 12


def container_number(host_name: str) -> int | None:
    """From PROJECT-source-NUMBER.NETWORK, or the same with the underscores of Compose 1."""
    found = re.fullmatch(r".+[-_]source[-_]([1-9]\d*)", host_name.partition(".")[0])
    return int(found[1]) if found else None


@functools.lru_cache(1)
def _scenario_as_of(_version: object) -> Scenario:
    return read_scenario()


def _scenario() -> Scenario:
    """The scenario is read again if its file changed, since this container may outlast a run."""
    version = None
    with contextlib.suppress(OSError):
        if file := os.environ.get("AOI_SCENARIO"):
            version = user_path(file).read_bytes()
    return _scenario_as_of(version)


@functools.cache
def _log_once(text: str) -> None:
    log.info("%s", text)


def _log_withheld(paths: set[Path]) -> None:
    names = [printable(path) for path in sorted(paths, key=lambda path: (len(path.parts), path))]
    if names:
        more = f" and {len(names) - _NAMES_SHOWN} more" * (len(names) > _NAMES_SHOWN)
        _log_once(f"kept from the sources: {', '.join(names[:_NAMES_SHOWN])}{more}")


def check_project() -> tuple[tuple[str, ...], bool]:
    """Raise if no run could start. Return the devices' names, and whether there is a gateway."""
    warn_of_unknown_variables()
    scenario = _scenario()
    files = PolicyFiles(scenario)
    for policy in filter(is_custom_policy, set(scenario.policy[: scenario.built_in])):
        files.add(policy)
    return scenario.device_names, scenario.medium == GATEWAY


def pack(container: int, aliases: Sequence[str]) -> tuple[list[dict[str, Any]], bytes]:
    """Compose cannot read the scenario, so there may be more or fewer containers than sources."""
    scenario, containers = _scenario(), int(os.environ["AOI_CONTAINERS"])
    numbers = range(container, scenario.built_in + 1, containers) if container <= containers else ()
    if len(numbers) > 1:
        _log_once(
            f"warning: sources {', '.join(map(str, numbers))} share a container, and are not "
            f"sealed from each other; set AOI_SOURCES={scenario.sources} to give each its own"
        )
    elif container > containers:
        _log_once(
            f"warning: container source-{container} is idle, as --scale adds no source; for "
            f"{container} sources in a container each, set AOI_SOURCES={container} instead"
        )
    elif not numbers:
        _log_once(f"container source-{container} is idle: the run has no source for it")
    names, files = source_names(scenario, aliases), PolicyFiles(scenario)
    agents = [source_orders(scenario, number, names) for number in numbers]
    for agent in agents:
        agent["policy"] = agent["policy"] and files.add(agent["policy"])
    _log_withheld(files.withheld)
    return agents, files.archive()


async def answer(
    reader: Executor,
    aliases: Sequence[str],
    passwords: dict[str, str],
    _: object,
    caller: asyncio.StreamWriter,
) -> None:
    """`reader` is a process that may read the project's folder, which this one may not."""
    loop = asyncio.get_running_loop()
    with contextlib.closing(caller), contextlib.suppress(OSError):
        name, _port = await loop.getnameinfo(
            caller.get_extra_info("peername"), socket.NI_NUMERICSERV
        )
        try:
            if not (number := container_number(name)):
                raise InputError(
                    f"{printable(name, 100)} asked for a source's login, but Docker does not name "
                    "it PROJECT-source-NUMBER; start sources with 'docker compose up'"
                )
            agents, archive = await loop.run_in_executor(reader, pack, number, aliases)
            own = [passwords[agent["name"]] for agent in agents]
            reply = {"agents": agents, "passwords": own, "bytes": len(archive)}
        except TestbedError as error:  # its text may quote the scenario
            _log_once(f"error: {error}")
            reply, archive = {"refused": True, "bytes": 0}, b""
        caller.write(json.dumps(reply).encode() + b"\n" + archive)
        await caller.drain()
