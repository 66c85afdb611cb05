"""Tries a newly started Mosquitto's passwords and access rules, before a run relies on them."""

import asyncio
import dataclasses
import logging
import socket

import aiomqtt

from aoi_testbed.launch.server.access import CHANNEL_BROKER, LAUNCHER, ServerPlan
from aoi_testbed.launch.server.passwords import new_password
from shared.errors import TestbedError
from shared.mqtt.aiomqtt_client import probe
from shared.mqtt.endpoint import Endpoint, Unreachable, client_id
from shared.protocol.topics import Topics
from shared.system.ports import LOOPBACK

_ANSWER_S = 10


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
    """None of these may write the status topic."""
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


async def prove_rules(plan: ServerPlan) -> None:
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
