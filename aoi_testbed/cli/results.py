"""The commands that read stored results."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from shared.system.files import user_path

log = logging.getLogger(__name__)


def export(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", parser=user_path, help="A run's or a sweep's folder.")
    ],
    to: Annotated[
        Path,
        typer.Option(metavar="FILE", parser=user_path, help="A .csv, .parquet or .tex file."),
    ],
    force: Annotated[bool, typer.Option("--force", help="Replace the file if it exists.")] = False,
) -> None:
    """Write a table: a row per slot and source of a run, or a row per run of a sweep.

    A .tex file gets a sweep's ranking, or a run's sources, as a LaTeX table.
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
            metavar="DIR...", parser=user_path, help="A run, a sweep, or runs to compare."
        ),
    ],
    label: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=TEXT", help="Reword a legend entry or an axis. Repeatable."),
    ] = None,
    log_axes: Annotated[
        str | None, typer.Option("--log", metavar="x|y|xy", help="Make these axes logarithmic.")
    ] = None,
    columns: Annotated[
        int | None, typer.Option(metavar="1|2", help="Size the figures for a paper's columns.")
    ] = None,
    policies: Annotated[
        list[str] | None, typer.Option(metavar="A,B", help="Show only these of a sweep's policies.")
    ] = None,
    stretch: Annotated[
        str | None, typer.Option(metavar="FIRST-LAST", help="The slots of a run's sawtooth.")
    ] = None,
) -> None:
    """Write DIR/report.html, and figures as PNG, PDF and CSV. Several runs give comparison.html."""
    from monitor.report import write_report
    from monitor.report.options import read_options

    chosen = ",".join(policies) if policies else None
    options = read_options(label, log_axes, columns, chosen, stretch)
    print(f"Wrote {write_report(folders, options)}")
