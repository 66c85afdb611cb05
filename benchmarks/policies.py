"""The tables of docs/policies.md. The argument is the 6TiSCH Simulator's grenoble.k7.gz."""

import sys
from collections.abc import Callable

import joblib
import numpy as np
from scipy import stats

from aoi_testbed.inputs.settings import resolve_scenario
from aoi_testbed.paper.experiments import OVER_TIME, POLICIES
from aoi_testbed.sweeps.engine import Simulation
from aoi_testbed.sweeps.sources import CompiledSources
from aoi_testbed.sweeps.workers import play
from monitor.storage.sweep_store import Cell
from shared.config.policy_spec import POLICY_NAMES
from shared.config.scenario import build_scenario
from shared.model.seeds import stream

RUNS, SLOTS = 200, 20_000
HALF = SLOTS // 2


def interval(values: list[float]) -> str:
    half_width = stats.t.ppf(0.975, len(values) - 1) * stats.sem(values)
    return f"{np.mean(values):,.0f} ± {half_width:,.0f}"


def print_table(titles: list[str], rows: list[list[str]]) -> None:
    for row in (titles, ["---"] * len(titles), *rows):
        print("|", " | ".join(row), "|")
    print(flush=True)


def shuffled_runs(settings: dict) -> tuple[list[int], np.ndarray]:
    cell = Cell(build_scenario(settings), RUNS, shuffle=True)
    runs = [play(cell, run) for run in range(RUNS)]
    return [run["regret"] for run in runs], np.mean([run["mean_aoi"] for run in runs], axis=0)


def all_policies(trace: str) -> None:
    instances = {
        f"M={each.sources}": {"sources": each.sources, "mu": each.mu} for each in OVER_TIME
    }
    for link in ("44:20", "0:42"):
        instances[link] = {"sources": 4, "mu": resolve_scenario({"k7": trace, "link": link}).mu}
    keys = [(policy, name) for policy in POLICY_NAMES for name in instances]
    jobs = (joblib.delayed(shuffled_runs)(instances[name] | {"policy": p}) for p, name in keys)
    found = dict(zip(keys, joblib.Parallel(-1)(jobs), strict=True))
    rows = [[f"`{p}`", *(interval(found[p, name][0]) for name in instances)] for p in POLICY_NAMES]
    print_table(["policy", *instances], rows)
    for name in instances:
        (regrets, ages), best = (
            found["seats", name],
            min(np.mean(found[p, name][0]) for p in POLICIES),
        )
        spread = 100 * (ages.max() / ages.min() - 1)
        print(f"{name}: seats / the paper's best {np.mean(regrets) / best:.3f}; ages {spread:.2f}%")


def undisturbed(simulation: Simulation, seed: int) -> None:
    simulation.advance(SLOTS)


def missing_slots(simulation: Simulation, seed: int) -> None:
    simulation.advance(SLOTS, unheard=stream(seed, "missed").random((SLOTS, 3)) < 0.05)


def restarting(simulation: Simulation, seed: int) -> None:
    simulation.advance(HALF)
    simulation.sources.restart(1)
    simulation.advance(HALF)


def stressed(policy: str, disturb: Callable, change: Callable | None = None) -> str:
    regrets = []
    for seed in range(1, RUNS + 1):
        mu = stream(seed, "shuffle").permutation(OVER_TIME[1].mu)
        changes = [{"slot": HALF + 1, "mu": change(mu).tolist()}] if change else []
        settings = {"mu": mu.tolist(), "mu_changes": changes, "policy": policy, "seed": seed}
        scenario = build_scenario(settings)
        disturb(simulation := Simulation(scenario, CompiledSources(scenario)), seed)
        regrets.append(simulation.metrics.as_dict()["regret"])
    return interval(regrets)


def under_stress() -> None:
    policies = ("seats", "dlh-aa", "dlf-aa", "mctopm")
    cases = {
        "undisturbed": ("{}", undisturbed),
        "5% of slots missed": ("{}", missing_slots),
        "source 1 restarts half-way": ("{}", restarting),
        "source 3 plays `dlh-aa`": ("{0},{0},dlh-aa", undisturbed),
        "sources 2 and 3 play `dlh-aa`": ("{},dlh-aa,dlh-aa", undisturbed),
        "μ's order reverses half-way": ("{}", undisturbed, lambda mu: (1.4 - mu).round(2)),
        "the best channel falls to 0.2": (
            "{}",
            undisturbed,
            lambda mu: np.where(mu == 0.8, 0.2, mu),
        ),
        "the worst channel rises to 1": ("{}", undisturbed, lambda mu: np.where(mu == 0.6, 1, mu)),
    }
    jobs = [
        joblib.delayed(stressed)(line_up.format(policy), *rest)
        for line_up, *rest in cases.values()
        for policy in policies
    ]
    cells = np.reshape(joblib.Parallel(-1)(jobs), (len(cases), -1))
    rows = [[case, *row] for case, row in zip(cases, cells, strict=True)]
    print_table(["case", *(f"`{policy}`" for policy in policies)], rows)


if __name__ == "__main__":
    all_policies(sys.argv[1])
    under_stress()
