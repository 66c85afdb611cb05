"""Runs a role over MQTT, and builds the arguments with which its process is started."""

import asyncio
import dataclasses
import gc
import json
import secrets
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from aoi_testbed.launch.child_process import ChildProcess
from aoi_testbed.launch.fork_server import ForkServer
from shared.config import policy_spec
from shared.errors import InputError
from shared.limits import SERVER_PACKET_BYTES
from shared.mqtt import event_loop
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.node import Node
from shared.protocol.topics import Topics, built_in_name, new_alias
from shared.system.signals import handling, stop_signals

if TYPE_CHECKING:
    from shared.config.scenario import Scenario

Attach = Callable[[NodeRunner], object]

_REST_OF_HEADER_BYTES = 2000


async def run_node(node: Node, endpoint: Endpoint, attach: Attach | None = None) -> int:
    runner = NodeRunner(node, endpoint)
    soon = asyncio.get_running_loop().call_soon_threadsafe
    with handling(stop_signals(), lambda number, _: soon(runner.on_signal, number)):
        if attach:
            attach(runner)
        return await runner.run()


def run_on_slot_path(node: Node, endpoint: Endpoint, attach: Attach | None = None) -> int:
    gc.freeze()  # or a full collection walks every imported module in the middle of a slot
    return event_loop.run(run_node(node, endpoint, attach))


def new_run_id() -> str:
    return secrets.token_hex(4)


def check_fits_our_server(scenario: "Scenario") -> None:
    """The server must queue the whole scenario for the monitor."""
    size = len(json.dumps(scenario.model_dump_json())) + _REST_OF_HEADER_BYTES
    if size > SERVER_PACKET_BYTES:
        raise InputError(
            f"the scenario takes {size / 1e6:.1f} MB as a message, and our MQTT server passes "
            f"{SERVER_PACKET_BYTES / 1e6:g} MB; use fewer sources, channels or changes of mu, "
            "or run it with --in-process or with a --broker that passes more"
        )


def source_names(scenario: "Scenario", aliases: Sequence[str] = ()) -> list[str]:
    """The built-in sources' names in order. If numbers are hidden, they are random aliases."""
    numbers = range(1, scenario.built_in + 1)
    if "number" not in scenario.hide:
        return [built_in_name(number) for number in numbers]
    return [aliases[number - 1] if aliases else new_alias() for number in numbers]


def source_orders(scenario: "Scenario", number: int, names: Sequence[str]) -> dict[str, Any]:
    """A built-in source's arguments. Only a policy of the user's own is named here."""
    policy = scenario.policy_of(number)
    return {
        "name": names[number - 1],
        "number": None if "number" in scenario.hide else number,
        "policy": policy if policy_spec.is_custom_policy(policy) else None,
        "join_timeout_s": scenario.bounded(scenario.join_timeout_s),
    }


def start_role(
    role: str,
    name: str,
    endpoint: Endpoint,
    topics: Topics,
    fork_server: ForkServer | None = None,
    **config: Any,
) -> ChildProcess:
    common = {"endpoint": dataclasses.asdict(endpoint), "namespace": topics.namespace}
    return ChildProcess(role, name, common | config, fork_server=fork_server)
