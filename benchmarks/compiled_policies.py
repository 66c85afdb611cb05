"""Sweep rates: a user's copy of a built-in policy, kl-UCB, and a crowd.

Each figure is a median over turns, of CPU time.
"""

import functools
import shutil
import statistics
import tempfile
import time
from pathlib import Path

from aoi_testbed.sweeps.engine import Simulation, simulate
from aoi_testbed.sweeps.sources import PythonSources
from harness import ROOT, verdict
from shared.config.policy_spec import BUILT_IN
from shared.config.scenario import Scenario

TURNS, RUNS = 7, 15  # a sweep plays many runs in a row


def seconds(policy: str) -> float:
    """As in a sweep, the scenario is checked once for all its runs."""
    cell, began = Scenario(policy=[policy]), time.process_time()
    for seed in range(RUNS):
        simulate(cell.model_copy(update={"seed": seed}))
    return time.process_time() - began


def timed(play, *arguments) -> float:
    began = time.process_time()
    play(*arguments)
    return time.process_time() - began


def speed_over(theirs, ours, turns: int = TURNS) -> float:
    theirs(), ours()  # compile
    return statistics.median(theirs() / ours() for _ in range(turns))


def copy_over_built_in(name: str) -> float:
    module, _, kind = BUILT_IN[name].partition(".")
    with tempfile.TemporaryDirectory() as folder:
        copy = shutil.copy(ROOT / f"source_agent/policies/{module}.py", Path(folder, "mine.py"))
        return speed_over(lambda: seconds(name), lambda: seconds(f"{copy}:{kind}"))


def kl_ucb_over_uncompiled() -> float:
    scenario = Scenario(policy=[f"{ROOT}/examples/kl_ucb.py:KlUcb"], slots=5000)

    return speed_over(
        lambda: timed(Simulation(scenario, PythonSources(scenario)).finish),
        lambda: timed(simulate, scenario),
        turns=5,
    )


def crowd_over_few(policy: str) -> float:
    """The time per source and slot on one channel, at M=1,000 over that at M=10."""
    scenarios = (Scenario(policy=[policy], sources=sources, mu=[0.9]) for sources in (1000, 10))
    many, few = (functools.partial(timed, simulate, scenario) for scenario in scenarios)
    return speed_over(many, few, turns=3) / 100


if __name__ == "__main__":
    least = min(map(copy_over_built_in, ("dlh-aa", "seats", "mctopm")))
    verdict("a user's copy / the built-in", least, "≥ 0.8", least >= 0.8)
    verdict("kl-UCB compiled / uncompiled", gain := kl_ucb_over_uncompiled(), "≥ 30", gain >= 30)
    for policy in ("aloha", "dlf", "settle"):
        ratio = crowd_over_few(policy)
        verdict(f"{policy}, per source and slot, M=1,000 / M=10", ratio, "≤ 2", ratio <= 2)
