"""What each container runs: `python -m aoi_testbed.compose.entry ROLE`."""

import asyncio
import functools
import logging
import multiprocessing
import os
import signal
import socket
import sys
from concurrent.futures import ProcessPoolExecutor

from aoi_testbed.compose import container
from aoi_testbed.compose.stopper import RunStopper
from aoi_testbed.console.exits import exit_with
from aoi_testbed.launch.role_process import check_fits_our_server, run_on_slot_path, source_names
from aoi_testbed.launch.server import access
from shared import limits
from shared.errors import COMPLETE, InputError, TestbedError
from shared.mqtt.endpoint import Endpoint
from shared.mqtt.node_runner import NodeRunner
from shared.protocol.topics import Topics, built_in_name, new_alias
from shared.system.files import write_text

log = logging.getLogger("aoi_testbed.compose")

_TOPICS = Topics()
_ALL_INTERFACES = "0.0.0.0"  # of this container; Compose decides what the host exposes
_FIRST_PROGRESS_S, _MAX_PROGRESS_S = 2, 30


def _login(name: str) -> Endpoint:
    password = access.read_passwords(container.ROLE_PASSWORDS)[name]
    return Endpoint(container.SERVER_HOST, container.ROLES_PORT, name, password)


def _aliases() -> list[str]:
    file = container.ALIASES
    return file.read_text(encoding="utf-8").split() if file.exists() else []


def _mqtt() -> int:
    # Shut down here: at the interpreter's exit, Python 3.11's pool can race with its own thread.
    with ProcessPoolExecutor(
        1, multiprocessing.get_context("fork"), container.become_reader
    ) as reader:
        return _serve_mqtt(reader)


def _serve_mqtt(reader: ProcessPoolExecutor) -> int:
    from aoi_testbed.compose.credential_server import answer, check_project
    from aoi_testbed.launch.server.find_mosquitto import find_mosquitto
    from aoi_testbed.launch.server.serve import serve

    devices, has_gateway = reader.submit(check_project).result()
    listen = os.environ.get("AOI_LISTEN") or "127.0.0.1"
    if access.is_lan(listen) and not devices:
        raise InputError("AOI_LISTEN is for outside devices: set AOI_EXTERNAL too")
    gateway_password, device_passwords = access.outside_passwords(listen, devices, has_gateway)
    if gateway_password or device_passwords:
        container.give_to_user(access.DEVICE_PASSWORDS)
    container.drop_root()
    # The logins are kept in volumes, so that they survive a restart of this container. There is
    # one for every possible source, since the scenario may change while this container runs.
    numbers = range(1, limits.MAX_SOURCES + 1)
    aliases = _aliases() or [new_alias() for _ in numbers]
    write_text(container.ALIASES, "\n".join(aliases))
    names = (*map(built_in_name, numbers), *aliases)
    sources = access.load_or_add_passwords(container.SOURCE_PASSWORDS, names)
    roles = access.load_or_add_passwords(container.ROLE_PASSWORDS, access.ROLE_LOGINS)
    plan = access.ServerPlan(
        _TOPICS.namespace,
        _ALL_INTERFACES,
        container.ROLES_PORT,
        roles | sources | gateway_password,
        socket.gethostbyname(container.DEVICES_HOST),  # an address that no source can reach
        container.DEVICES_PORT if devices else None,
        device_passwords,
        find_mosquitto(),
    )
    if devices:
        port = int(os.environ["AOI_PORT"])
        text = access.own_server_instructions(listen, port, _TOPICS.namespace, devices, "THIS-HOST")
        if has_gateway:
            published = f"as shown by 'docker compose port mqtt {container.ROLES_PORT}'"
            text += access.gateway_instructions(True, published if gateway_password else None)
        print(text, flush=True)

    async def serve_both() -> int:
        on_call = functools.partial(answer, reader, aliases, sources)
        async with await asyncio.start_server(on_call, _ALL_INTERFACES, container.CREDENTIALS_PORT):
            return await serve(plan)

    return asyncio.run(serve_both())


def _channel_broker() -> int:
    """Its status is 0 however the run ends, or Compose would restart it into a new run."""
    from aoi_testbed.compose.user_settings import read_scenario
    from aoi_testbed.launch.broker_process import log_path, run_channel_broker
    from aoi_testbed.medium.lookup import users_medium

    try:
        scenario = read_scenario()
        check_fits_our_server(scenario)
        login, aliases = _login(access.CHANNEL_BROKER), _aliases()
        if users_medium(scenario):  # it is read from the project's folder
            container.become_reader()
        else:
            container.drop_root()
        write_text(container.SCENARIO, scenario.model_dump_json())
        run_channel_broker(
            scenario,
            _TOPICS,
            login,
            log_path(container.LOG_FOLDER, scenario, _TOPICS, login),
            container.report_health,
            reserve=True,
            names=source_names(scenario, aliases),
            outlasts_sigterm=True,
        )
    except TestbedError as error:
        log.error("error: %s", error)
    return COMPLETE


def _monitor() -> int:
    from aoi_testbed.inputs.folders import RESULTS
    from aoi_testbed.launch.monitor_process import MonitorPlan, run_monitor
    from monitor.core import Monitor

    def show_progress(runner: NodeRunner, after_s: float = _FIRST_PROGRESS_S) -> None:
        monitor = runner.node
        assert isinstance(monitor, Monitor)
        status, recorder = monitor.status, monitor.recorder
        if status and recorder and status.phase == "running" and not monitor.is_broker_silent:
            log.info(
                "%s of %s slots", f"{status.slot:,}", f"{recorder.run_summary.scenario.slots:,}"
            )
            after_s = min(2 * after_s, _MAX_PROGRESS_S)
        else:
            after_s = _FIRST_PROGRESS_S
        asyncio.get_running_loop().call_later(after_s, show_progress, runner, after_s)

    endpoint = _login(access.MONITOR)
    container.become_user(RESULTS, then_in=container.MONITOR_HOME)
    address = f"http://127.0.0.1:{os.environ['AOI_DASHBOARD_PORT']}"
    print(f"Dashboard: {address}", flush=True)
    plan = MonitorPlan(
        dashboard_port=container.DASHBOARD_PORT,
        dashboard_host=_ALL_INTERFACES,
        stay=True,
        closing_line=f"The dashboard stays up at {address} until the containers are stopped: "
        "Ctrl-C, or 'docker compose down'.",
    )
    return asyncio.run(run_monitor(plan, endpoint, _TOPICS, show_progress))


def _source() -> int:
    from aoi_testbed.compose.source_entry import run_sources

    return run_sources()


def _stopper() -> int:
    return run_on_slot_path(RunStopper(_TOPICS), _login(access.LAUNCHER), container.report_health)


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))  # process 1 has no default handler
    roles = {
        "mqtt": _mqtt,
        "channel-broker": _channel_broker,
        "monitor": _monitor,
        "source": _source,
        "stopper": _stopper,
    }
    exit_with(roles[sys.argv[1]])
