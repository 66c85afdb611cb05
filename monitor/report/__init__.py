"""Self-contained HTML reports, with their figures as PNG, PDF and CSV."""

from collections.abc import Sequence
from pathlib import Path

from monitor.analysis.results import results_folder
from monitor.report.options import PLAIN, Options
from monitor.report.safe_drawing import draw
from monitor.storage.sweep_store import holds_sweep
from shared.errors import InputError


def write_report(folders: Sequence[Path], options: Options = PLAIN) -> Path:
    """Report on a run or a sweep, or compare several runs. Returns the HTML file."""
    folders = [results_folder(folder) for folder in folders]
    sweeps = [folder for folder in folders if holds_sweep(folder)]
    if len(folders) == 1:
        function = "sweep_report:report_sweep" if sweeps else "run_report:report_run"
        return Path(draw(f"monitor.report.{function}", folders[0], options))
    if sweeps:
        raise InputError(f"{sweeps[0]} is a sweep; only runs can be compared")
    return Path(draw("monitor.report.run_report:report_comparison", folders, options))
