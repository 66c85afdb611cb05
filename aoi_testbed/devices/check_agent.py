"""`aoi-testbed check-agent`: runs the conformance check over MQTT, and prints its verdicts."""

import asyncio
import math

import numpy as np

from aoi_testbed.devices.conformance_check import ConformanceCheck, Verdict
from aoi_testbed.launch.role_process import run_node
from aoi_testbed.launch.server.access import (
    CHANNEL_BROKER,
    device_instructions,
    own_server_instructions,
    plan_local_server,
)
from aoi_testbed.launch.server.local import local_server
from shared.config.scenario import build_scenario
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.socket_connection import probe
from shared.protocol.topics import Topics

_HEADROOM = 1.5
_TIMER_MS = 1  # how late the event loop may open a slot


def _print_verdict(verdict: Verdict) -> None:
    check, problem = verdict
    print(f"FAIL  {check}: {problem}" if problem else f"PASS  {check}", flush=True)


async def _check(topics: Topics, wait_s: float, endpoint: Endpoint, instructions: str) -> int:
    print(instructions, flush=True)
    check = ConformanceCheck(topics, wait_s, _print_verdict)
    status = await run_node(check, endpoint)
    if times := check.response_ms:
        p50, p99, largest = np.percentile(times, [50, 99, 100])
        print(
            f"Response over {len(times)} slots: p50 {p50:.2f} ms, p99 {p99:.2f} ms, "
            f"max {largest:.2f} ms\nShortest slot it can keep: "
            f"{math.ceil(_HEADROOM * p99 + _TIMER_MS)} ms ({_HEADROOM} × p99 + {_TIMER_MS} ms)"
        )
    return status


def check_on_given_server(topics: Topics, name: str, wait_s: float, endpoint: Endpoint) -> int:
    asyncio.run(probe(endpoint))
    instructions = device_instructions(str(endpoint), topics.namespace, (name,))
    return asyncio.run(_check(topics, wait_s, endpoint, instructions))


def check_on_own_server(
    topics: Topics, name: str, wait_s: float, listen: str, port: int | None
) -> int:
    devices = build_scenario({"external": 1, "devices": [name]}).devices
    plan = plan_local_server(topics.namespace, (), devices, listen, port)
    instructions = own_server_instructions(listen, plan.device_port or 0, topics.namespace, devices)

    async def with_server() -> int:
        async with local_server(plan):
            return await _check(topics, wait_s, plan.login(CHANNEL_BROKER), instructions)

    return asyncio.run(with_server())
