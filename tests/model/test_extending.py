"""The examples of the page on extending, applied to a copy of the source."""

import json
import re
import shutil
import subprocess
import sys

import pytest

from support.basics import ROOT

PACKAGES = ("source_agent", "channel_broker", "monitor", "shared", "aoi_testbed")
PLAY = """
import json, aoi_testbed
from aoi_testbed.environment import parallel_env, play

world = dict(sources=3, mu=[1.0], slots=50, collision="favourite-wins", favourite=2)
run = aoi_testbed.run(policy="win-stay", in_process=True, report=False, **world)
sweep = aoi_testbed.sweep(policies="win-stay", runs=1, jobs=1, report=False, **world)
(cell,) = sweep.summary["cells"]
episode = play(parallel_env(**world), "win-stay")
print(json.dumps([cell["compiled"], [each["throughput"] for each in (run.summary, cell, episode)]]))
"""


def apply(diff, root):
    header, *lines = diff.splitlines()
    path = root / header.removeprefix("--- ")
    before, after = ("".join(f"{x[1:]}\n" for x in lines if x[0] != sign) for sign in "+-")
    text = path.read_text() if before else ""
    assert text.count(before) == 1, diff
    path.write_text(text.replace(before, after))


@pytest.mark.slow
def test_the_examples_work_in_a_run_a_sweep_and_the_environment(tmp_path):
    for package in PACKAGES:
        ignored = shutil.ignore_patterns("__pycache__")
        shutil.copytree(ROOT / package, tmp_path / package, ignore=ignored)
    (page,) = ROOT.glob("docs/**/extending.md")
    for diff in re.findall(r"```diff\n(.*?)```", page.read_text(), re.DOTALL):
        apply(diff, tmp_path)
    output = subprocess.check_output([sys.executable, "-c", PLAY], cwd=tmp_path)
    assert json.loads(output.splitlines()[-1]) == [True, [[0, 1, 0]] * 3]
