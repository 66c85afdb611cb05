"""The `run` command."""

from typing import Annotated

import typer

from aoi_testbed.cli import options
from aoi_testbed.console.exits import fail_on_termination
from shared.errors import COMPLETE, FAILED, INTERRUPTED
from shared.system.ports import LOOPBACK


def run(
    context: typer.Context,
    scenario_file: options.ScenarioFile = None,
    out: options.Out = None,
    in_process: Annotated[
        bool, typer.Option("--in-process", help="Run the same cores without a network.")
    ] = False,
    report: options.Report = True,
    dashboard: options.Dashboard = True,
    dashboard_port: options.DashboardPort = None,
    broker: options.Broker = None,
    username: options.Username = None,
    password: options.Password = None,
    ca_file: options.CaFile = None,
    namespace: options.Namespace = None,
    listen: options.Listen = LOOPBACK,
    port: options.Port = None,
) -> int:
    """Run one experiment: an MQTT server, the channel broker, the monitor and the sources."""
    from aoi_testbed.api import experiments

    fail_on_termination()
    try:
        experiments.run(
            scenario_file,
            out=out,
            in_process=in_process,
            report=report,
            dashboard=dashboard,
            dashboard_port=dashboard_port,
            broker=broker,
            username=username,
            password=password,
            ca_file=ca_file,
            namespace=namespace,
            listen=listen,
            port=port,
            verbose=True,
            **context.obj,
        )
    except experiments.IncompleteRun:  # the summary has given the reason
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    return COMPLETE
