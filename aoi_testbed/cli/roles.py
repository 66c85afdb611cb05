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
            help="The source's name. Restarted with the same name, it gets its place in the "
            "run back.",
            metavar="NAME",
            show_default="the MQTT user name, or a random one",
        ),
    ] = None,
    number: Annotated[
        int | None,
        typer.Option(help="Ask to be the source with this number.", metavar="NUMBER", min=1),
    ] = None,
    count: Annotated[
        int | None,
        typer.Option(
            help="Start this many sources, each in its own process. Their numbers count up from "
            "--number, and they are called NAME-1, NAME-2 and so on.",
            metavar="COUNT",
            min=1,
            max=MAX_SOURCES,
        ),
    ] = None,
    passwords: Annotated[
        Path | None,
        typer.Option(
            help="With --count, a file that has a line 'NAME PASSWORD' for each source.",
            metavar="FILE",
            parser=user_path,
        ),
    ] = None,
    policy: Annotated[
        str | None,
        typer.Option(
            help="The rule by which the source picks a channel: a built-in policy, or your own as "
            "FILE.py:Class. 'NAME(KEY=VALUE)' sets a parameter.",
            metavar="NAME",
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
    """Start one source, or several, and join a run.

    Use source, channel-broker and monitor to spread a run over several computers. All must name the
    same MQTT server. On one computer, 'aoi-testbed run' starts them for you.

    Examples:

        aoi-testbed source --broker mqtt://127.0.0.1:1883 --name roof
        aoi-testbed source --broker mqtt://127.0.0.1:1883 --count 3
    """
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
            help="The folder for the write-ahead log, from which the channel broker resumes "
            "after a crash.",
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
    """Start the channel broker, which decides whose update gets through.

    It waits for the sources and the monitor, and then plays one run. Only this part needs the
    scenario. After a crash, give the same command again to go on with the same run.

    Example:

        aoi-testbed channel-broker --broker mqtt://127.0.0.1:1883 --sources 3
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
        str,
        typer.Option(
            help="The dashboard's address. Anyone who can reach it sees all results, without a "
            "login.",
            metavar="IP",
            rich_help_panel=options.OUTPUT,
        ),
    ] = LOOPBACK,
    wait: options.Wait = 300,
    broker: options.Broker = options.LOCAL_SERVER,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = DEFAULT_NAMESPACE,
) -> int:
    """Start the monitor, which records a run and serves the dashboard.

    If you start it again with the same --out, it carries on where it stopped.

    Example:

        aoi-testbed monitor --broker mqtt://127.0.0.1:1883 --out results/my-run
    """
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
