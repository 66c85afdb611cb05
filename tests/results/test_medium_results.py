"""Under a medium, regret is an estimate or is absent, and nothing unknown is shown as known."""

import contextlib
import csv
import functools
import json
import re
import sqlite3

import numpy as np
import pandas as pd
import pytest

import aoi_testbed
from channel_broker.core import ChannelBroker
from monitor import load_run
from monitor.analysis.export import export
from monitor.dashboard.state import dashboard_state
from monitor.report import write_report
from monitor.summaries.run_warnings import starved_sources
from support.simulated import World

NO_MU, GIVEN_MU = {"channels": 2}, {"mu": [0.9, 0.5]}


def all_but_a_third(slot, choices):
    """It often receives every contender of a channel."""
    return [m for m, choice in enumerate(choices, 1) if choice and (slot + m * choice) % 3]


class Lossy(aoi_testbed.Medium):
    def play(self, slot, choices):
        return [m for m, choice in enumerate(choices, 1) if choice and self.rng.random() < 0.8]


@contextlib.contextmanager
def world_with(medium, folder, **settings):
    with pytest.MonkeyPatch.context() as patch:
        broker = functools.partial(ChannelBroker, medium=medium)
        patch.setattr("support.simulated.ChannelBroker", broker)
        yield World(folder, **{"medium": "mine:Mine", "policy": "random", "slots": 60} | settings)


def played(folder, medium=all_but_a_third, **settings):
    with world_with(medium, folder, **settings) as world:
        world.finish()
    return world


@pytest.fixture(scope="module")
def unknown(scratch):
    return played(scratch(), **NO_MU)


@pytest.fixture(scope="module")
def estimate(scratch):
    return played(scratch(), **GIVEN_MU)


@pytest.fixture
def figures(monkeypatch):
    """A report's charts by name. They are built but not saved, which is slow."""
    charts = {}
    monkeypatch.setattr(
        "monitor.report.html_page.Page.figure", lambda _, name, chart: charts.update({name: chart})
    )
    return charts


def texts(results):
    export(results.folder, latex := results.folder / "table.tex", overwrite=True)
    notebook = re.sub("<img.*?>", "", results._repr_html_())
    return str(results), notebook, latex.read_text(), write_report([results.folder]).read_text()


def marked(figures):
    """The names of the charts whose picture and data both say that they hold an estimate."""
    return {
        name
        for name, chart in figures.items()
        if "estimate" in chart.figure.get_suptitle() and chart.rows[0]["regret_is_estimate"]
    }


def assert_recounted(run):
    export(run.folder, path := run.folder / "rows.csv", overwrite=True)
    sent = pd.read_csv(path).dropna(subset="channel")
    contenders = sent.groupby(["slot", "channel"]).source.transform("size")
    shares = sent[contenders == 1].groupby(["source", "channel"]).success.mean()
    summary = run.summary
    assert summary["measured_mu"] == [
        [shares.get((m + 1, n + 1)) for n in range(summary["channels"])]
        for m in range(summary["sources"])
    ]
    assert summary["collisions"] == (sent.groupby(["slot", "channel"]).size() > 1).sum()
    lost = (contenders > 1) & (sent.acquired == 0)
    assert summary["wasted"]["lost_collisions"] == lost.sum()
    return sent[lost].groupby(["slot", "channel"]).ngroups


def test_measured_mu_and_collisions_match_a_recount_of_the_rows(unknown, new_world):
    run = load_run(unknown.folder)
    with_a_loser = assert_recounted(run)
    assert 0 < with_a_loser < run.summary["collisions"]

    world = new_world(policy="random", mu=[0.9, 0.5, 0.2, 0.7], slots=6)
    summary = world.finish()
    assert_recounted(load_run(world.folder))
    assert any(None in row for row in summary["measured_mu"])
    assert summary["regret_is_estimate"] is False
    assert "measured" not in str(load_run(world.folder))


def test_without_a_mu_nothing_of_an_oracle_or_a_state_is_given(unknown):
    run = load_run(unknown.folder)
    summary, rows = run.summary, run.frame()
    assert summary["oracle"] is summary["regret"] is summary["oracle_total_aoi"] is None
    of_oracles = *summary["oracle_mean_aoi"], *summary["oracle_max_aoi"]
    assert {*summary["regret_against"].values(), *of_oracles} == {None}
    assert (summary["regret_is_estimate"], summary["channels"], summary["mu"]) == (False, 2, [])
    assert rows.filter(regex="^oracle_|^[a-z]+_[a-z]+_aoi$").isna().all(axis=None)
    assert "states" not in run.arrays()
    with contextlib.closing(sqlite3.connect(run.folder / "run.sqlite")) as database:
        assert database.execute("SELECT DISTINCT oracle_draws FROM slots").fetchall() == [("",)]
    shown = dashboard_state(unknown.monitor)["run"]
    assert shown["regret"]["against"] == {} and not shown["channels"]["mu"]
    assert np.allclose(shown["sources"]["rows"][0]["measured_mu"], summary["measured_mu"][0], 0.01)


