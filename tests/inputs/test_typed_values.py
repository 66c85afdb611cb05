"""A typed number or list is read as it was meant, or refused with both of its readings."""

import numpy as np
import pytest

from aoi_testbed.inputs.settings import gather_settings
from aoi_testbed.sweeps.plan import plan_cells
from inputs.commands import refusal
from shared.config.scenario import Scenario
from shared.errors import InputError
from support.inputs import load_scenario

ROWS = ((0.9, 0.5), (0.4, 0.8))
MINE = """
from source_agent import Policy

class Mine(Policy):
    rate = 1.0
    word = "a"
    anything = None

    def choose(self, slot, age):
        return 1
"""


@pytest.fixture(autouse=True)
def _folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(MINE)
    (tmp_path / "t.csv").write_text("src,dst,channel,pdr\n1,2,11,0.9\n3,2,11,0.4\n")


def load(**flags):
    return load_scenario(None, flags)


def cells(**flags):
    return plan_cells(gather_settings(None, {"policies": "random"} | flags, for_sweep=True))


def delays(given):
    return load(impairments=[{"measured_ms": given}]).impairments[0].measured_ms


@pytest.mark.parametrize(
    "written",
    [
        '"""\n12,5\n31,25\n48,5\n9,75\n"""',
        '"12,5 31,25"',
        '"12,5\\t31"',
        '"12,5, 31,25"',
        '"12,5 ms 31,25 ms"',
        '"12,5ms,31,25ms"',
        '"12,5 31.25"',
        '"12,5; 31.25"',
        '"1,200 1,350"',
        '"1,200.5\\n980.5"',
        '"1 200\\n1 350"',
        '"1,2,5 s"',
        '[1, 2, "5s"]',
        "[12,5, 31,25]",
        "[\n12,5, # first\n31,25,\n]",
    ],
)
def test_a_files_list_with_two_readings_is_refused(tmp_path, written):
    (path := tmp_path / "s.toml").write_text(f"[[impairments]]\nmeasured_ms = {written}\n")
    with pytest.raises(InputError, match=r"could be .* or "):
        load_scenario(path, {})


def test_decimal_commas_are_found_under_a_key_in_quotes_but_not_in_a_comment(tmp_path):
    (path := tmp_path / "s.toml").write_text("# weights = [1,5, 2,5]\nweights = [1,5,2]")
    assert load_scenario(path, {}).weights == (1, 5, 2)
    path.write_text('[vary]\n"impairments.delay_ms" = [12,5, 31,25]')
    with pytest.raises(InputError, match="decimal commas"):
        gather_settings(path, {}, for_sweep=True)


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("12,5;31,25", (12.5, 31.25)),
        ("12,5;\n31,25;\n", (12.5, 31.25)),
        ('"12,5","31,25"', (12.5, 31.25)),
        ("12,05 31,25", (12.05, 31.25)),
        ("12.5,31,\n4.5,6", (12.5, 31, 4.5, 6)),
        ("1,2,3\n4,5,6", (1, 2, 3, 4, 5, 6)),
        ("100 200 300", (100, 200, 300)),
        ("100, 200\n300", (100, 200, 300)),
        ("10,20 ms", (10, 20)),
        ("0, 500 ms, 1 s", (0, 500, 1000)),
        ("[np.float64(1.5), np.float64(2.0)]", (1.5, 2)),
    ],
)
def test_a_list_with_one_reading_is_read(text, values):
    assert delays(text) == values


@pytest.mark.parametrize(
    ("key", "text", "value"),
    [
        ("mu", "1/3, 2/3", (1 / 3, 2 / 3)),
        ("mu", "90 % 80 %", (0.9, 0.8)),
        ("mu", "0,9 0,8", (0.9, 0.8)),
        ("mu", "0.9,0.8, 0.7 0.6", (0.9, 0.8, 0.7, 0.6)),
        ("mu", "(0.9, 0.8)", (0.9, 0.8)),
        ("mu", repr(np.array([1, 0.75], np.float32)), (1, 0.75)),
        ("source_mu", repr(np.array(ROWS)), ROWS),
        ("source_mu", str(np.array(ROWS)), ROWS),
        ("source_mu", repr(list(np.array(ROWS))), ROWS),
        ("source_mu", str(ROWS), ROWS),
        ("source_mu", "0,9\t0,5\r\n0,4\t0,8", ROWS),
        ("weights", "1/2,1k,2k", (0.5, 1000, 2000)),
    ],
)
def test_a_variable_and_a_keyword_take_other_spellings(key, text, value, monkeypatch):
    assert getattr(load(policy="random", **{key: text}), key) == value
    monkeypatch.setenv(f"AOI_{key.upper()}", text)
    assert getattr(load(policy="random"), key) == value


