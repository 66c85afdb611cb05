"""Rows of mu, weights, what is hidden and a link per source, however they are given."""

import numpy as np
import pandas as pd
import pytest

from aoi_testbed.inputs import k7
from aoi_testbed.inputs.settings import gather_settings
from aoi_testbed.sweeps.plan import plan_cells
from inputs.commands import refusal
from shared import limits
from shared.config.scenario import Scenario
from shared.errors import InputError
from support.basics import ROOT
from support.inputs import load_scenario

ROWS = ((0.9, 0.5), (0.4, 0.8))
# Node 2 does not hear 10 in its second round on channel 11, as node 3 shows, and never on 12.
TRACE = """{"channels": [11, 12]}
datetime,src,dst,channel,pdr
0,10,2,11,0.6
0,10,3,11,1
0,9,2,11,0.9
0,9,2,12,0.5
5,9,2,12,0.3
10,10,3,11,1
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "t.k7").write_text(TRACE)


def load(**flags):
    return load_scenario(None, flags)


def planned(**flags):
    settings = gather_settings(None, {"policies": "random"} | flags, for_sweep=True)
    return [cell.scenario for cell in plan_cells(settings)]


@pytest.mark.parametrize(
    "given",
    [
        "0.9,0.5;0.4,0.8",
        "0.9 0.5\r\n0.4 0.8\r\n",
        "[0.9 0.5; 0.4 0.8]",
        "[[.9, .5], [40%, 80%]]",
        "[0,9; 0,5] [0,4; 0,8]",
        ["0.9,0.5", "0.4,0.8"],
        np.array(ROWS, np.float32),
        list(np.array(ROWS)),
        pd.DataFrame(ROWS),
    ],
)
def test_rows_are_read_as_they_were_meant_and_set_m(given):
    scenario = load(source_mu=given)
    assert (scenario.source_mu, scenario.sources, scenario.mu) == (ROWS, 2, (0.65, 0.65))


def test_a_file_variables_and_keywords_give_one_scenario(tmp_path, monkeypatch):
    path = tmp_path / "s.toml"
    path.write_text(
        'source-mu = [[0.9,0.5],[0.4,0.8]]\nweights = [2,0.5]\nhide = ["Clock","number"]'
    )
    expected = load(source_mu=ROWS, weights=np.array([2, 0.5]), hide={"clock", "number"})
    assert (expected.weights, expected.hide) == ((2, 0.5), ("number", "clock"))
    assert load_scenario(path, {}) == expected
    assert Scenario.model_validate_json(expected.model_dump_json()) == expected
    assert load_scenario(path, {"hide": "none", "mu": "1"}) == load(mu=[1], weights="2,.5")
    for key, text in {
        "SOURCE_MU": ".9,.5;.4,.8",
        "WEIGHTS": "2,.5",
        "HIDE": "number,clock",
    }.items():
        monkeypatch.setenv(f"AOI_{key}", text)
    assert load() == expected


def test_a_file_holds_the_most_rows(tmp_path):
    rows = np.random.default_rng(1).random((limits.MAX_SOURCES, limits.MAX_CHANNELS)).tolist()
    assert len(f"source_mu = {rows}") < limits.MAX_SCENARIO_BYTES
    (path := tmp_path / "s.toml").write_text(f"source_mu = {[row[:2] for row in rows]}")
    assert load_scenario(path, {}).source_mu[-1] == tuple(rows[-1][:2])


def test_a_files_flat_list_is_not_taken_for_rows(tmp_path):
    (path := tmp_path / "s.toml").write_text("source_mu = [0.9, 0.5]")
    with pytest.raises(InputError, match=r"source_mu: .*row"):
        load_scenario(path, {})


@pytest.mark.parametrize("command", ["run --in-process", "sweep"])
@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--source-mu .9,.5;.4", "row 2 has 1 "),
        ("--source-mu .9,.5;.4,80", "row 2: 80 is outside"),
        ("--source-mu [[],[]]", "row 1 has 0 values"),
        ("--source-mu [[.9,.5],.4,.8]", "outside the rows' brackets"),
        ("--source-mu .9;.4 --mu .5", "mu and source_mu both"),
        ("--source-mu .9;.4 --sources 3", "2 rows for 3 sources"),
        ("--source-mu .9;.4 --weights 1,2,3", "3 values for 2 sources"),
        ("--weights 1,2 --sources 3", "2 values for 3 sources"),
        ("--weights 1,0,1", "weights: 0 is not above 0"),
        ("--weights 1,-2,1", "-2 is not above 0"),
        ("--weights 1,nan,1", "not a number"),
        ("--weights 1,inf,1", "not a number"),
        ("--weights 1,1e20,1", "outside the limits"),
        ("--weights 1,1e-20,1", "outside the limits"),
        ("--hide number,clocks", "did you mean clock?"),
        ("--sources 1025", "limit, 1,024"),
        pytest.param("--source-mu " + "1;" * 1025, "limit of 1,024 sources", id="rows"),
        pytest.param("--weights " + "1," * 1025, "limit of 1,024 sources", id="weights"),
        pytest.param("--k7 t.k7 --link " + "*:2," * 513, "limit of 1,024 sources", id="links"),
        ("--k7 t.k7 --link *:2 --sources 3", "2 links for 3 sources"),
        ("--k7 t.k7 --link 9:2,8:2", "no link 8:2"),
        ("--k7 t.k7 --link *:7", "no link *:7"),
    ],
)
def test_a_bad_list_gets_one_line_that_names_the_cause(command, flags, cause):
    assert cause in refusal(f"{command} --slots 1 {flags}")


@pytest.mark.parametrize(
    ("flags", "rows"),
    [
        ({"link": "*:2"}, ((0.9, 0.4), (0.3, 0))),
        ({"link": "*:2", "k7_silence": "unknown"}, ((0.9, 0.4), (0.6, 0))),
        ({"link": "10:2, 9:2,10:3,"}, ((0.3, 0), (0.9, 0.4), (1, 0))),
        ({"link": ["10:3", "9:2"]}, ((1, 0), (0.9, 0.4))),
        ({"link": "*:3"}, ((1, 0),)),
    ],
)
def test_each_link_is_a_source(flags, rows):
    for scenario in (load(k7="t.k7", **flags), *planned(k7="t.k7", **flags)):
        assert (scenario.source_mu, scenario.sources) == (rows, len(rows))


def test_links_replay_on_one_clock_within_a_limit(monkeypatch):
    flags = {"k7": "t.k7", "link": "*:2", "k7_replay": True, "slots": 101}
    scenario = load(**flags)
    assert scenario.source_mu == ((0.9, 0.5), (0.6, 0))
    assert [(change.slot, change.source_mu) for change in scenario.mu_changes] == [
        (51, ((0.9, 0.3), (0.6, 0))),
        (101, ((0.9, 0.3), (0, 0))),
    ]
    assert Scenario.model_validate_json(scenario.model_dump_json()) == scenario
    monkeypatch.setattr(limits, "MAX_REPLAY_VALUES", 11)
    with pytest.raises(InputError, match="fewer links or slots"):
        load(**flags)


@pytest.mark.parametrize(
    ("vary", "values"),
    [
        ("hide=nothing,number,number+clock", [(), ("number",), ("number", "clock")]),
        ("hide=[],clock,[number, clock]", [(), ("clock",), ("number", "clock")]),
        ("weights=none,[1,2],[4,2,1]", [(), (1, 2), (4, 2, 1)]),
        ("weights=[[1,2],[2,1]]", [(1, 2), (2, 1)]),
        ({"weights": np.array([[1, 2], [2, 1]])}, [(1, 2), (2, 1)]),
        ("source_mu=[[.9,.5],[.4,.8]]", [ROWS]),
        ("source_mu=[[.9,.5],[.4,.8]], [[1,0]]", [ROWS, ((1, 0),)]),
        ({"source_mu": np.array([ROWS])}, [ROWS]),
    ],
)
def test_each_key_is_an_axis(vary, values):
    key = vary.partition("=")[0] if isinstance(vary, str) else next(iter(vary))
    assert [getattr(scenario, key) for scenario in planned(vary=vary)] == values


@pytest.mark.parametrize(
    "vary", ["weights=1,2,3", "source_mu=.9,.5;.4,.8", "source_mu=[.9,.5],[.4,.8]", "weights=[1,2"]
)
def test_one_value_without_its_brackets_is_not_taken_for_several(vary):
    with pytest.raises(InputError, match="brackets"):
        planned(vary=vary)


def test_a_sweep_reads_a_trace_once_for_each_list_of_links(monkeypatch):
    read, calls = k7.read_links, []
    monkeypatch.setattr(k7, "read_links", lambda *a, **k: calls.append(a) or read(*a, **k))
    found = planned(k7="t.k7", vary=["link=[9:2,10:3],*:3", "hide=none,clock"])
    assert ([scenario.sources for scenario in found], len(calls)) == ([2, 2, 1, 1], 2)


def test_crowds_are_left_out_only_of_a_grid_that_has_others():
    def sizes(**flags):
        return [scenario.sources for scenario in planned(mu="1,1", **flags)]

    assert sizes(sources="2,3") == sizes(vary="weights=[1,2],[1,2,3]") == [2]
    assert sizes(sources="2,3", crowded=True) == [2, 3]
    assert sizes(sources="3,1024") == [3, 1024]


def test_the_example_has_all_of_the_keys():
    scenario = load_scenario(ROOT / "examples/scenarios/decentralised.toml", {})
    assert (scenario.sources, scenario.channels, len(scenario.hide)) == (4, 2, 3)
