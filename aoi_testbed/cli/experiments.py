"""The commands that run experiments: `run`, `sweep` and `paper`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from aoi_testbed.cli import options
from aoi_testbed.console.exits import fail_on_termination, interrupt_on_sigterm
from shared.errors import COMPLETE, FAILED, INTERRUPTED
from shared.system.files import user_path
from shared.system.ports import LOOPBACK

_ADVANCED = "Advanced"

_Jobs = Annotated[
    int | None,
    typer.Option(
        help="The number of processes that share the work.",
        metavar="COUNT",
        min=1,
        max=1024,
        show_default="one for each core",
    ),
]
_Scheduler = Annotated[
    str | None,
    typer.Option(
        help="Send the work to the Dask cluster at this address.",
        metavar="tcp://HOST:PORT",
        rich_help_panel=_ADVANCED,
    ),
]
_Out = Annotated[
    Path | None,
    typer.Option(
        help="The folder for the results. If the work is interrupted, give the same command "
        "again to resume it.",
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
        bool,
        typer.Option(
            "--in-process",
            help="Run everything in one process, without an MQTT server. Without --slot-ms, the "
            "result is the same.",
        ),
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
    """Run one experiment, with a live dashboard and a report.

    This starts an MQTT server, the sources, the channel broker (which decides whose update gets
    through) and the monitor (which records the run). It then prints a summary.

    Examples:

        aoi-testbed run
        aoi-testbed run --sources 2 --mu 0.9,0.6,0.3 --policy seats --slots 5000
        aoi-testbed run examples/scenarios/real-time.toml
    """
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
        bool,
        typer.Option(
            help="A sweep compiles your own policy for speed. Check that this gives the "
            "same result as Python.",
            rich_help_panel=_ADVANCED,
        ),
    ] = True,
) -> None:
    """Compare policies over many runs, and rank them.

    One run can be lucky, so a sweep repeats each policy with many seeds. It simulates the runs on
    all processor cores, without an MQTT server. If you give several values for a setting, it tries
    every combination.

    Examples:

        aoi-testbed sweep --policies dlf,seats
        aoi-testbed sweep --policies dlf,seats --sources 2,3,4 --runs 50
        aoi-testbed sweep --policies seats --vary policy.lead=0.1,0.3
    """
    from aoi_testbed.api import experiments

    interrupt_on_sigterm()
    experiments.sweep(scenario_file, **_api_arguments(context))


def paper(
    runs: Annotated[
        int,
        typer.Option(
            help="The number of runs behind each point of a figure.",
            metavar="COUNT",
            min=2,
            max=100_000,
        ),
    ] = 200,
    out: _Out = None,
    jobs: _Jobs = None,
    scheduler: _Scheduler = None,
) -> None:
    """Reproduce the simulations of the paper behind this testbed.

    The paper is "Decentralized Age-of-Information Bandits", by Prasad, Jain and Moharir. The report
    shows each of its figures and tables beside the values that the paper gives.

    Example:

        aoi-testbed paper --runs 20 --out results/paper
    """
    from shared.system.packages import needing

    with needing("the paper"):
        from aoi_testbed.paper.report import write_up
    from aoi_testbed.paper.experiments import paper_cells
    from aoi_testbed.sweeps.runner import default_folder, run_sweep

    interrupt_on_sigterm()
    cells = paper_cells(runs)
    folder = out or default_folder(cells, "paper")
    print(write_up(run_sweep(cells, folder, jobs, scheduler), folder))
