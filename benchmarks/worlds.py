"""The table of docs/worlds.md. The argument is the 6TiSCH Simulator's grenoble.k7.gz.

With --targets, it holds `settle` alone to its targets, over 100 runs.
"""

import argparse

import joblib

from aoi_testbed.inputs.settings import resolve_scenario
from aoi_testbed.sweeps.engine import simulate
from monitor.summaries.run_warnings import starved_sources
from shared.errors import InputError

POLICIES = ("dlh-aa", "seats", "mctopm", "selfish(index=thompson)", "threshold-aloha", "settle")
ALONE = {"hide": "number,clock"}
ALL_LOSE = {"collision": "all-lose"}
FIFTY = {"sources": 50, "mu": [1]}
# A title, the settings, and the target for `settle`. Unless set, M=3 and μ = .8 … .6.
WORLDS = [
    ("the paper's: M=3, μ = .8 … .6", {}, None),
    ("no numbers", {"hide": "number"}, None),
    ("no common clock", {"hide": "clock"}, None),
    ("collisions unseen", {"hide": "collisions"}, None),
    ("feedback 5 slots late", {"feedback_delay": 5}, None),
    ("**no numbers and no clock, as in all rows below**", ALONE, 1.03),
    ("`all-lose`", ALONE | ALL_LOSE, 1.03),
    ("feedback 5 slots late", ALONE | {"feedback_delay": 5}, 1.035),
    ("M=4, μ = .8 … .5", ALONE | {"sources": 4, "mu": ".8,.75,.7,.65,.6,.55,.5"}, 1.04),
    ("weak: μ = .3 … .1", ALONE | {"mu": ".3,.25,.2,.15,.1"}, 1.13),
    ("weights 1, 1, 10", ALONE | {"weights": [1, 1, 10]}, None),
    ("6 Grenoble links", ALONE | {"link": "1:21,5:21,13:21,26:21,30:21,46:21"}, 1.06),
    ("Grenoble `*:21`: 16 on 16 channels", ALONE | {"link": "*:21"}, 1.27),
    ("Grenoble `*:5`: 17 on 16", ALONE | {"link": "*:5"}, 1.08),
    ("20 sources", ALONE | {"sources": 20}, 1.33),
    ("20 sources, collisions unseen", {"sources": 20, "hide": "number,clock,collisions"}, None),
    ("50 on one perfect channel", ALONE | FIFTY, 1.05),
    ("the same with `all-lose`", ALONE | FIFTY | ALL_LOSE, 1.30),
    (
        "16 on μ = .9 .9 .9 0, `all-lose`",
        ALONE | ALL_LOSE | {"sources": 16, "mu": ".9,.9,.9,0"},
        None,
    ),
]


def measure(scenario, runs: int) -> tuple[float, int]:
    """Total age over max-weight's, and the runs with a starved source."""
    ours = theirs = starved = 0
    for seed in range(1, runs + 1):
        figures = simulate(scenario.model_copy(update={"seed": seed})).as_dict()
        ours += figures["total_aoi"]
        theirs += figures["total_aoi"] - figures["regret_against"]["max-weight"] / scenario.slots
        starved += bool(starved_sources(figures | {"mu": scenario.mu}))
    return ours / theirs, starved


def row(settings: dict, trace: str, policies: tuple[str, ...], runs: int) -> list:
    world = resolve_scenario(
        settings | {"policy": "settle"} | ({"k7": trace} if "link" in settings else {})
    )
    known = world.model_dump(exclude={"k7", "link", "k7_silence", "k7_replay", "policy_in_full"})
    found = []
    for policy in policies:
        try:
            found.append(measure(resolve_scenario(known | {"policy": [policy]}), runs))
        except InputError:  # it has no meaning there
            found.append(None)
    return found


def entry(found: tuple[float, int] | None) -> str:
    if found is None:
        return ""
    return f"{found[0]:,.{2 if found[0] < 10 else 0}f}" + " †" * bool(found[1])


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace")
    parser.add_argument("--targets", action="store_true")
    given = parser.parse_args()
    worlds = [world for world in WORLDS if world[2] or not given.targets]
    policies, runs = (("settle",), 100) if given.targets else (POLICIES, 10)
    jobs = (joblib.delayed(row)(settings, given.trace, policies, runs) for _, settings, _ in worlds)
    if not given.targets:
        print("| world |", " | ".join(f"`{policy}`" for policy in policies), "|")
        print("| --- " * (len(policies) + 1) + "|")
    for (title, _, target), found in zip(worlds, joblib.Parallel(-1)(jobs), strict=True):
        if given.targets:
            (ratio, starved), *_ = found
            is_met = "met" if ratio <= target and not starved else "NOT MET"
            print(f"{title}: {ratio:.3f}, {starved} runs starved (target {target}: {is_met})")
        else:
            print("|", title, "|", " | ".join(map(entry, found)), "|")
