import contextlib
import re

import numpy as np
import pytest
from scipy import optimize, stats

from aoi_testbed.sweeps.workers import play
from monitor import load_sweep
from monitor.storage.sweep_store import Cell, SweepStore
from monitor.summaries import statistics
from monitor.summaries.statistics import Means, Sample, dominant_runs
from shared.config.scenario import build_scenario

SKEWED = np.random.default_rng(1).lognormal(5, 1, 60)


def statistics_of(values, *bounds):
    sample = Sample()
    for value in np.asarray(values).tolist():
        sample.add(value)
    return sample.statistics(*bounds)


def swept(folder, runs, change=lambda run: run, **settings):
    cell = Cell(build_scenario({"slots": 60} | settings), runs, False)
    with contextlib.closing(SweepStore(folder, [cell])) as store:
        store.add(0, {run: change(play(cell, run)) for run in range(runs)})
    return load_sweep(folder)


def test_a_sample_without_skew_has_students_interval():
    found = statistics_of([5, 1, 3, 2, 4])
    assert found["median"] == 3
    assert found["quantiles"] == {"5": 1.2, "25": 2, "75": 4, "95": 4.8}
    assert found["interval"] == pytest.approx([3 - found["ci95"], 3 + found["ci95"]])
    assert statistics_of([7, 7])["interval"] == [7, 7] and statistics_of([7])["interval"] is None


def test_the_long_tails_end_solves_halls_equation():
    count, mean, sd = len(SKEWED), SKEWED.mean(), SKEWED.std(ddof=1)
    skew = stats.moment(SKEWED, 3) / sd**3

    def hall(end):
        u = (mean - end) / sd
        transformed = u + skew * u**2 / 3 + skew**2 * u**3 / 27 + skew / 6 / count
        return count**0.5 * transformed + stats.t.ppf(0.975, count - 1)

    found = statistics_of(SKEWED)
    low, high = found["interval"]
    assert (low, high) == pytest.approx((mean - found["ci95"], optimize.brentq(hall, 0, 1e4)))
    assert statistics_of(-SKEWED)["interval"] == pytest.approx([-high, -low])


def test_an_interval_keeps_to_what_is_possible():
    found = statistics_of([800 + run for run in range(19)] + [170_000])
    assert found["mean"] - found["ci95"] < -7000 and found["interval"][0] == 800
    assert statistics_of([0.1, 0.9], 0, 1)["interval"] == [0, 1]


@pytest.mark.parametrize("weights", [[1, 1, 1], [0.1, 0.2, 0.3], [5, 1, 2]], ids=str)
@pytest.mark.parametrize("slots", [4, 200])
@pytest.mark.slow
def test_every_interval_of_two_runs_keeps_to_what_its_metric_can_be(tmp_path, weights, slots):
    (cell,) = swept(tmp_path, 2, policy="dlf", slots=slots, weights=weights).summary["cells"]
    never_served = np.cumsum(np.arange(1, slots + 1)) * sum(weights)
    ages = sum(weights), never_served[-1] / slots
    ranges = {"total_aoi": ages, "oracle_total_aoi": ages, "fairness": (1 / 3, 1)}
    for key, (least, most) in (ranges | {"collisions": (0, slots)}).items():
        low, high = cell[key]["interval"]
        assert least - 1e-6 <= low <= cell[key]["mean"] <= high <= most + 1e-6, key
    most_regret = never_served - np.arange(1, slots + 1) * sum(weights)
    assert (np.abs([cell["curve"]["low"], cell["curve"]["high"]]) <= most_regret + 1e-6).all()
    assert np.abs(cell["regret"]["interval"]).max() <= most_regret[-1] + 1e-6


def test_a_curve_keeps_only_its_first_runs_and_only_for_the_median(monkeypatch):
    alone = statistics_of(SKEWED)
    monkeypatch.setattr(statistics, "_KEPT_NUMBERS", 40)
    curve = statistics_of(np.column_stack([0 * SKEWED, SKEWED]))
    assert curve["median"] == pytest.approx([0, np.median(SKEWED[:20])])
    assert np.transpose(curve["interval"]).tolist() == [[0, 0], pytest.approx(alone["interval"])]


def test_a_source_that_lacks_a_metric_in_one_run_has_no_mean():
    means = Means()
    for run in ([1, 2], [2, None], [3, 2]):
        means.add(run)
    assert means.mean == [2, None]


def test_dominant_runs():
    assert dominant_runs([1] * 18 + [15, 15]) == 2
    assert dominant_runs([0] * 20) == dominant_runs(range(-10, 11)) == 0
    assert dominant_runs(range(100)) == 0


@pytest.mark.slow
def test_a_sweep_warns_of_dominant_runs_and_of_too_few(scratch):
    def with_an_outlier(run):
        regret = 3710 if run["seed"] == 4 else 10
        against = run["regret_against"] | {"round-robin": regret}
        return run | {"regret": regret, "regret_against": against}

    assert swept(scratch(), 30, policy="random").summary["warnings"] == []
    sweep = swept(scratch(), 20, with_an_outlier, policy="random")
    dominant, few = sweep.summary["warnings"]
    assert "1 of 20" in dominant and re.search(r"mean\D+195\D+median\D+10\b", dominant)
    assert "30 runs" in few and "195 (10 to " in str(sweep)


@pytest.mark.parametrize("clock", [{}, {"slot_ms": 20, "virtual_time": True}], ids=str)
@pytest.mark.slow
def test_cells_and_rows_have_the_metrics_per_source(tmp_path, clock):
    runs = []
    sweep = swept(tmp_path, 3, lambda run: runs.append(run) or run, age_limit=2, **clock)
    (cell,), rows = sweep.summary["cells"], sweep.frame()
    for key in ("peak_aoi", "p99_aoi", "max_aoi", "violation", "attempts_per_delivery"):
        values = np.array([run[key] for run in runs])
        assert cell[key] == pytest.approx(values.mean(axis=0))
        over_sources = values.max if key in ("p99_aoi", "max_aoi") else values.mean
        assert rows[key].tolist() == pytest.approx(over_sources(axis=1))
    for key in ("mean_aoi", "peak_aoi", "p99_aoi", "max_aoi"):
        in_ms = pytest.approx(20 * np.array(cell[key]), abs=1e-3) if clock else None
        assert cell[f"{key}_ms"] == in_ms
    assert [cell["curve"][end][-1] for end in ("low", "high")] == cell["regret"]["interval"]
    assert cell["curve"]["median"][-1] == cell["regret"]["median"] == rows.regret.median()
