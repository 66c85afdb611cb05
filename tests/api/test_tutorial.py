import re
from pathlib import Path

import nbclient
import nbformat
import pytest

ROOT = Path(__file__).parents[2]

AFTERWARDS = """
import os, signal, threading, psutil

def children():
    commands = (" ".join(each.cmdline()) for each in psutil.Process().children(recursive=True))
    return [command for command in commands if "resource_tracker" not in command]

assert not children(), children()
threading.Timer(1, os.kill, (os.getpid(), signal.SIGINT)).start()
try:
    aoi_testbed.run(policy=Recent, slots=10**7, dashboard=False)
except KeyboardInterrupt:
    print("stopped, leaving", children())
"""
FAULTY = """class Faulty(aoi_testbed.Policy):
    def choose(self, slot, age):
        return {}[slot]

try:
    aoi_testbed.sweep(policies=[Faulty], runs=1, slots=5, jobs=1)
except aoi_testbed.PolicyError as error:
    print(error)
"""


def tutorial():
    return nbformat.read(ROOT / "examples/tutorial.ipynb", as_version=4)


def test_the_page_is_the_notebook_and_no_output_is_stored():
    cells = tutorial().cells
    parts = [
        c.source if c.cell_type == "markdown" else f"```python\n{c.source}\n```" for c in cells
    ]
    page = re.sub(r"<!-- run by .* -->\n", "", (ROOT / "docs/tutorial.md").read_text())
    assert "\n\n".join(parts) + "\n" == page
    assert not any(cell.get("outputs") for cell in cells)


@pytest.mark.slow
def test_the_tutorial_runs_in_a_jupyter_kernel(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path / "ipython"))
    notebook = tutorial()
    notebook.cells += map(nbformat.v4.new_code_cell, (AFTERWARDS, FAULTY))
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()

    _, sweep, _, run, afterwards, faulty = (
        cell.outputs for cell in notebook.cells if cell.cell_type == "code"
    )
    for outputs in (sweep, run):
        assert re.search("<table>.*<img ", outputs[-1].data["text/html"], re.DOTALL)
    assert "uncompiled" not in str(sweep)
    assert (tmp_path / "window.pdf").read_bytes().startswith(b"%PDF")
    assert "stopped, leaving []" in str(afterwards)
    assert re.search(r"KeyError: 1 \(Cell In\[6\], line 3: return", str(faulty))
