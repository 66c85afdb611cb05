"""A setting is declared once, and every way of giving it follows from that."""

from pathlib import Path
from typing import Annotated

import numpy as np
import pytest
import typer

from aoi_testbed.cli import app
from aoi_testbed.cli.setting_flags import setting_options
from aoi_testbed.compose.write_variables import with_variables
from aoi_testbed.inputs.known_keys import checked_keywords, declarations
from aoi_testbed.inputs.settings import gather_settings
from aoi_testbed.sweeps.plan import plan_cells
from shared.config import parsing
from shared.config.fields import PerSource, Probability, Setting, list_of
from shared.config.scenario import Bursts, Fault, Impairment, MuChange, Scenario
from shared.errors import InputError
from support.basics import ROOT
from support.inputs import load_scenario

COMMON = "sources mu slots seed collision k7 link k7-replay k7-silence"
RELEASED_FLAGS = {
    "run": f"{COMMON} policy slot-ms external timeouts no-timeouts",
    "channel-broker": f"{COMMON} policy slot-ms timeouts no-timeouts",
    "sweep": f"{COMMON} policies channels delta best runs shuffle",
}


class WithGain(Scenario):
    gain: Annotated[
        tuple[Probability, ...],
        list_of(parsing.probability),
        Setting("Each source's gain.", "LIST", per_source=PerSource(one_for_all=True)),
    ] = (1.0,)


@pytest.fixture
def new_key(monkeypatch):
    for module in ("shared.config.scenario", "aoi_testbed.inputs.known_keys"):
        monkeypatch.setattr(f"{module}.Scenario", WithGain)


def test_every_field_that_is_not_derived_is_declared():
    assert Scenario.model_fields.keys() - declarations().keys() == {"policy_in_full"}
    tables = {"mu_changes": MuChange, "bursts": Bursts, "impairments": Impairment, "faults": Fault}
    declared = {key: list(each.table) for key, each in declarations().items() if each.table}
    assert declared == {key: list(table.model_fields) for key, table in tables.items()}


def test_a_new_per_source_key_takes_one_declaration(new_key, monkeypatch, tmp_path):
    assert "--gain" in [option.opts[0] for option in setting_options(for_sweep=False)]
    assert load_scenario(None, {"gain": 0.5}).sources == 3
    monkeypatch.setenv("AOI_GAIN", "50%,100%")
    scenario = load_scenario(None, {})
    assert (scenario.gain, scenario.sources) == ((0.5, 1), 2)
    with pytest.raises(InputError, match=r"gain has 2 .* 4 sources"):
        load_scenario(None, {"weights": "1,2,3,4"})
    (path := tmp_path / "s.toml").write_text("gain = [0,1, 0,1]")
    with pytest.raises(InputError, match="decimal commas"):
        load_scenario(path, {})


@pytest.mark.parametrize(
    ("given", "values", "sources"),
    [
        ("0.1,0.2", [0.1, 0.2], [3, 3]),
        ("0.1:0.3:0.1", [0.1, 0.2, 0.3], [3, 3, 3]),
        ("0.5,[0.1,0.2]", [0.5, [0.1, 0.2]], [3, 2]),
        ([0.5, [0.1, 0.2]], [0.5, [0.1, 0.2]], [3, 2]),
    ],
)
def test_a_new_per_source_key_is_an_axis_of_numbers_or_lists(new_key, given, values, sources):
    cells = plan_cells({"policies": "dlf", "vary": {"gain": given}})
    assert [cell.varied["gain"] for cell in cells] == values
    assert [cell.scenario.sources for cell in cells] == sources


@pytest.mark.parametrize("name", RELEASED_FLAGS)
def test_a_command_keeps_its_released_flags(name):
    command = typer.main.get_command(app).commands[name]
    command.complete()
    flags = {flag for option in command.params for flag in option.opts + option.secondary_opts}
    assert flags >= {f"--{word}" for word in RELEASED_FLAGS[name].split()}


def test_compose_passes_on_every_variable():
    text = (ROOT / "docker-compose.yml").read_text()
    assert with_variables(text) == text, "run scripts/schemas"
    assert with_variables(text.replace("  AOI_SEED: ${AOI_SEED:-}\n", "")) == text
    assert "AOI_SEED" in text


def test_keywords_are_checked_by_name_and_made_plain():
    given = {"k7": Path("a.k7"), "mu": np.array([0.5, 1]), "seed": None, "out": "x"}
    assert checked_keywords(given, also=["out"]) == {"k7": "a.k7", "mu": [0.5, 1], "out": "x"}
    for key, cause in [("slotz", "mean slots"), ("runs", "sweep"), ("policy_in_full", "unknown")]:
        with pytest.raises(InputError, match=cause):
            checked_keywords({key: 1})


def test_parameters_are_read_wherever_a_policy_is_named(tmp_path, monkeypatch):
    (folder := tmp_path / "Copy (2)").mkdir()
    mine = "from source_agent import Policy\nclass P(Policy):\n    a = 1\n    b = 1.0\n"
    (folder / "p.py").write_text(mine + "    def choose(self, slot, age):\n        return 1\n")
    monkeypatch.chdir(tmp_path)
    written = ["seats(memory=2, lead=1e+0)", "{}p.py:P(b=.5, a=3)", "dlf"]
    expected = ("seats(lead=1.0,memory=2)", f"{folder}/p.py:P(a=3,b=0.5)", "dlf")
    path = folder / "s.toml"

    def swept(path, **flags):
        (cell,) = plan_cells(gather_settings(path, flags, for_sweep=True))
        return cell.scenario.policy

    for value in (repr(written), repr(", ".join(written))):
        path.write_text(f"policy = {value.format('')}")
        assert load_scenario(path, {}).policy == swept(path) == expected
    for value in (repr([written]), repr("+".join(written))):
        path.write_text(f"policies = {value.format('')}")
        assert swept(path) == expected
    listed = ",".join(written).format(f"{folder}/")
    assert load_scenario(None, {"policy": listed}).policy == expected
    assert swept(None, policies="+".join(written).format(f"{folder}/")) == expected
    monkeypatch.setenv("AOI_POLICY", listed)
    assert load_scenario(None, {}).policy == expected
    with pytest.raises(InputError, match="did you mean lead"):
        app(["source", "--policy", "seats(led=1)"], standalone_mode=False)
