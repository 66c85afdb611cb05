"""Tells a container's health check that its role is connected."""

import asyncio

from aoi_testbed.compose import layout
from shared.mqtt.node_runner import NodeRunner

ALIVE_EVERY_S = 2


def report_health(runner: NodeRunner) -> None:
    if not runner.node.server_trouble:
        layout.ALIVE.touch()
    asyncio.get_running_loop().call_later(ALIVE_EVERY_S, report_health, runner)
