"""Figures do not depend on the user's matplotlib, and leave it as it was."""

import json
import os
import subprocess
import sys

import matplotlib
import pytest
from matplotlib.font_manager import FontManager

from aoi_testbed.console.conclusion import conclude
from monitor.report import write_report
from monitor.report.chart import apply_options
from monitor.report.run_figures import regret_lines
from monitor.report.style import own_style

pytestmark = pytest.mark.slow

UNUSUAL = {
    "text.usetex": True,
    "font.family": "No Such Font",
    "savefig.bbox": "tight",
    "savefig.transparent": True,
    "axes.formatter.use_mathtext": True,
    "lines.linewidth": 9,
}


def take_figure(folder):
    picture = (path := folder / "figures/comparison.png").read_bytes()
    path.unlink()
    return picture


@pytest.fixture(scope="module")
def drawn(new_world):
    world = new_world(slots=20)
    world.finish()
    write_report([world.folder] * 2)  # a comparison has one figure, and so is quick
    return world.folder, take_figure(world.folder)


def test_settings_are_neither_used_nor_changed(drawn):
    folder, usual = drawn
    assert matplotlib.rcParams["pdf.fonttype"] == matplotlib.rcParamsOrig["pdf.fonttype"]
    with matplotlib.rc_context(UNUSUAL):
        before = dict(matplotlib.rcParams.copy())
        write_report([folder, folder])
        assert dict(matplotlib.rcParams.copy()) == before
    assert take_figure(folder) == usual


@pytest.mark.parametrize("fault", ["import", "fonts"])
def test_a_matplotlib_that_cannot_start_or_find_a_font_still_draws(drawn, tmp_path, fault):
    folder, usual = drawn
    environment = os.environ | {"MPLCONFIGDIR": str(tmp_path)}
    if fault == "import":
        environment["MPLBACKEND"] = "no-such-backend"
        (tmp_path / "matplotlibrc").write_bytes("# Größe".encode("latin-1"))
    else:
        version = FontManager.__version__
        cache = {"__class__": "FontManager", "_version": version, "ttflist": [], "afmlist": []}
        (tmp_path / f"fontlist-v{version}.json").write_text(json.dumps(cache))
    command = [sys.executable, "-m", "testbed", "report", folder, folder]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert done.returncode == 0 and "Traceback" not in done.stderr, done.stderr
    assert take_figure(folder) == usual


def test_names_stay_text():
    names = ["_mine.py:A_b", r"$\nonsense$"]
    with own_style():
        figure = apply_options(regret_lines(dict.fromkeys(names, ([1], [1])), "")).figure
        figure.draw_without_rendering()
    assert [text.get_text() for text in figure.legends[0].get_texts()] == names


def test_a_report_that_cannot_be_drawn_at_all_is_one_line(drawn, tmp_path, monkeypatch, caplog):
    (tmp_path / "matplotlib.py").write_text("raise ImportError('a broken install')")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", None)
    conclude(drawn[0], report=True)
    (message,) = caplog.messages
    assert "a broken install" in message and "\n" not in message
