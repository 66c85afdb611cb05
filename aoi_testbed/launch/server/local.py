"""The MQTT server as a child process, restarted if it dies."""

import asyncio
import contextlib
import dataclasses
import logging
import signal
import time
from collections.abc import AsyncIterator

from aoi_testbed.launch.child_process import ChildProcess
from aoi_testbed.launch.server.access import LAN_NEEDS_MOSQUITTO, LAUNCHER, ServerPlan
from aoi_testbed.launch.server.access_check import prove_rules
from shared.errors import TestbedError
from shared.mqtt.aiomqtt_client import probe
from shared.mqtt.endpoint import Unreachable
from shared.system.ports import claim_port

log = logging.getLogger(__name__)

_START_S = 30


@contextlib.asynccontextmanager
async def local_server(plan: ServerPlan) -> AsyncIterator[None]:
    server = await _start_or_fall_back(plan)
    keeper = asyncio.create_task(_keep_alive(server))
    try:
        yield
    finally:
        keeper.cancel()
        _stop(server)


async def _start_or_fall_back(plan: ServerPlan) -> ChildProcess:
    why = plan.why_embedded
    if plan.mosquitto:
        try:
            return await _start(plan)
        except TestbedError as error:
            why = f"{plan.mosquitto} cannot be used: {error}"
        _check_device_port(plan)
        if plan.device_passwords is not None:
            raise TestbedError(f"{LAN_NEEDS_MOSQUITTO}: {why}")
    log.info("using the embedded MQTT server (slower, no access rules): %s", why)
    try:
        return await _start(dataclasses.replace(plan, mosquitto=None))
    except TestbedError as error:
        _check_device_port(plan)
        raise TestbedError(f"the embedded MQTT server did not start: {error}") from None


def _check_device_port(plan: ServerPlan) -> None:
    """Says so if another run took it meanwhile."""
    if plan.device_port:
        claim_port(plan.device_host, plan.device_port)


async def _start(plan: ServerPlan) -> ChildProcess:
    server = ChildProcess("mqtt-server", "mqtt-server", dataclasses.asdict(plan), is_heard=True)
    try:
        await _until_ready(server, plan)
        if plan.mosquitto:
            await prove_rules(plan)
    except BaseException:
        _stop(server)
        raise
    return server


def _stop(server: ChildProcess) -> None:
    server.signal(signal.SIGTERM)
    server.kill(after_s=3)


async def _until_ready(server: ChildProcess, plan: ServerPlan) -> None:
    deadline = time.monotonic() + _START_S
    while time.monotonic() < deadline:
        if server.exit_status is not None:
            raise TestbedError(server.last_words())
        with contextlib.suppress(Unreachable):
            return await probe(plan.login(LAUNCHER))
        await asyncio.sleep(0.01)
    raise TestbedError(f"it did not answer within {_START_S} s")


async def _keep_alive(server: ChildProcess) -> None:
    while True:
        await asyncio.sleep(0.5)
        if server.exit_status is not None:
            log.warning("the MQTT server has stopped; starting it again (%s)", server.last_words())
            server.kill()
            with contextlib.suppress(OSError):  # the host may have room at the next try
                server.start()
