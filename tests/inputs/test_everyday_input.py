"""Flags, paths and files as people write them: what was meant, or how to write it."""

import gzip
import logging
import shutil

import pytest

import monitor
from aoi_testbed.inputs.settings import gather_settings
from aoi_testbed.sweeps.plan import plan_cells
from inputs.commands import command, refusal
from shared import limits
from support.basics import ROOT
from support.inputs import load_scenario

CASES = ROOT / "tests/inputs/cases"
R = "run --in-process --no-report"


@pytest.fixture(autouse=True)
def home(tmp_path, monkeypatch):
    shutil.copytree(CASES, tmp_path / "work")
    shutil.copytree(CASES, tmp_path / "home")
    shutil.copy(ROOT / "examples/my_policy.py", tmp_path / "home")
    monkeypatch.chdir(tmp_path / "work")
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.setenv("AOI_SLOTS", "5")
    return tmp_path / "home"


@pytest.mark.parametrize(
    ("line", "remedy"),
    [
        (f"{R} --policy dlf --policy seats", "--policy dlf,seats"),
        (f"{R} --mu .9,.8,.7 --mu=.5,.4,.3", "--mu is given twice"),
        (f"{R} --seed 1 --seed 2", "--seed is given twice"),
        ("sweep --runs 0 --policies dlf --policies seats", "commas"),
        ("export nowhere --to a.csv --to b.csv", "--to is given twice"),
        (f"{R} --mu 0.8 0.7 0.6", "--mu 0.8,0.7,0.6"),
        (f"{R} --mu 0.8, 0.7", "--mu 0.8,0.7"),
        (f"{R} --k7 good.k7 --link 1 2", "--link 1:2"),
        (f"{R} --k7-replay true", "takes no value"),
        ("sweep --policies dlf seats", "--policies dlf,seats"),
        (f"{R} --channels 5", "as in --mu 0.8,"),
        (f"{R} -M 2", "--sources?"),
        (f"{R} --runs 2", "it is for sweep"),
        (f"{R} --bursts 0.1", "scenario file"),
        ("sweep --policy dlf", "--policies?"),
        (f"{R} good.k7", "--k7 good.k7"),
        (f"{R} channel-pdr.csv", "--k7 channel-pdr.csv"),
        (f"{R} ~/my_policy.py", "--policy "),
        (f"{R} windows-path.toml", "backslash"),
        (f"{R} --k7 'data\\good.k7'", "backslashes"),
        (f"{R} --out=~nobody-here/x", "no such home folder"),
        (f"{R} device-name.toml", "without spaces"),
        (f"{R} key-m.toml", "did you mean sources?"),
        (f"{R} --k7 no-channel.k7", "no row has a channel"),
        (f"{R} --k7 date-only.k7 --link 1:2 --k7-replay", "nothing to replay"),
        (f"{R} --k7 silent-rounds.k7 --link '*:2' --sources 3", "leave out sources"),
        ("report good.k7", "name the folder"),
    ],
)
def test_a_refusal_shows_how_to_write_it(line, remedy):
    assert remedy in refusal(line)


@pytest.mark.parametrize("flags", ["--password hunter2 --password hunter3", "--password a hunter2"])
def test_a_refusal_repeats_no_password(flags):
    message = refusal(f"{R} {flags}")
    assert "--password" in message and "hunter" not in message


def test_a_sweeps_mu_an_equal_value_and_a_switch_may_be_repeated():
    assert "runs: 0" in refusal("sweep --mu .9,.8,.7 --mu .5,.4,.3 --runs 0 --runs 0")
    assert "runs: 0" in refusal("sweep --runs 0 --no-report --report")


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        *(("slots", text, 20_000) for text in ("20k", "20 K", "0.02M")),
        ("slots", "10^6", 1_000_000),
        *(("slot_ms", text, 20) for text in ("20ms", "20 ms", "0.02s", "20000µs")),
        ("join_timeout_s", "2 min", 120),
        ("source_timeout_s", "500ms", 0.5),
    ],
)
def test_a_number_may_have_a_unit(key, text, value):
    assert getattr(load_scenario(None, {key: text}), key) == value


@pytest.mark.parametrize(
    ("flags", "mu"),
    [
        ({"k7": "spreadsheet-saved.k7", "link": "1:2"}, (0.8, 0.5, 0.4)),
        ({"k7": "nan-pdr.k7", "link": "1:2"}, (0.8, 0.5, 0.4)),
        ({"k7": "channel-pdr.csv"}, (0.9, 0.6, 0.3)),
    ],
)
def test_an_ordinary_trace_is_read(flags, mu, caplog):
    caplog.set_level(logging.INFO)
    assert load_scenario(None, flags).mu == pytest.approx(mu)
    assert ("skipped 1 rows" in caplog.text) == ("nan" in flags["k7"])


