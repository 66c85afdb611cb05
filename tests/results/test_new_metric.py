"""One declaration makes a per-source metric appear wherever results are shown."""

import contextlib
import csv
import json

import numpy as np
import pytest

import aoi_testbed
from monitor import load_run, load_sweep
from monitor.analysis.export import export
from monitor.metrics.per_source import SOURCE_METRICS, SourceMetric
from monitor.report import write_report
from monitor.storage.sweep_store import SweepStore

THROUGHPUT = SourceMetric(
    "throughput",
    lambda counts: counts.ages.deliveries / counts.slots,
    label="delivered share",
    format=".4f",
    applies=lambda scenario: scenario.sources > 1,
)
WORLD = {"sources": 2, "mu": [0.9, 0.4], "slots": 70, "report": False}


@pytest.fixture
def declared():
    SOURCE_METRICS.append(THROUGHPUT)
    yield
    SOURCE_METRICS.remove(THROUGHPUT)


@pytest.fixture(autouse=True)
def without_figures(monkeypatch):
    """Only the tables matter here, and saving figures is slow."""
    monkeypatch.setattr("monitor.report.html_page.Page.figure", lambda *_: None)


def played(folder, **settings):
    return aoi_testbed.run(policy="random", in_process=True, out=folder, **WORLD | settings)


def swept(folder, **settings):
    return aoi_testbed.sweep(policies="random", runs=1, jobs=1, out=folder, **WORLD | settings)


def tables(results):
    """The printed text, the notebook's HTML, the report and the LaTeX export."""
    export(results.folder, latex := results.folder / "table.tex", overwrite=True)
    report = write_report([results.folder])
    return str(results), results._repr_html_(), report.read_text(), latex.read_text()


def test_a_run_has_it(declared, scratch):
    run = played(scratch())
    expected = run.arrays()["success"].mean(axis=0).tolist()
    assert json.loads((run.folder / "summary.json").read_text())["throughput"] == expected
    assert run.summary["throughput"] == expected
    for text in tables(run):
        assert "delivered share" in text and all(f"{value:.4f}" in text for value in expected)


@pytest.mark.slow
@pytest.mark.parametrize("clock", [{}, {"slot_ms": 10, "virtual_time": True}], ids=str)
def test_a_sweep_has_it(declared, scratch, clock):
    expected = played(scratch(), **clock).arrays()["success"].mean(axis=0)
    sweep = swept(scratch(), **clock)
    with contextlib.closing(SweepStore(sweep.folder)) as store:
        assert [run["throughput"] for run in store.runs(0)] == [expected.tolist()]
    (cell,) = json.loads((sweep.folder / "sweep.json").read_text())["cells"]
    assert cell["throughput"] == pytest.approx(expected)
    assert sweep.frame().throughput.tolist() == [expected.mean()]
    export(sweep.folder, path := sweep.folder / "rows.csv", overwrite=False)
    (row,) = csv.DictReader(path.read_text().splitlines())
    assert float(row["throughput"]) == expected.mean()
    for text in tables(sweep):
        assert "delivered share" in text and f"{expected.mean():.4f}" in text


def test_it_is_null_and_has_no_column_where_it_does_not_apply(declared, scratch):
    run = played(scratch(), sources=1)
    assert run.summary["throughput"] == [None] and "delivered share" not in str(run)


@pytest.mark.slow
def test_results_stored_before_it_was_declared_still_open(request, scratch):
    run, sweep = played(scratch()), swept(scratch())
    columns = list(sweep.frame())
    request.getfixturevalue("declared")
    assert load_run(run.folder).summary["throughput"] == run.arrays()["success"].mean(0).tolist()
    sweep = load_sweep(sweep.folder)
    assert sweep.summary["cells"][0]["throughput"] is None
    assert np.isnan(sweep.frame().throughput).all()
    assert [name for name in sweep.frame() if name != "throughput"] == columns
    assert not any("delivered share" in text for text in tables(sweep))
