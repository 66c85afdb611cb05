"""How often a sweep's interval holds the true mean regret, and how often it warns.

The mean of 2,000 runs stands for the truth, and sweeps are drawn from them with replacement.
This file is not called coverage.py, as numba would import it in place of that package.
"""

import numpy as np

from aoi_testbed.sweeps.engine import simulate
from harness import verdict
from monitor.summaries.statistics import FEW_RUNS, Sample, dominant_runs
from shared.config.scenario import Scenario

DRAWS = 4000


def population() -> np.ndarray:
    keys = {"sources": 2, "mu": (0.8, 0.75, 0.7, 0.65), "policy": "dl-ts-aa", "slots": 20_000}
    runs = (simulate(Scenario(**keys, seed=seed)) for seed in range(1, 2001))
    return np.array([run.as_dict()["regret"] for run in runs])


def judge(regrets: list[int], truth: float) -> tuple[bool, ...]:
    sample = Sample()
    for regret in regrets:
        sample.add(regret)
    statistics = sample.statistics()
    low, high = statistics["interval"]
    return (
        low <= truth <= high,
        truth > high,
        abs(statistics["mean"] - truth) <= statistics["ci95"],
        len(regrets) < FEW_RUNS,
        dominant_runs(regrets) > 0,
    )


def measure(regrets: np.ndarray) -> None:
    print(f"mean {regrets.mean():.0f}, median {np.median(regrets):.0f}, highest {regrets.max()}")
    for runs in (10, 20, FEW_RUNS, 50, 200):
        sweeps = np.random.default_rng(runs).choice(regrets, (DRAWS, runs)).tolist()
        judged = np.array([judge(sweep, regrets.mean()) for sweep in sweeps])
        covered, too_low, student, few, dominant = 100 * judged.mean(axis=0)
        print(
            f"{runs} runs: interval {covered:.1f}% (too low in {too_low:.1f}%), ci95 "
            f"{student:.1f}%; warns of few runs in {few:.1f}%, of dominant ones in {dominant:.1f}%"
        )
        if runs == 200:
            verdict("coverage, %", covered, "≥ 93", covered >= 93)
        if covered < 90:
            warned = 100 * judged[:, -2:].any(axis=1).mean()
            verdict("warned, %", warned, "100", warned == 100)


if __name__ == "__main__":
    measure(population())
