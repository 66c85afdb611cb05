"""Runs our MQTT server as a child process: checks its access rules, and restarts it if it dies."""

import asyncio
import contextlib
import dataclasses
import logging
import signal
import socket
import time
from collections.abc import AsyncIterator

import aiomqtt

from aoi_testbed.launch.child_process import ChildProcess
from aoi_testbed.launch.server.access import (
    CHANNEL_BROKER,
    LAN_NEEDS_MOSQUITTO,
    LAUNCHER,
    ServerPlan,
    new_password,
)
from shared.errors import TestbedError
from shared.mqtt.endpoint import Endpoint, Unreachable, client_id
from shared.mqtt.socket_connection import probe
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK, claim_port

log = logging.getLogger(__name__)

_START_S = 30
_ANSWER_S = 10


@contextlib.asynccontextmanager
async def local_server(plan: ServerPlan) -> AsyncIterator[None]:
    server = await _start_or_fall_back(plan)
    restarter = asyncio.create_task(_restart_when_dead(server))
    try:
        yield
    finally:
        restarter.cancel()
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
    """Raise if another program has taken the port since the server was planned."""
    if plan.device_port:
        claim_port(plan.device_host, plan.device_port)


async def _start(plan: ServerPlan) -> ChildProcess:
    server = ChildProcess(
        "mqtt-server", "mqtt-server", dataclasses.asdict(plan), capture_output=True
    )
    try:
        await _until_ready(server, plan)
        if plan.mosquitto:
            await _check_access_rules(plan)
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
            raise TestbedError(server.exit_reason())
        with contextlib.suppress(Unreachable):
            return await probe(plan.login(LAUNCHER))
        await asyncio.sleep(0.01)
    raise TestbedError(f"it did not answer within {_START_S} s")


async def _restart_when_dead(server: ChildProcess) -> None:
    while True:
        await asyncio.sleep(0.5)
        if server.exit_status is not None:
            log.warning("the MQTT server has stopped; starting it again (%s)", server.exit_reason())
            server.kill()
            with contextlib.suppress(OSError):  # the next try may succeed
                server.start()


def _client(login: Endpoint) -> aiomqtt.Client:
    return aiomqtt.Client(
        login.host,
        login.port,
        username=login.username,
        password=login.password,
        identifier=client_id(),
        socket_options=[(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)],
        logger=logging.Logger("aiomqtt", logging.CRITICAL),
    )


def _login_per_listener(plan: ServerPlan) -> list[Endpoint]:
    """None of these logins may write to the status topic."""
    logins = [plan.login(LAUNCHER)]
    if plan.device_port:
        host = LOOPBACK if plan.device_host == "0.0.0.0" else plan.device_host
        name, password = next(iter((plan.device_passwords or {}).items()), ("device", None))
        logins.append(Endpoint(host, plan.device_port, name, password))
    return logins


async def _is_refused(login: Endpoint) -> bool:
    try:
        await probe(login)
    except TestbedError as error:
        return not isinstance(error, Unreachable)
    return False


async def _check_access_rules(plan: ServerPlan) -> None:
    """Try a wrong password and a forbidden topic, before a run relies on their being refused."""
    status, logins = Topics(plan.namespace).status, _login_per_listener(plan)
    for login in logins:
        wrong = dataclasses.replace(login, password=new_password())
        if login.password and not await _is_refused(wrong):
            raise TestbedError("it does not refuse a wrong password")
    try:
        async with asyncio.timeout(_ANSWER_S), _client(plan.login(CHANNEL_BROKER)) as owner:
            await owner.subscribe(status)
            for login in logins:
                async with _client(login) as other:
                    await other.publish(status, b"forbidden", qos=1)  # acknowledged either way
            await owner.publish(status, b"allowed")
            first = await anext(owner.messages)
    except (aiomqtt.MqttError, TimeoutError):
        raise TestbedError("it does not pass on what our access rules allow") from None
    if first.payload != b"allowed":
        raise TestbedError("it ignores our access rules")
