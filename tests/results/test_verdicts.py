"""The sentence that leads a summary has the right numbers, and claims no more than is known."""

import re

import pytest

from monitor.summaries.run_text import verdict
from monitor.summaries.sweep_text import sweep_verdict

EXACT = {"oracle": "round-robin", "regret_is_estimate": False}


def numbers(text):
    return re.findall(r"\d+(?:\.\d+)?", text)


@pytest.mark.parametrize(
    ("weights", "ages", "oracles", "shown"),
    [
        ([], [2, 4], [1, 2], ["3.000", "1.500"]),
        ([3, 1], [2, 4], [1, 2], ["2.500", "1.250"]),
        ([], [2, 4], [None, None], ["3.000"]),
        ([], [2, None], [1, None], ["2.000", "1.000"]),
        ([], [None, None], [None, None], []),
    ],
    ids=["plain", "weighted", "a gap", "one still asleep", "no slot"],
)
def test_a_run_gives_its_mean_age_and_the_oracles(weights, ages, oracles, shown):
    summary = {"sources": 2, "weights": weights, "mean_aoi": ages, "oracle_mean_aoi": oracles}
    text = verdict(summary | EXACT)
    assert numbers(text) == shown and ("weighted" in text) == bool(weights)


def cell(policy, age, beats=(), instance=1, caveats=()):
    return EXACT | {
        "policy": policy,
        "instance": instance,
        "caveats": caveats,
        "significantly_better_than": beats,
        "regret": {"mean": age - 2},
        "total_aoi": {"mean": age},
        "oracle_total_aoi": {"mean": 2},
    }


def said(*cells, complete=True):
    return sweep_verdict({"complete": complete, "cells": cells})


def test_a_policy_is_best_only_if_it_beats_every_other_significantly():
    others = cell("dlf", 4), cell("aloha", 5)
    clear = said(*others, cell("seats", 3, ["dlf", "aloha"]))
    assert clear.startswith("seats did best") and numbers(clear) == ["3.000", "2.000"]
    close = said(*others, cell("seats", 3, ["aloha"]))
    assert "best" not in close and "dlf" in close and "aloha" not in close


def test_an_unranked_policy_never_leads_and_an_unfinished_sweep_says_so():
    unranked = cell("mine", 2, caveats=["shared"])
    assert said(unranked, cell("dlf", 4)).startswith("dlf ")
    assert "mine" not in said(unranked)
    assert said(complete=False).startswith("INCOMPLETE")


def test_several_instances_give_the_wins_or_the_range_of_one_policy():
    won = [each for i in (1, 2) for each in (cell("dlf", 4, (), i), cell("seats", 3, ["dlf"], i))]
    text = said(*won, cell("dlf", 3, instance=3), cell("seats", 4, instance=3))
    assert numbers(text) == ["3", "2", "1"] and "seats" in text and "dlf" not in text
    assert numbers(said(cell("dlf", 5), cell("dlf", 3, instance=2))) == ["2", "1.500", "2.500"]
