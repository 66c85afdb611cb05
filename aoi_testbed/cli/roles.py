"""The commands that start one role alone."""

import math
from pathlib import Path
from typing import Annotated

import typer

from aoi_testbed.cli import options
from shared.errors import InputError
from shared.limits import MAX_SOURCES
from shared.protocol.topics import DEFAULT_NAMESPACE, Topics
from shared.system.files import user_path
from shared.system.ports import LOOPBACK, claim_port


def source(
    name: Annotated[
        str | None,
        typer.Option(
            help="Give the same name to come back to the same place.",
            show_default="the MQTT user name, or a random one",
        ),
    ] = None,
    number: Annotated[int | None, typer.Option(help="Source number to ask for.", min=1)] = None,
    count: Annotated[
        int | None,
        typer.Option(
            help="Start K sources, each in its own process. They count up from --number, and are "
            "called NAME-1, NAME-2 and so on.",
            metavar="K",
            min=1,
            max=MAX_SOURCES,
        ),
    ] = None,
    passwords: Annotated[
        Path | None,
        typer.Option(
            help="With --count: a login for each source, as lines of 'NAME PASSWORD'.",
            metavar="FILE",
            parser=user_path,
        ),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="A built-in policy, or FILE.py:Class. 'NAME(KEY=VALUE)' sets parameters.",
            show_default="the scenario's",
        ),
    ] = None,
    wait: options.Wait = 300,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Be one source, or start several."""
    import secrets

    from aoi_testbed.launch.role_process import run_on_slot_path
    from shared.config import parsing, policy_spec
    from shared.mqtt.endpoint import parse_endpoint

    with parsing.as_input_error():
        policy = policy and policy_spec.policy_name(policy)
    if policy:
        from source_agent.policy_lookup import checked_spec

        checked_spec(policy)
    if count:
        from aoi_testbed.launch.source_processes import plan_group, run_group

        endpoint = parse_endpoint(broker or options.LOCAL_SERVER, username, password, ca_file)
        members = plan_group(count, name, number, endpoint, passwords)
        return run_group(members, Topics(namespace), policy, wait or math.inf)
    if passwords:
        raise InputError("--passwords is for --count; one source takes AOI_PASSWORD")
    from source_agent.agent import SourceAgent

    # Our own server's access rules go by user name, so each defaults to the other.
    fallback = name or f"agent-{secrets.token_hex(3)}"
    endpoint = parse_endpoint(broker or options.LOCAL_SERVER, username, password, ca_file, fallback)
    name = name or endpoint.username or fallback
    agent = SourceAgent(Topics(namespace), name, number, policy, wait or math.inf)
    return run_on_slot_path(agent, endpoint)


def channel_broker(
    context: typer.Context,
    scenario_file: options.ScenarioFile = None,
    notes: Annotated[
        Path | None,
        typer.Option(
            help="Folder for the notes from which a killed channel broker comes back.",
            metavar="DIR",
            parser=user_path,
            show_default="~/.local/state/aoi-testbed",
        ),
    ] = None,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Arbitrate the slots of one run. Only this role needs the scenario.

    After a crash, the same command goes on with the same run.
    """
    from aoi_testbed.inputs.folders import check_folder
    from aoi_testbed.inputs.settings import gather_settings, on_the_wall_clock, resolve_scenario
    from aoi_testbed.launch.broker_process import default_log_folder, log_path, run_channel_broker
    from shared.mqtt.endpoint import parse_endpoint

    settings = on_the_wall_clock(gather_settings(scenario_file, context.obj), "channel-broker")
    scenario = resolve_scenario(settings, load_policies=False)
    if scenario.faults:
        raise InputError("scheduled faults need 'aoi-testbed run' or Compose to apply them")
    endpoint = parse_endpoint(broker or options.LOCAL_SERVER, username, password, ca_file)
    topics = Topics(namespace)
    if notes:
        check_folder(notes, run=True, sweep=True)
    file = log_path(notes or default_log_folder(), scenario, topics, endpoint)
    return run_channel_broker(scenario, topics, endpoint, file)


def monitor(
    out: options.Out = None,
    stay: Annotated[
        bool, typer.Option("--stay", help="Keep the dashboard up, and record later runs too.")
    ] = False,
    report: options.Report = True,
    dashboard: options.Dashboard = True,
    dashboard_port: options.DashboardPort = None,
    dashboard_host: Annotated[
        str, typer.Option(help="Address of the dashboard. It serves all results, with no login.")
    ] = LOOPBACK,
    wait: options.Wait = 300,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Record one run. Started again with the same --out, it carries on where it stopped."""
    import asyncio

    from aoi_testbed.inputs.folders import RESULTS, check_resumable
    from aoi_testbed.launch.monitor_process import MonitorPlan, run_monitor
    from shared.mqtt.endpoint import parse_endpoint

    if stay and out:
        raise InputError("--stay makes a folder per run under results/; leave out --out")
    check_resumable(out or RESULTS)
    endpoint = parse_endpoint(broker or options.LOCAL_SERVER, username, password, ca_file)
    topics = Topics(namespace)
    port = claim_port(dashboard_host, dashboard_port) if dashboard else None
    if port:
        print(f"Dashboard: http://{dashboard_host}:{port}", flush=True)
    plan = MonitorPlan(
        str(out) if out else None, port, dashboard_host, stay, True, report, wait or math.inf
    )
    return asyncio.run(run_monitor(plan, endpoint, topics))