@pytest.mark.parametrize("link", ["1:2 3:2", "1->2\n3->2", "1 : 2, 3 -> 2"])
def test_links_may_be_separated_by_spaces(link):
    assert load(k7="t.csv", link=link, policy="random").source_mu == ((0.9,), (0.4,))


@pytest.mark.parametrize(
    ("policy", "name", "value"),
    [
        *((f"musical-chairs(t0={t0})", "t0", 3000) for t0 in ("3k", "3 k", "3 000", "3'000")),
        ("seats(lead=1/3)", "lead", 1 / 3),
        ("seats(lead=1.500)", "lead", 1.5),
        ("aloha(p=50 %)", "p", 0.5),
        ("aloha(p=1/4)", "p", 0.25),
        ('mctopm(index="KL")', "index", "kl"),
        ("mine.py:Mine(word=3k)", "word", "3k"),
        ("mine.py:Mine(rate=1.125)", "rate", 1.125),
        ("mine.py:Mine(anything=1.125)", "anything", 1.125),
    ],
)
def test_a_parameter_is_read_by_its_type_and_stored_so(policy, name, value):
    scenario = load(policy=policy)
    stored = Scenario.model_validate_json(scenario.model_dump_json())
    for each in (scenario, stored, load(policy=stored.policy)):
        assert repr(each.parameters[0][name]) == repr(value)


