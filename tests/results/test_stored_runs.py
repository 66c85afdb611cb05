import contextlib
import csv
import json
import shutil
import sqlite3

import numpy as np
import pandas as pd
import pytest

from monitor import load_run, load_sweep
from monitor.analysis.export import export
from monitor.report import write_report
from shared.errors import InputError, TestbedError
from support.basics import ROOT
from support.pins import assert_kept, column_digests

TEXTS = [
    "=1+1",
    "-2+3",
    "@x",
    "<img src=x onerror=alert(1)>",
    'a,"b"\r=c',
    "'); DROP TABLE slots;--",
]


@pytest.fixture(scope="module")
def stored(new_world):
    """Source 2 is a device with an awkward name. It sends readings, and nothing in slot 8."""
    world = new_world(sources=2, mu=[1, 1], external=1, slots=8, policy="dlf")
    name, envelope = "=<b onclick=x>", {"v": 1, "token": "t", "run": "run1"}
    world.run_for(0.1)
    world.publish(name, envelope | {"type": "join", "policy": "<script>alert(1)</script>"})
    for slot, reading in enumerate([*TEXTS, -2.5, None], 1):
        world.run_until(lambda: any(m["next"] == slot for m in world.sent_to(name, "outcome")))  # noqa: B023
        channel = slot % 2 + 1 if slot < 8 else 0
        world.publish(
            name,
            envelope | {"type": "attempt", "slot": slot, "channel": channel, "reading": reading},
        )
    world.finish()
    return world.folder


def test_csv_has_the_promised_columns_and_keeps_text_as_text(stored, tmp_path):
    assert export(stored, tmp_path / "run.csv", overwrite=False) is None
    with (tmp_path / "run.csv").open(newline="") as file:
        titles, *rows = csv.reader(file)
    promised = "slot source channel acquired success aoi oracle_channel oracle_success oracle_aoi"
    assert titles[:9] == promised.split() and len(rows) == 16
    assert rows[0][:9] == ["1", "1", "1", "1", "1", "1", "1", "1", "1"]
    assert rows[-1][:5] == ["8", "2", "", "0", "0"]
    assert {row[titles.index("name")] for row in rows} == {"source-1", "'=<b onclick=x>"}
    readings = [row[titles.index("reading")] for row in rows[1::2]]
    assert readings == ["'=1+1", "'-2+3", "'@x", *TEXTS[3:5], f"'{TEXTS[5]}", "-2.5", ""]


def test_parquet_and_python_give_the_values_themselves(stored, tmp_path):
    export(stored, tmp_path / "run.parquet", overwrite=False)
    table, frame = pd.read_parquet(tmp_path / "run.parquet"), load_run(stored).frame()
    assert frame.reading.dropna().tolist() == [*TEXTS, -2.5]
    assert table.reading.dropna().tolist() == [*TEXTS, "-2.5"]
    pd.testing.assert_frame_equal(table.drop(columns="reading"), frame.drop(columns="reading"))


def test_the_exported_rows_add_up_to_the_summary(new_world, monkeypatch):
    monkeypatch.setattr("monitor.storage.run_store._READ_CELLS", 1000)  # so it is read in pieces
    world = new_world(slots=700, mu_changes=[{"slot": 650, "mu": [0.1, 0.2, 0.9, 0.5, 0.7]}])
    summary, rows = world.finish(), load_run(world.folder).frame()
    for oracle, regret in summary["regret_against"].items():
        assert (rows.aoi - rows[f"{oracle.replace('-', '_')}_aoi"]).sum() == regret
    assert rows.oracle_aoi.equals(rows.round_robin_aoi)
    assert load_run(world.folder).arrays()["states"].dtype == bool
    assert (rows.groupby(["slot", "channel"]).size() > 1).sum() == summary["collisions"]
    assert pd.crosstab(rows.source, rows.channel).to_numpy().tolist() == summary["pulls"]
    assert rows.groupby("source").aoi_ms.mean().tolist() == pytest.approx(
        summary["mean_aoi_ms"], abs=1e-4
    )


def test_rows_have_the_runs_own_oracle_and_leave_those_without_meaning_empty(new_world):
    keys = {"source_mu": [[1], [0.5], [0.9]], "weights": [1, 2.5, 4], "hide": ["clock"]}
    world = new_world(**keys, slots=40, policy="dlf")
    summary, rows = world.finish(), load_run(world.folder).frame()
    assert {key: summary[key] for key in keys} == keys
    weight = np.tile(keys["weights"], 40)
    assert ((rows.aoi - rows.oracle_aoi) * weight).sum() == summary["regret"]
    assert rows.oracle_aoi.equals(rows.max_weight_aoi)
    assert rows.oracle_channel.dropna().tolist() == [1] * 40
    assert rows[["round_robin_aoi", "best_rotation_aoi", "oldest_first_aoi"]].isna().all(axis=None)
    assert rows.groupby("source").idle.sum().tolist() == summary["idle"]


def test_export_overwrites_nothing_unless_told(stored, tmp_path):
    (target := tmp_path / "mine.csv").write_text("precious")
    with pytest.raises(InputError, match="--force"):
        export(stored, target, overwrite=False)
    assert target.read_text() == "precious"


