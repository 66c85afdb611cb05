"""Entry point of the launcher's child processes. The arguments only label them in `ps`."""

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
from aoi_testbed.launch.fork_server import FORK_SERVER, serve_forks, set_title
from aoi_testbed.launch.host_limits import host_trouble
from shared.config.policy_spec import BUILT_IN
from shared.errors import FAILED, TestbedError

# How long each role stays after the launcher dies. The channel broker must end the run first, or a
# source that left earlier would be recorded as absent.
_ORPHAN_S = {"channel-broker": 0, "source": 3, "monitor": 3, "mqtt-server": 4}


def _run_server(parent: ParentPipe) -> int:
    from aoi_testbed.launch.server.access import ServerPlan
    from aoi_testbed.launch.server.serve import serve

    parent.watch(lambda _: os.kill(os.getpid(), signal.SIGTERM), _ORPHAN_S["mqtt-server"])
    try:
        return asyncio.run(serve(ServerPlan(**parent.config), is_checked=True))
    except (TestbedError, OSError) as error:
        print(host_trouble(error) or error)  # the launcher reads this, and may try another server
        return FAILED


def _import_for_sources() -> None:
    policies = {f"source_agent.policies.{each.partition('.')[0]}" for each in BUILT_IN.values()}
    ours = ("aoi_testbed.launch.role_process", "source_agent.agent", *sorted(policies))
    for module in (*ours, "numpy.random", "encodings.idna"):
        importlib.import_module(module)
    with contextlib.suppress(ImportError):
        importlib.import_module("uvloop")


def _main(is_fork_server: bool) -> int:
    if is_fork_server:
        gc.disable()  # imports leave little garbage, and collections slow them down
        _import_for_sources()
        serve_forks()
        gc.enable()
    parent = ParentPipe()
    role = parent.title[0]
    if is_fork_server:
        set_title(parent.title)
        if role != "source":
            os.setsid()  # Linux shares the CPU by session, so all sources together count as one
    status = _run_server(parent) if role == "mqtt-server" else _run_role(role, parent)
    if role != "source":
        gc.freeze()  # the launcher waits for this exit, so skip the final collection
    elif not parent.config["agent"].get("policy"):  # only a user's policy may have files to close
        os._exit(status)  # a normal exit would first copy every shared page
    return status


def _is_first_to_report(record: logging.LogRecord) -> bool:
    """Only one source reports a failed connection: the first to lock a byte of their stderr."""
    record.msg = f"a source cannot connect: {record.msg}"
    try:
        fcntl.lockf(2, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, os.getppid())
    except OSError as error:
        return not isinstance(error, BlockingIOError | PermissionError)  # without locks, all report
    return True


def _run_role(role: str, parent: ParentPipe) -> int:
    from aoi_testbed.launch.role_process import run_on_slot_path
    from shared.mqtt.endpoint import Endpoint
    from shared.mqtt.node_runner import NodeRunner
    from shared.protocol.topics import Topics

    config = parent.config
    endpoint, topics = Endpoint(**config["endpoint"]), Topics(config["namespace"])

    def attach(runner: NodeRunner) -> None:
        loop = asyncio.get_running_loop()
        parent.watch(lambda reason: loop.call_soon_threadsafe(runner.stop, reason), _ORPHAN_S[role])

    if pickled := config.get("pickled"):
        from source_agent.user_policies import current_policies

        current_policies().pickled.update(pickled)
    if role == "source":
        from source_agent.agent import SourceAgent

        if not config.get("verbose"):  # or the same lines would be printed once per source
            for package in ("source_agent", "shared"):
                logging.getLogger(package).setLevel(logging.WARNING)
        runner_log = logging.getLogger(NodeRunner.__module__)
        runner_log.setLevel(logging.INFO)
        runner_log.addFilter(_is_first_to_report)
        try:
            return run_on_slot_path(SourceAgent(topics, **config["agent"]), endpoint, attach)
        except TestbedError:
            if parent.was_asked_to_stop:
                return FAILED  # the parent gives the reason, once
            raise
    if role == "monitor":
        from aoi_testbed.launch.monitor_process import MonitorPlan, run_monitor

        return asyncio.run(run_monitor(MonitorPlan(**config["plan"]), endpoint, topics, attach))

    from aoi_testbed.launch.broker_process import run_channel_broker
    from shared.config.scenario import Scenario

    return run_channel_broker(
        Scenario.model_validate(config["scenario"]),
        topics,
        endpoint,
        Path(config["log_file"]),
        attach,
        reserve=True,
        is_reported=lambda: not parent.is_orphaned,  # the launcher prints the summary
        **config["broker"],
    )


if __name__ == "__main__":
    exit_with(lambda: _main(is_fork_server=sys.argv[2:] == [FORK_SERVER] and sys.argv[1].isspace()))
