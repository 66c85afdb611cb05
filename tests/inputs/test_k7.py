"""Channels from a k7 trace, and the rounds that have no row because nothing arrived."""

import contextlib
import gzip
import logging
import re
import sqlite3

import pytest

from aoi_testbed.inputs.k7 import read_links, replay
from monitor.report import write_report
from shared.errors import InputError
from support.basics import ROOT
from support.inputs import load_scenario

TRACE = """{"location": "a made-up room", "channels": [11, 12, 13]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-05-01T10:00:00.0,1,2,11,-70.5,0.9,100
2020-05-01 10:00:25,1,2,13,,0.2,100
2020-05-01T10:00:30Z,2,1,11,-60,1.0,100
2020/05/01 10:00:40,1,2,,-70,0.1,100
2020-05-01_10.01.40,1.0,2.0,11.0,-71,0.5,
"""
# Node 3 hears all four rounds. Node 2 hears the second and third, and stamps them a little off.
ROUNDS = """{"channels": [11]}
datetime,src,dst,channel,pdr
2024-03-05 09:00:00,1,3,11,1
2024-03-05 10:00:00,1,3,11,1
2024-03-05 10:00:02,1,2,11,0.8
2024-03-05 10:59:57,1,2,11,0.4
2024-03-05 11:00:00,1,3,11,1
2024-03-05 13:00:00,1,3,11,1
"""


@pytest.fixture
def load(tmp_path, caplog):
    caplog.set_level(logging.INFO)

    def load(content=TRACE, **flags):
        path = tmp_path / "trace.k7"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_scenario(None, {"k7": str(path), "sources": 1, "link": "1:2"} | flags)

    return load


@pytest.mark.parametrize(
    "content",
    [
        TRACE,
        gzip.compress(TRACE.encode()),
        TRACE.replace("\n", "\r\n").encode("utf-16"),
        f"```\n{TRACE}```",
    ],
)
def test_mu_is_the_mean_pdr_and_zero_where_there_is_none(load, content, caplog):
    assert load(content).mu == pytest.approx((0.7, 0, 0.2))
    assert re.search(r"skipped 1 .*1:2 .*channel", caplog.text)


def test_a_replay_stretches_the_measurements_over_the_run(load):
    scenario = load(k7_replay=True, slots=101)
    assert scenario.mu == (0.9, 0, 0.2)
    assert [(change.slot, change.mu) for change in scenario.mu_changes] == [(101, (0.5, 0, 0.2))]


@pytest.mark.parametrize(
    ("content", "flags", "cause"),
    [
        (TRACE, {"link": None}, "--link.* 1:2 2:1"),
        (TRACE, {"link": "9:9"}, "9:9.* 1:2 2:1"),
        (TRACE.replace("0.9", "90"), {}, "line 3: 90 "),
        (TRACE.replace("0.9", "0,9"), {}, "line 3: 8 .* 7 "),
        (TRACE.replace(",13,", ",14,"), {}, "line 4: channel 14"),
        (TRACE.replace("2020-05-01 ", "01/05/2020 "), {"k7_replay": True}, "line 4: .*01/05/2020"),
        (TRACE.replace("channels", "bands"), {}, "first line.*JSON"),
        (gzip.compress(TRACE.encode())[:-20], {}, "cannot read"),
        (TRACE, {"mu": "0.5"}, "mu and k7"),
    ],
    ids=range(9),
)
def test_a_bad_trace_names_the_cause(load, content, flags, cause):
    with pytest.raises(InputError, match=cause):
        load(content, **flags)


def test_a_link_heard_once_in_ten_rounds_has_a_tenth_of_that_pdr(load):
    assert load((ROOT / "tests/inputs/cases/silent-rounds.k7").read_text()).mu[0] == pytest.approx(
        0.097
    )


@pytest.mark.parametrize(
    ("more", "flags", "reading", "mu"),
    [
        ("", {}, "lost", 0.3),
        ("", {"k7_silence": "Unknown"}, "unknown", 0.6),
        ("2024-03-05 09:00:00,7,8,11,0.0\n", {}, "unknown", 0.6),
        ("2024-03-05 09:00:00,7,8,11,0.0\n", {"k7_silence": "lost"}, "lost", 0.3),
        ("2024-03-05 09:00:00,7,2,11,1\n" * 9, {}, "lost", 0.3),
    ],
)
def test_k7_silence_is_chosen_logged_and_stored(load, caplog, more, flags, reading, mu):
    scenario = load(ROUNDS + more, **flags)
    assert (scenario.k7_silence, scenario.mu) == (reading, pytest.approx((mu,)))
    assert re.search(rf"\b2 of .* 4 rounds.*k7_silence = {reading}", caplog.text)


def test_nothing_is_logged_without_a_silent_round(load, caplog):
    assert load(ROUNDS, link="1:3").mu == (1,) and not caplog.text


@pytest.mark.parametrize(
    ("reading", "first", "changes"),
    [("lost", 0, [(11, 0.8), (21, 0.4), (41, 0)]), ("unknown", 0.8, [(41, 0.4)])],
)
def test_a_replay_has_zero_in_the_lost_rounds(load, reading, first, changes):
    scenario = load(ROUNDS, k7_replay=True, slots=41, k7_silence=reading)
    assert scenario.mu == (first,)
    assert [(change.slot, *change.mu) for change in scenario.mu_changes] == changes


def test_k7_silence_has_a_variable_and_needs_a_trace(load, monkeypatch):
    monkeypatch.setenv("AOI_K7_SILENCE", "unknown")
    assert load(ROUNDS).mu == pytest.approx((0.6,))
    with pytest.raises(InputError, match=r"k7_silence .*--k7"):
        load_scenario(None, {})


def test_many_links_come_from_one_reading_and_share_a_clock(tmp_path):
    (path := tmp_path / "trace.k7").write_text(ROUNDS + "2024-03-05 12:00:00,10,2,11,0.5\n" * 2)
    assert [link.name for link in read_links(path, "*:2")[1]] == ["1:2", "10:2"]
    trace, links = read_links(path, "1:3, 1:2")
    assert [link.mu("lost") for link in links] == [(1,), (pytest.approx(0.3),)]
    steps = replay(trace, links, "unknown", 41)
    assert steps == [(1, ((1,), (0.8,))), (21, ((1,), (0.4,)))]


@pytest.mark.slow
def test_a_run_stored_without_k7_silence_is_reported_as_unknown(tmp_path):
    with contextlib.closing(sqlite3.connect(tmp_path / "run.sqlite")) as stored:
        stored.executescript((ROOT / "tests/results/format-1/run.sql").read_text())
        stored.execute(
            "UPDATE meta SET value = json_set(value, '$.k7', 'a.k7') WHERE key = 'scenario'"
        )
        stored.commit()
    assert "k7_silence<td>&quot;unknown" in write_report([tmp_path]).read_text()
