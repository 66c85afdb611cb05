"""The entry of a process that the launcher starts. Its arguments are for process lists."""

import asyncio
import contextlib
import fcntl
import gc
import importlib
import logging
import os
import signal
import sys
from pathlib import Path

from aoi_testbed.console.exits import exit_with
from aoi_testbed.launch.child_process import ParentPipe
from aoi_testbed.launch.fork_server import TEMPLATE, retitle, serve_forks
from aoi_testbed.launch.host_limits import host_trouble
from shared.config.policy_spec import BUILT_IN
from shared.errors import FAILED, TestbedError

# Without a launcher to stop them in order, the others give the channel broker time to end the
# run. A source that left before it would be recorded as absent.
_ORPHAN_S = {"channel-broker": 0, "source": 3, "monitor": 3, "mqtt-server": 4}


def _server(lifeline: ParentPipe) -> int:
    from aoi_testbed.launch.server.access import ServerPlan
    from aoi_testbed.launch.server.serve import serve

    lifeline.watch(lambda _: os.kill(os.getpid(), signal.SIGTERM), _ORPHAN_S["mqtt-server"])
    try:
        return asyncio.run(serve(ServerPlan(**lifeline.orders), is_proved=True))
    except (TestbedError, OSError) as error:
        print(host_trouble(error) or error)  # to the launcher, which may have another server to try
        return FAILED


def _import_for_sources() -> None:
    policies = {f"source_agent.policies.{each.partition('.')[0]}" for each in BUILT_IN.values()}
    ours = ("aoi_testbed.launch.role_process", "source_agent.agent", *sorted(policies))
    for module in (*ours, "numpy.random", "encodings.idna"):
        importlib.import_module(module)
    with contextlib.suppress(ImportError):
        importlib.import_module("uvloop")


def _main(is_template: bool) -> int:
    if is_template:
        gc.disable()  # imports leave little garbage, and the search for it slows them
        _import_for_sources()
        serve_forks()
        gc.enable()
    lifeline = ParentPipe()
    role = lifeline.title[0]
    if is_template:
        retitle(lifeline.title)
        if role != "source":
            os.setsid()  # Linux shares the cores by session: a crowd of sources counts as one
    status = _server(lifeline) if role == "mqtt-server" else _role(role, lifeline)
    if role != "source":
        gc.freeze()  # the launcher waits for our exit, most of which would be a collection
    elif not lifeline.orders["agent"].get("policy"):  # only a user's may have files to close
        os._exit(status)  # tidying up would first copy every page that it shares
    return status


def _is_first_to_tell(record: logging.LogRecord) -> bool:
    """Of the sources that cannot connect, one says so: the first to lock a byte of their stderr."""
    record.msg = f"a source cannot connect: {record.msg}"
    try:
        fcntl.lockf(2, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, os.getppid())
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)  # or it takes no locks
    return True


def _role(role: str, lifeline: ParentPipe) -> int:
    from aoi_testbed.launch.role_process import run_on_slot_path
    from shared.mqtt.endpoint import Endpoint
    from shared.mqtt.node_runner import NodeRunner
    from shared.protocol.topics import Topics

    orders = lifeline.orders
    endpoint, topics = Endpoint(**orders["endpoint"]), Topics(orders["namespace"])

    def attach(runner: NodeRunner) -> None:
        loop = asyncio.get_running_loop()
        lifeline.watch(
            lambda reason: loop.call_soon_threadsafe(runner.stop, reason), _ORPHAN_S[role]
        )

    if role == "source":
        from source_agent.agent import SourceAgent
        from source_agent.policy_registry import current_registry

        if not orders.get("tells_news"):  # M times the same news helps nobody
            for routine in ("source_agent", "shared"):
                logging.getLogger(routine).setLevel(logging.WARNING)
        runner_log = logging.getLogger(NodeRunner.__module__)
        runner_log.setLevel(logging.INFO)
        runner_log.addFilter(_is_first_to_tell)
        current_registry().pickled.update(orders.get("pickled", {}))
        try:
            return run_on_slot_path(SourceAgent(topics, **orders["agent"]), endpoint, attach)
        except TestbedError:
            if lifeline.is_dismissed:
                return FAILED  # the parent gives the reason, once
            raise
    if role == "monitor":
        from aoi_testbed.launch.monitor_process import MonitorPlan, run_monitor

        return asyncio.run(run_monitor(MonitorPlan(**orders["plan"]), endpoint, topics, attach))

    from aoi_testbed.launch.broker_process import run_channel_broker
    from shared.config.scenario import Scenario

    return run_channel_broker(
        Scenario.model_validate(orders["scenario"]),
        topics,
        endpoint,
        Path(orders["notes"]),
        attach,
        reserve=True,
        is_reported=lambda: not lifeline.is_orphaned,  # by the launcher's summary
        **orders["broker"],
    )


if __name__ == "__main__":
    exit_with(lambda: _main(is_template=sys.argv[2:] == [TEMPLATE] and sys.argv[1].isspace()))
