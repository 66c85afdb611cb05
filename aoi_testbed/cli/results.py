"""The commands that read stored results."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from shared.system.files import user_path

log = logging.getLogger(__name__)


def export(
    folder: Annotated[
        Path,
        typer.Argument(metavar="DIR", parser=user_path, help="The folder of a run or a sweep."),
    ],
    to: Annotated[
        Path,
        typer.Option(
            metavar="FILE",
            parser=user_path,
            help="The file to write. Its name ends in .csv, .parquet or .tex.",
        ),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write stored results as a CSV, Parquet or LaTeX table.

    For a run, the table has a row for each slot and source. For a sweep, it has a row for each run.
    A .tex file instead gets the table of the printed summary.

    Examples:

        aoi-testbed export results/my-run --to slots.csv
        aoi-testbed export results/my-sweep --to ranking.tex
    """
    import monitor.analysis.export
    from monitor.analysis.results import results_folder

    folder = results_folder(folder)
    if shortfall := monitor.analysis.export.export(folder, to, force):
        log.warning("warning: %s is incomplete: %s", folder, shortfall)
    print(f"Wrote {to}")


def report(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...",
            parser=user_path,
            help="The folder of a run or a sweep, or those of several runs.",
        ),
    ],
    label: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME=TEXT",
            help="Show TEXT in place of NAME in a legend or on an axis. You may repeat the flag.",
        ),
    ] = None,
    log_axes: Annotated[
        str | None, typer.Option("--log", metavar="x|y|xy", help="Make these axes logarithmic.")
    ] = None,
    columns: Annotated[
        int | None,
        typer.Option(metavar="1|2", help="Make the figures one or two columns of a paper wide."),
    ] = None,
    policies: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Show only these of a sweep's policies.")
    ] = None,
    stretch: Annotated[
        str | None,
        typer.Option(
            metavar="FIRST-LAST", help="The slots to show in a run's plot of age over time."
        ),
    ] = None,
) -> None:
    """Write the report of stored results again, or compare runs.

    This writes DIR/report.html, and each figure as PNG, PDF and CSV. If you give several runs, it
    writes comparison.html in the first one's folder.

    Examples:

        aoi-testbed report results/my-run
        aoi-testbed report results/run-a results/run-b
        aoi-testbed report results/my-sweep --label dlf=DLF --log y --columns 1
    """
    from monitor.report import write_report
    from monitor.report.options import read_options

    chosen = ",".join(policies) if policies else None
    options = read_options(label, log_axes, columns, chosen, stretch)
    print(f"Wrote {write_report(folders, options)}")