def test_the_report_is_self_contained_and_shows_html_as_text(stored, page):
    page.goto(write_report([stored]).as_uri())
    assert "=<b onclick=x>" in page.inner_text("body")
    assert "<script>alert(1)</script>" in page.inner_text("body")
    assert page.locator("script, b").count() == 0 and not page.problems
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 7
    assert {path.suffix for path in (stored / "figures").iterdir()} == {".png", ".pdf", ".csv"}
    assert (stored / "figures/regret.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
def test_a_run_that_never_began_can_be_reported_exported_and_compared(new_world, stored, tmp_path):
    world = new_world(external=1, join_timeout_s=1)
    world.finish()
    assert "INCOMPLETE" in write_report([world.folder]).read_text()
    assert " 0 of 20,000" in export(world.folder, tmp_path / "none.csv", overwrite=False)
    assert load_run(world.folder).arrays()["aoi"].shape == (0, 3)
    comparison = write_report([world.folder, stored]).read_text()
    assert "2 runs" in comparison and "runs differ" in comparison


def test_a_newer_format_and_a_damaged_file_are_refused(stored, tmp_path):
    shutil.copy(stored / "run.sqlite", tmp_path)
    with sqlite3.connect(tmp_path / "run.sqlite") as database:
        database.execute("UPDATE meta SET value = '99' WHERE key = 'format'")
    with pytest.raises(InputError, match="upgrade"):
        load_run(tmp_path)
    (tmp_path / "run.sqlite").write_text("not a database, but long enough to be taken for one")
    with pytest.raises(TestbedError, match="not a database"):
        load_run(tmp_path)


def restore(fixture, kind, folder):
    """Returns what its release reported. A fixture is a dump, and must never be regenerated."""
    path = ROOT / "tests/results" / fixture
    with contextlib.closing(sqlite3.connect(folder / f"{kind}.sqlite")) as database:
        database.executescript(path.with_suffix(".sql").read_text())
    return json.loads(path.with_suffix(".json").read_text())


@pytest.mark.parametrize(
    ("version", "kind", "load"),
    [(1, "run", load_run), (1, "sweep", load_sweep), (2, "run", load_run), (3, "run", load_run)],
)
def test_every_format_still_opens_whole(tmp_path, version, kind, load):
    then, now = restore(f"format-{version}/{kind}", kind, tmp_path), load(tmp_path).summary
    assert len(now["warnings"]) >= len(then.pop("warnings", ()))  # their wording may change
    assert_kept(then, now)
    assert export(tmp_path, tmp_path / "rows.parquet", overwrite=False) is None
    if kind == "run":
        assert now["p99_aoi"] == load(tmp_path).arrays()["aoi"].max(axis=0).tolist()
        assert np.shape(now["measured_mu"]) == np.shape(now["pulls"])
        assert now["regret_is_estimate"] is False
    for cell in now.get("cells", ()):
        assert cell["peak_aoi"] is cell["max_aoi"] is None and cell["regret"]["interval"]
        gap = cell["total_aoi"]["mean"] - cell["oracle_total_aoi"]["mean"]
        assert gap * cell["slots"] == pytest.approx(cell["regret"]["mean"])
        assert cell["total_aoi"]["mean"] == pytest.approx(sum(cell["mean_aoi"]))
        assert (cell["oracle"], cell["miss_rate"]["mean"]) == ("round-robin", 0)


@pytest.mark.parametrize(
    ("fixture", "kind", "warned_of"),
    [
        ("format-2/run-82f195f", "run", ["source 1", "source 2", "restart", "feedback_delay"]),
        ("format-1/sweep-82f195f", "sweep", ["30 runs"]),
        ("format-1/timed-sweep-82f195f", "sweep", ["30 runs", "feedback_delay"]),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("quick_figures")
def test_released_results_keep_their_metrics_rows_and_report(tmp_path, fixture, kind, warned_of):
    """The run was played over MQTT on the wall clock, with impairments, faults and readings."""
    then = restore(fixture, kind, tmp_path)
    stored = {"run": load_run, "sweep": load_sweep}[kind](tmp_path)
    frame = stored.frame()
    now = {key: getattr(stored, key) for key in then.keys() - {"columns"}}
    assert_kept(then, now | {"columns": column_digests(frame)})
    assert [word for word in warned_of if word not in str(stored.summary["warnings"])] == []

    numbers = frame.select_dtypes("number").astype(float)
    for name, read in (("rows.csv", pd.read_csv), ("rows.parquet", pd.read_parquet)):
        assert export(tmp_path, tmp_path / name, overwrite=False) is None
        table = read(tmp_path / name)
        assert set(table) >= set(then["columns"])
        pd.testing.assert_frame_equal(table[numbers.columns].astype(float), numbers)

    page = write_report([tmp_path]).read_text()
    cells = then["summary"].get("cells")
    policies = [cell["policy"] for cell in cells] if cells else ["dlh-aa", "Reader", "settle"]
    assert "<img" in page and all(policy in page for policy in policies)
