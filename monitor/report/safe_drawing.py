"""Draws in a clean process if the user's matplotlib set-up fails, even at import."""

import logging
import os
import pickle
import pkgutil
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from shared.errors import TestbedError, printable
from shared.system.packages import needing

log = logging.getLogger(__name__)

# matplotlib reads a matplotlibrc in the working folder, so it is imported before going there.
_CHILD = """
import os, pickle, sys
sys.path[:], folder = pickle.load(sys.stdin.buffer)
import matplotlib
os.chdir(folder)
from monitor.report.safe_drawing import _draw_to_file
_draw_to_file(*pickle.load(sys.stdin.buffer))
"""


def draw(function: str, *arguments: object) -> Any:
    """Call `module:function` in our own style. Any failure is a TestbedError."""
    try:
        return _in_style(function, arguments)
    except TestbedError:
        raise
    except Exception as error:
        log.debug("drawing again, without the user's plotting set-up: %r", error)
    try:
        return _in_clean_process(function, arguments)
    except OSError as error:
        raise TestbedError(f"cannot draw the figures: {error}") from None


def _in_style(function: str, arguments: tuple[object, ...]) -> Any:
    with needing("a report"):
        from monitor.report.style import own_style

        call = pkgutil.resolve_name(function)
    with own_style():
        return call(*arguments)


def _in_clean_process(function: str, arguments: tuple[object, ...]) -> Any:
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("MPL", "MATPLOTLIB"))}
    places = [str(Path(entry).absolute()) for entry in sys.path], str(Path.cwd())
    with tempfile.TemporaryDirectory() as empty:
        answer = Path(empty, "answer")
        child = subprocess.run(
            [sys.executable, "-c", _CHILD],
            input=pickle.dumps(places) + pickle.dumps((function, arguments, answer)),
            cwd=empty,
            env=kept | {"MPLCONFIGDIR": empty},
            capture_output=True,
            check=False,
        )
        if child.returncode:
            last_line = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            cause = printable(last_line, 300) or f"exit status {child.returncode}"
            raise TestbedError(f"cannot draw the figures: {cause}")
        result = pickle.loads(answer.read_bytes())
    if isinstance(result, TestbedError):
        raise result
    return result


def _draw_to_file(function: str, arguments: tuple[object, ...], answer: Path) -> None:
    try:
        result = _in_style(function, arguments)
    except TestbedError as error:
        result = error
    answer.write_bytes(pickle.dumps(result))
