"""Ends a run or a sweep by writing its report and printing where the results are."""

import logging
from pathlib import Path

from aoi_testbed.launch.host_limits import host_trouble
from shared.errors import TestbedError

log = logging.getLogger(__name__)


def conclude(folder: Path, report: bool, verbose: bool = True) -> None:
    """A report that cannot be written is only a warning, since the results are stored."""
    if verbose:
        print(f"Results: {folder}", flush=True)
    if report:
        try:
            from monitor.report import write_report

            page = write_report([folder])
            if verbose:
                print(f"Report:  {page}", flush=True)
        except Exception as error:
            if not (cause := error if isinstance(error, TestbedError) else host_trouble(error)):
                raise
            log.warning("no report: %s", cause)