@pytest.mark.parametrize(
    ("vary", "values"),
    [
        ("feedback_delay=0:3", [0, 1, 2, 3]),
        ("feedback_delay=1..3,10", [1, 2, 3, 10]),
        ("feedback_delay=0:10:4", [0, 4, 8]),
        ({"feedback_delay": "0 .. 10 : 5"}, [0, 5, 10]),
        ("age_limit=none,10,20", [None, 10, 20]),
        ("impairments.tail_ms=.5,1,2", [0.5, 1, 2]),
        ("impairments.loss=0,1%,5%", [0, 0.01, 0.05]),
        ("slots=1k:3k:1k", [1000, 2000, 3000]),
        ("slots=500,1k,2k", [500, 1000, 2000]),
        ("slots=10k,1k,100", [10_000, 1000, 100]),
        ("slots=10 000,20 000", [10_000, 20_000]),
        ("slots=array([100, 200])", [100, 200]),
        ("impairments.loss=0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("impairments.loss=0:1:1/3", [0, pytest.approx(1 / 3), pytest.approx(2 / 3), 1]),
        ("impairments.loss=0, 1 %, 5 %", [0, 0.01, 0.05]),
        ("policy.t0=1k,3k", [1000, 3000]),
        ("policy.t0=1..2", [1, 2]),
        ("policy.lead=0,1;0,3", [0.1, 0.3]),
        ("policy.lead=1/4,1.500", [0.25, 1.5]),
        ("policy.index=KL,UCB", ["kl", "ucb"]),
    ],
)
def test_an_axis_takes_ranges_with_both_ends_and_stores_plain_values(vary, values):
    found = cells(policies="seats+musical-chairs+mctopm", slot_ms=20, vary=vary)
    assert [value for cell in found for value in cell.varied.values()] == values


def test_a_sweeps_own_lists_take_ranges():
    assert [cell.scenario.sources for cell in cells(sources="1..3,5")] == [1, 2, 3, 5]
    assert [cell.scenario.mu[0] for cell in cells(best="0.7:0.9:0.1")] == [0.7, 0.8, 0.9]


def test_one_number_with_a_comma_is_still_one():
    assert load(slot_ms="12,5").slot_ms == 12.5
    assert cells(slots="20,000")[0].scenario.slots == 20_000


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("run --source-mu '0.9,0.5 0.4,0.8'", "4 values or 2 rows"),
        ("run --source-mu '0.9 0.5, 0.4 0.8'", "4 values or 2 rows"),
        ("run --source-mu '0.9,0.5, 0.4,0.8'", "4 values or 2 rows"),
        ("run --source-mu '0.9,0.5 0.4'", "3 values or 2 rows"),
        ("run --source-mu '0.9 0.5  0.4 0.8'", "values or rows"),
        ("sweep --vary slots=20,10k", "20 or 20k"),
        ("sweep --mu '0.9,0.5 0.4,0.8'", "4 values or 2 rows"),
        ("run --mu '0,1 0,1'", "2 values (0,1; 0,1) or 4 values"),
        ("run --mu 0.9,0.8,70%", "0.9 or 0.9%"),
        ("run --weights '1,5 2,5'", "2 values (1,5; 2,5) or 4 values"),
        ("run --weights 1,2,3k", "1 or 1k"),
        ("run --weights 1,05,2", "put none in a number"),
        ("run --weights 1:2:3", "not a number"),
        ("run --policy 'musical-chairs(t0=3.000)'", "3 or 3000"),
        ("run --policy 'musical-chairs(t0=1.500)'", "1.5 or 1500"),
        ("run --policy 'musical-chairs(t0=3,000)'", "without a comma"),
        ("run --policy 'mine.py:Mine(anything=3.000)'", "3 or 3000"),
        ("sweep --policies musical-chairs --vary policy.t0=1.000,3.000", "1 or 1000"),
        ("sweep --policies musical-chairs --vary policy.t0=1k,1000", "given twice"),
        ("sweep --policies musical-chairs --vary policy.t0=1,2,3k", "1 or 1k"),
        ("sweep --slot-ms 20 --vary impairments.loss=0.1,0.5,5%", "0.1 or 0.1%"),
        ("sweep --slot-ms 20 --vary impairments.loss=5%,0.5", "0.5 or 0.5%"),
        ("sweep --vary slot_ms=1,2,5s", "1 or 1s"),
        ("sweep --vary 'slot_ms=1,5 2,5'", "2 values (1,5; 2,5) or 4 values"),
        ("sweep --vary slots=50,20,10k", "50 or 50k"),
        ("sweep --vary 'slots=100 200'", "one number or several"),
        ("sweep --vary 'mu=0.9,0.5 0.4,0.8'", "in brackets"),
        ("sweep --vary mu=0.9,0.5,5%", "0.9 or 0.9%"),
        ("sweep --k7 t.csv --vary 'link=1:2 3:2'", "in brackets"),
        ("sweep --vary seed=0:2:10", "step comes last"),
        ("sweep --vary seed=5:1", "must rise"),
        ("sweep --vary seed=0:9:0", "must rise"),
        ("sweep --vary seed=0:1000000000", "limit of 10,000"),
        ("sweep --vary slots=1:5k:1k", "1 or 1k"),
        ("sweep --delta 0.01:0.05", "needs a step"),
        ("sweep --policies seats --vary lead=0.1,0.3", "policy.lead"),
        ("sweep --policies seats --vary seats.lead=0.1,0.3", "policy.lead"),
        ("sweep --policies 'seats(lead=1,2)'", "--vary policy.lead=1,2"),
        ("sweep --vary loss=0,0.1", "impairments.loss"),
        ("sweep --feedback-delay 0,1,2", "--vary feedback_delay=0,1,2"),
        ("sweep --feedback-delay 0:2", "--vary feedback_delay=0:2"),
        ("sweep --slot-ms 10,20", "--vary slot_ms=10,20"),
        ("sweep --slots 100,200", "--vary slots=100,200"),
        ("sweep --collision all-lose,random-winner", "--vary collision="),
    ],
)
def test_a_refusal_names_both_readings_or_the_remedy(line, cause):
    quick = "--in-process" if line.startswith("run") else "--runs 1 --jobs 1"
    assert cause in refusal(f"{line} {quick} --no-report")


@pytest.mark.parametrize("given", [[10, 20], "10,20"])
def test_a_list_in_a_sweeps_table_leads_to_vary(given):
    with pytest.raises(InputError, match=r"--vary impairments\.delay_ms=10,20"):
        cells(slot_ms=50, impairments=[{"delay-ms": given}])