def test_with_a_mu_the_oracle_is_that_of_the_same_seed_without_the_medium(estimate, new_world):
    run = load_run(estimate.folder)
    summary, plain = run.summary, new_world(policy="random", slots=60, **GIVEN_MU).finish()
    assert summary["oracle_mean_aoi"] == plain["oracle_mean_aoi"]
    assert summary["total_aoi"] != plain["total_aoi"]
    assert summary["regret_is_estimate"] is True and summary["wasted"]["outside_best"] is None
    rows = run.frame()
    assert (rows.aoi - rows.oracle_aoi).sum() == summary["regret"]
    assert set(rows.regret_is_estimate) == {1} and "states" not in run.arrays()


def test_the_pages_of_a_run_say_what_is_known(unknown, estimate, figures):
    for text in texts(load_run(unknown.folder)):
        assert "measured mu" in text and not re.search("estimate|None|max-weight", text)
    assert set(figures) == {"ages", "tail", "sawtooth", "collisions", "pulls", "response"}
    assert figures["ages"].rows[0]["oracle"] is None and not marked(figures)

    assert all("(estimate)" in text for text in texts(load_run(estimate.folder)))
    assert marked(figures) == {"regret", "ages", "ages-by-source"}
    assert figures["ages"].rows[0]["lower_bound"] is None

    assert "(estimate)" in write_report([unknown.folder, estimate.folder]).read_text()
    last = figures["comparison"].rows[-1]["total_aoi"]
    assert last == pytest.approx(load_run(estimate.folder).summary["total_aoi"])


def swept(folder, **settings):
    keys = {"policies": ["aloha(p=0.2)", "random"], "runs": 3, "slots": 60, "jobs": 1}
    return aoi_testbed.sweep(medium=Lossy, out=folder, report=False, **keys | settings)


def test_a_sweep_without_a_mu_ranks_and_tests_by_total_age(scratch, figures):
    sweep = swept(scratch(), channels=[3, 4])
    rare, always = json.loads((sweep.folder / "sweep.json").read_text())["cells"][:2]
    assert always["significantly_better_than"] == [rare["policy"]]
    assert rare["significantly_better_than"] == []
    assert always["oracle"] is always["regret"] is always["curve"] is None
    for text in texts(sweep):
        assert text.index("random") < text.index("aloha")
        assert not re.search("estimate|None|median regret", text)
    assert set(figures) == {"trend", "ages-1", "ages-2", "distribution-1", "distribution-2"}
    assert all("total_aoi" in chart.rows[0] for chart in figures.values())
    export(sweep.folder, path := sweep.folder / "rows.parquet", overwrite=False)
    assert pd.read_parquet(path)[["regret", "oracle", "outside_best"]].isna().all(axis=None)


def test_a_sweep_with_a_mu_calls_its_regret_an_estimate(scratch, figures):
    sweep = swept(scratch(), **GIVEN_MU)
    assert all(c["regret_is_estimate"] and not c["shuffle"] for c in sweep.summary["cells"])
    assert all("(estimate)" in text for text in texts(sweep))
    assert marked(figures) == {"regret-1", "distribution-1", "ages-1"}
    export(sweep.folder, path := sweep.folder / "rows.csv", overwrite=False)
    rows = csv.DictReader(path.read_text().splitlines())
    assert {(row["regret_is_estimate"], row["mu"]) for row in rows} == {("1", "0.9 0.5")}


def test_starvation_is_warned_of_without_an_oracle(scratch):
    def deaf_to_2(slot, choices):
        return [m for m, choice in enumerate(choices, 1) if choice and m != 2]

    summary = load_run(played(scratch(), deaf_to_2, slots=210, **NO_MU).folder).summary
    (warning,) = summary["warnings"]
    assert summary["starved"] == [2] and "source 2 was starved" in warning and "medium" in warning


@pytest.mark.parametrize(
    ("sources", "channels", "wait", "limit"), [(3, 5, 0, 200), (1, 40, 0, 800), (50, 5, 7, 550)]
)
def test_the_limit_without_an_oracle(sources, channels, wait, limit):
    def starved(age):
        metrics = {"oracle": None, "max_aoi": [age] * sources, "pulls": [[0] * channels]}
        return starved_sources(metrics, wait)

    assert not starved(limit) and starved(limit + 1)


def test_a_restart_names_the_first_slot_of_the_new_medium(scratch):
    with world_with(all_but_a_third, scratch(), **NO_MU) as world:
        world.run_to_slot(20)
        first = world.closed + 1
        world.kill_broker()
        warnings = world.finish()["warnings"]
    assert sum(f"medium played from slot {first}," in warning for warning in warnings) == 1
