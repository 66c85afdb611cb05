"""`aoi-testbed check-agent`: the server, the examiner, and what is printed."""

import asyncio
import math

import numpy as np

from aoi_testbed.devices.conformance_check import ConformanceCheck, Verdict
from aoi_testbed.launch.role_process import run_node
from aoi_testbed.launch.server.access import CHANNEL_BROKER, plan_local_server
from aoi_testbed.launch.server.invitation import invitation, own_invitation
from aoi_testbed.launch.server.local import local_server
from shared.config.scenario import build_scenario
from shared.mqtt.connection import probe
from shared.mqtt.direct_client import DirectClient
from shared.mqtt.endpoint import Endpoint
from shared.protocol.topics import Topics

_HEADROOM = 1.5
_TIMER_MS = 1  # how late the event loop may open a slot


def _tell(verdict: Verdict) -> None:
    line = (
        f"FAIL  {verdict.check}: {verdict.problem}" if verdict.problem else f"PASS  {verdict.check}"
    )
    print(line, flush=True)


async def _examine(topics: Topics, wait_s: float, endpoint: Endpoint, welcome: str) -> int:
    print(welcome, flush=True)
    examiner = ConformanceCheck(topics, wait_s, _tell)
    status = await run_node(examiner, endpoint, DirectClient(times_server=True))
    if times := examiner.response_ms:
        p50, p99, largest = np.percentile(times, [50, 99, 100])
        print(
            f"Response over {len(times)} slots: p50 {p50:.2f} ms, p99 {p99:.2f} ms, "
            f"max {largest:.2f} ms\nShortest slot it can keep: "
            f"{math.ceil(_HEADROOM * p99 + _TIMER_MS)} ms ({_HEADROOM} × p99 + {_TIMER_MS} ms)"
        )
    return status


def check_on_given_server(topics: Topics, name: str, wait_s: float, endpoint: Endpoint) -> int:
    asyncio.run(probe(endpoint))
    welcome = invitation(str(endpoint), topics.namespace, (name,))
    return asyncio.run(_examine(topics, wait_s, endpoint, welcome))


def check_on_own_server(
    topics: Topics, name: str, wait_s: float, listen: str, port: int | None
) -> int:
    devices = build_scenario({"external": 1, "devices": [name]}).devices
    plan = plan_local_server(topics.namespace, (), devices, listen, port)
    welcome = own_invitation(listen, plan.device_port or 0, topics.namespace, devices)

    async def check() -> int:
        async with local_server(plan):
            return await _examine(topics, wait_s, plan.login(CHANNEL_BROKER), welcome)

    return asyncio.run(check())
