"""The commands that run experiments: `run`, `sweep` and `paper`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aoi_testbed.cli import options
from aoi_testbed.console.exits import fail_on_termination, interrupt_on_sigterm
from shared.errors import COMPLETE, FAILED, INTERRUPTED
from shared.system.files import user_path
from shared.system.ports import LOOPBACK

_Jobs = Annotated[
    int | None, typer.Option(help="Worker processes.", min=1, max=1024, show_default="all cores")
]
_Scheduler = Annotated[
    str | None, typer.Option(help="Send the work to this Dask cluster.", metavar="tcp://HOST:PORT")
]
_Out = Annotated[
    Path | None,
    typer.Option(
        help="Folder for the results. The same command resumes in it.",
        metavar="DIR",
        parser=user_path,
        show_default="a folder under results/",
    ),
]


def _api_arguments(context: typer.Context) -> dict[str, Any]:
    """Each flag of `run` and `sweep` is a keyword argument of the Python function of that name."""
    flags = {key: value for key, value in context.params.items() if key != "scenario_file"}
    return {**flags, **context.obj, "verbose": True}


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
        experiments.run(scenario_file, **_api_arguments(context))
    except experiments.IncompleteRun:  # the summary has given the reason
        return FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    return COMPLETE


def sweep(
    context: typer.Context,
    scenario_file: options.ScenarioFile = None,
    out: _Out = None,
    jobs: _Jobs = None,
    scheduler: _Scheduler = None,
    report: options.Report = True,
    audit: Annotated[
        bool, typer.Option(help="Check each compiled cell of your own policy against Python.")
    ] = True,
) -> None:
    """Compare policies over many seeds and instances, compiled and on all cores."""
    from aoi_testbed.api import experiments

    interrupt_on_sigterm()
    experiments.sweep(scenario_file, **_api_arguments(context))


def paper(
    runs: Annotated[int, typer.Option(help="Runs behind each point.", min=2, max=100_000)] = 200,
    out: _Out = None,
    jobs: _Jobs = None,
    scheduler: _Scheduler = None,
) -> None:
    """Make every simulation figure and table of the paper, beside the paper's own values."""
    from shared.system.packages import needing

    with needing("the paper"):
        from aoi_testbed.paper.report import write_up
    from aoi_testbed.paper.experiments import paper_cells
    from aoi_testbed.sweeps.runner import default_folder, run_sweep

    interrupt_on_sigterm()
    cells = paper_cells(runs)
    folder = out or default_folder(cells, "paper")
    print(write_up(run_sweep(cells, folder, jobs, scheduler), folder))