@pytest.mark.parametrize(
    "time",
    ["2024/3/5 {}:{}:00", "5 Mar 2024 {}:{} AM", "05.03.2024 {}:{}", "3/5/24 {}:{}"],
)
def test_a_time_with_one_reading_is_replayed(home, time):
    text = (CASES / "date-unpadded.k7").read_text()
    for hour, minute in ((hour, f"0{minute}") for hour in (9, 10) for minute in range(3)):
        text = text.replace(f"2024/3/5 {hour}:{minute}:00", time.format(hour, minute))
    (path := home / "times.k7").write_text(text)
    scenario = load_scenario(None, {"k7": str(path), "link": "1:2", "k7_replay": True, "slots": 63})
    assert scenario.mu == (0.9, 0.6, 0.3)
    assert [change.slot for change in scenario.mu_changes] == [61, 62, 63]


def test_a_list_of_links_holds_usable_ones_and_fits_a_screen(home):
    rows = "".join(f"0,{node},1,{11 if node else ''},0.5\n" for node in range(900))
    (home / "many.k7").write_text('{"channels": [11]}\ndatetime,src,dst,channel,pdr\n' + rows)
    message = refusal(f"{R} --k7 {home}/many.k7")
    assert "899 links" in message and " 1:1 2:1" in message and len(message) < 800


def test_a_trace_that_unpacks_to_more_than_the_limit_is_refused(home, monkeypatch):
    monkeypatch.setattr(limits, "MAX_K7_BYTES", 2_000_000)
    rows = gzip.compress(b"2024-03-05 09:00:00,1,2,11,-70.5,0.9,100\n" * 25_000)
    (home / "big.gz").write_bytes(gzip.compress((CASES / "good.k7").read_bytes()) + rows * 2)
    assert "limit of 2 MB" in refusal(f"{R} --k7 {home}/big.gz --link 1:2")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a." * 20_000 + "a = 1", "limit of 8 dotted parts"),
        ("[" + '"#" . ' * 2000 + "a]", "limit of 8 dotted parts"),
        ("# a.b.c.d.e.f.g.h.i.j\nk7 = 'a.b.c.d.e.f.g.h.i.j'", "cannot read"),
        ('k7 = "data\\trace.k7"', "backslash"),
    ],
    ids=range(4),
)
def test_a_scenario_file_is_refused_for_the_right_cause(home, text, cause):
    (home / "s.toml").write_text(text)
    assert cause in refusal(f"{R} {home}/s.toml")


@pytest.mark.parametrize("start", ["~", "$HOME", "file://{}"])
def test_home_is_found_from_a_flag_a_variable_and_a_file(home, monkeypatch, start):
    start = start.format(home)
    given = {
        "k7": f"{start}/good.k7",
        "link": "1:2",
        "policy": f"{start}/my_policy.py:EpsilonGreedy",
    }
    (home / "in").mkdir()
    (home / "in/s.toml").write_text("".join(f'{key} = "{text}"\n' for key, text in given.items()))
    mu = pytest.approx((0.8, 0.5, 0.4))
    assert load_scenario(None, given).mu == mu
    with monkeypatch.context() as patch:
        for key, text in given.items():
            patch.setenv(f"AOI_{key.upper()}", text)
        assert load_scenario(None, {}).mu == mu
    monkeypatch.setenv("AOI_SCENARIO", f"{start}/in/s.toml")
    assert load_scenario(None, {}).mu == mu
    (home / "in/s.toml").write_text(f'policies = [["dlf", "dlf", "{given["policy"]}"]]')
    (cell,) = plan_cells(gather_settings(None, {}, for_sweep=True))
    assert cell.scenario.policy[2].startswith(f"{home}/my_policy.py:")


def test_a_certificate_is_looked_for_at_home(home, monkeypatch):
    monkeypatch.setenv("AOI_CA_FILE", "~/gone.pem")
    assert f"{home}/gone.pem" in refusal("source --broker mqtts://127.0.0.1:1")


@pytest.mark.slow
def test_results_go_home_and_are_found_by_any_of_their_files(home, monkeypatch):
    command(f"{R} --out=~/res")
    command("export ~/res/run.sqlite --to=~/res.csv")
    assert len((home / "res.csv").read_text().splitlines()) == 1 + 5 * 3
    assert monitor.load_run("~/res/summary.json").summary["slots"] == 5
    command("report ~/res/run.sqlite")
    assert (home / "res/report.html").is_file()
    assert f"{home}/res" in refusal("report ~")
    assert "holds a run" in refusal("sweep --out=~/res")
    assert not (home.parent / "work/~").exists()
