"""A figure shows what the record holds, and takes what a user asks of it."""

import csv
import re
import shutil

import numpy as np
import pytest

import aoi_testbed
from aoi_testbed.cli.results import report
from monitor import kadota_lower_bound
from monitor.analysis.export import export
from monitor.analysis.latex import run_latex, sweep_latex
from monitor.analysis.safe_csv import write_rows
from monitor.report.options import read_options
from shared.errors import InputError

WORLD = {"sources": 3, "mu": [0.8, 0.5, 0.4], "slots": 120, "report": False}


@pytest.fixture(scope="module")
def run(scratch):
    return aoi_testbed.run(
        policy="random", weights=[1, 2, 3], in_process=True, out=scratch(), **WORLD
    )


@pytest.fixture(scope="module")
def sweep(scratch):
    return aoi_testbed.sweep(policies=["random", "dlf"], runs=5, jobs=1, out=scratch(), **WORLD)


def lines(figure):
    found = (line for axes in figure.axes for line in axes.lines)
    return {line.get_label().lstrip("\N{ZERO WIDTH SPACE}"): line.get_xydata() for line in found}


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


def data(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_a_runs_figures_agree_with_its_slots(run):
    ages, summary = run.arrays()["aoi"], run.summary
    teeth = lines(run.plot("sawtooth", stretch=(11, 40)))["source 2"]
    assert teeth.tolist() == [[slot, ages[slot - 1, 1]] for slot in range(11, 41)]
    tail = run.plot("tail")
    assert tail.axes[0].get_yscale() == "log"
    listed, shares = lines(tail)["source 3"].T
    assert shares == pytest.approx([(ages[:, 2] > age).mean() for age in listed])
    (collisions,) = lines(run.plot("collisions")).values()
    assert collisions[-1].tolist() == [120, summary["collisions"]]
    drawn = lines(run.plot("ages"))
    assert 6 * drawn["max-weight oracle"][0, 1] == pytest.approx(summary["oracle_total_aoi"])
    bound = kadota_lower_bound([WORLD["mu"]] * 3, [1, 2, 3])
    assert 6 * drawn["long-run bound"][0, 1] == pytest.approx(bound)
    assert "against round-robin" in legend(run.plot())


def test_no_bound_is_drawn_where_mu_changes(scratch):
    changes = [{"slot": 50, "mu": [1, 1, 1]}]
    run = aoi_testbed.run(mu_changes=changes, in_process=True, out=scratch(), **WORLD)
    assert "long-run bound" not in legend(run.plot("ages"))


@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
def test_a_sweeps_report_takes_its_flags_and_writes_its_data(sweep):
    report([sweep.folder], ["dlf=DLF (c=2)"], "y", 1, ["DLF"])
    figures, cell = sweep.folder / "figures", sweep.summary["cells"][1]
    assert "<td>random" not in (sweep.folder / "report.html").read_text()
    regrets = {int(r["seed"]): int(r["regret"]) for r in data(figures / "distribution-1.csv")}
    assert regrets == sweep.frame().query("policy == 'dlf'").set_index("seed").regret.to_dict()
    last = data(figures / "regret-1.csv")[-1]
    assert [float(last["low"]), float(last["high"])] == pytest.approx(cell["regret"]["interval"])

    figure = sweep.plot(figure="ages-1", labels={"dlf": "DLF"}, log="xy", columns=1)
    (axes,) = figure.axes
    assert (figure.get_figwidth(), axes.get_xscale(), axes.get_yscale()) == (3.5, "linear", "log")
    assert legend(figure)[-2:] == ["random", "DLF"]
    bar = axes.containers[1][2][0].get_segments()[0]
    assert bar[:, 1] == pytest.approx(cell["total_aoi"]["interval"])


def test_a_log_axis_loses_no_value_at_or_below_zero(run):
    figure = run.plot(log="y")
    lowest = min(np.min(points[:, 1]) for points in lines(figure).values())
    assert figure.axes[0].get_ylim()[0] <= lowest <= 0


def test_a_label_may_name_a_policy_with_parameters():
    assert read_options(["dlh(lead=3)=DLH, c=3"]).labels == {"dlh(lead=3)": "DLH, c=3"}


@pytest.mark.parametrize(
    ("of", "flags", "cause"),
    [
        ("run", {"stretch": "100-121"}, "last stored slot, 120"),
        ("run", {"stretch": "9-3"}, "end after"),
        ("run", {"stretch": "50"}, "a first and a last slot"),
        ("run", {"policies": ["dlf"]}, "is a run"),
        ("run", {"log_axes": "z"}, "x, y or xy"),
        ("run", {"columns": 3}, "1 or 2"),
        ("run", {"label": ["dlf"]}, "NAME=TEXT"),
        pytest.param("sweep", {"label": ["dfl=DLF"]}, "did you mean dlf", marks=pytest.mark.slow),
        pytest.param(
            "sweep", {"policies": ["randm"]}, "did you mean random", marks=pytest.mark.slow
        ),
        pytest.param("sweep", {"stretch": "1-9"}, "keeps no slots", marks=pytest.mark.slow),
    ],
)
def test_a_bad_flag_is_named_and_nothing_is_written(request, tmp_path, of, flags, cause):
    shutil.copy(request.getfixturevalue(of).folder / f"{of}.sqlite", tmp_path)
    with pytest.raises(InputError, match=cause):
        report([tmp_path], **flags)
    assert not (tmp_path / "figures").exists()


def test_text_stays_text_in_a_figures_data(tmp_path):
    write_rows([{"policy": "=1+1", "regret": -2, "low": np.nan}], tmp_path / "data.csv")
    assert data(tmp_path / "data.csv") == [{"policy": "'=1+1", "regret": "-2", "low": ""}]


@pytest.mark.slow
def test_names_stay_text_in_latex(run, sweep, tmp_path):
    export(sweep.folder, tmp_path / "ranking.tex", overwrite=False)
    ranked = sorted(sweep.summary["cells"], key=lambda cell: cell["regret"]["mean"])
    rows = re.findall(r"(?m)^(\w+) & 5 & ", (tmp_path / "ranking.tex").read_text())
    assert rows == [cell["policy"] for cell in ranked]

    name = "[a]\\input{b}_&%$#^~<--\n"
    text = (
        r"{[}a{]}\textbackslash{}input\{b\}\_\&\%\$\#"
        r"\textasciicircum{}\textasciitilde{}\textless{}-{}-?"
    )
    cell = ranked[0] | {"policy": name, "significantly_better_than": [name]}
    assert sweep_latex(sweep.summary | {"cells": [cell], "warnings": [name]}).count(text) == 3
    agents = [agent | {"name": name} for agent in run.summary["agents"]]
    assert run_latex(run.summary | {"agents": agents}).count(f" & {text} & ") == 3
