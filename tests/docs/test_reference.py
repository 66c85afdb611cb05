"""The generated pages are current, and the docstrings' examples give what they show."""

import doctest
import os
import subprocess
import sys

import pytest

import aoi_testbed
import monitor
import source_agent
from aoi_testbed.sweeps.engine import play_run
from manual import DOCS, api, states
from manual.generated import PAGES
from shared.config.scenario import build_scenario

ONE_IMPORT = """
import numpy as np

import aoi_testbed
from aoi_testbed import Needs, Policy, round_robin_age, sort_descending


class Mine(Policy):
    needs = Needs(number=True)

    def setup(self):
        self.level = round_robin_age([0.5], 1)
        self.order = np.zeros(self.channels, np.int64)

    def choose(self, slot, age):
        sort_descending(self.rng.random(self.channels), self.order, self.channels)
        aoi_testbed.sort_descending(self.rng.random(self.channels), self.order, self.channels)
        return self.order[0] + 1
"""


@pytest.mark.parametrize("name", PAGES)
def test_a_generated_page_is_current(name):
    assert (DOCS / name).read_text(encoding="utf-8") == PAGES[name](), "run scripts/docs"


def test_the_picture_of_the_states_follows_their_table(monkeypatch):
    assert states.is_current(), "run scripts/docs"
    monkeypatch.setitem(states.TRANSITIONS, "stale", {"timeout": "exited"})
    assert not states.is_current()


def test_one_import_has_the_names_of_the_other_packages():
    for package in (source_agent, monitor):
        for name in package.__all__:
            assert getattr(aoi_testbed, name) is getattr(package, name)


@pytest.mark.slow
@pytest.mark.parametrize("name", api.public_names())
def test_a_public_name_is_documented_with_an_example_that_works(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in [each for each in os.environ if each.startswith("AOI_")]:
        monkeypatch.delenv(variable)
    value = api.public_names()[name]
    assert all(member.__doc__ for member in api.public_members(value).values())
    variables = {"aoi_testbed": aoi_testbed, "__name__": "__main__"}
    example = doctest.DocTestParser().get_doctest(value.__doc__, variables, name, None, 0)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed


@pytest.mark.slow
def test_a_policy_with_the_one_import_stays_light_and_compiles(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(ONE_IMPORT)
    code = "import mine, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert not {"monitor", "numba", "matplotlib", "aiohttp", "pandas", "scipy"} & set(loaded)
    reasons_not_compiled = []
    play_run(build_scenario({"policy": f"{file}:Mine", "slots": 10}), reasons_not_compiled.append)
    assert not reasons_not_compiled
