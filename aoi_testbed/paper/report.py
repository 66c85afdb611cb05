"""The paper's report. Importing this does not import matplotlib, which may fail."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

from monitor.report.safe_drawing import draw

# A missing package is to be reported before the long sweep, not after it.
if not find_spec("matplotlib"):
    raise ModuleNotFoundError("No module named 'matplotlib'", name="matplotlib")


def write_up(summary: dict[str, Any], folder: Path) -> str:
    """Write the report. Returns what to print."""
    return str(draw("aoi_testbed.paper.figures:write_page", summary, folder))
