"""Sweeps at M=3, N=5: one core beside SMPyBandits, two cores beside one, and memory.

SMPyBandits needs an environment of its own, whose Python is this script's argument:

    python3.9 -m venv /tmp/smpy && /tmp/smpy/bin/pip install SMPyBandits 'numpy<1.24' 'scipy<1.8'
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from statistics import mean

import psutil

from aoi_testbed.paper.experiments import POLICIES
from aoi_testbed.sweeps.engine import simulate
from harness import COMMAND, verdict
from shared.config.scenario import Scenario

THEIRS = """
import time
from SMPyBandits.Arms import Bernoulli
from SMPyBandits.Environment import EvaluatorMultiPlayers
from SMPyBandits.Policies import UCB
from SMPyBandits.PoliciesMultiPlayers import rhoRand

evaluator = EvaluatorMultiPlayers({
    "horizon": 20000, "repetitions": 1, "n_jobs": 1, "verbosity": 0,
    "environment": [{"arm_type": Bernoulli, "params": [0.8, 0.75, 0.7, 0.65, 0.6]}],
    "players": rhoRand(3, 5, UCB).children,
})
began = time.perf_counter()
evaluator.startAllEnv()
print(20000 / (time.perf_counter() - began))
"""


def their_rate(python: str) -> float:
    done = subprocess.run([python, "-c", THEIRS], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr)
    return float(done.stdout.split()[-1])


def our_rate(policy: str) -> float:
    began = time.perf_counter()
    slots = sum(simulate(Scenario(policy=policy, seed=seed)).slots for seed in range(100))
    return slots / (time.perf_counter() - began)


def sweep(*flags: object) -> tuple[float, float]:
    """The whole command's seconds, and its largest process in megabytes."""
    with tempfile.TemporaryDirectory() as out:
        words = [COMMAND, "sweep", "--out", out, "--no-report", *map(str, flags)]
        began, peak = time.perf_counter(), 0
        process = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):
                peak = max(peak, *(p.memory_info().rss for p in [process, *process.children()]))
            time.sleep(0.2)
        if process.returncode:
            sys.exit(f"the sweep failed: {words}")
        return time.perf_counter() - began, peak / 1e6


if __name__ == "__main__":
    simulate(Scenario(slots=1))  # compile
    by_turns = [(their_rate(sys.argv[1]), round(our_rate(policy))) for policy in POLICIES]
    theirs = mean(rate for rate, _ in by_turns)
    rates = {policy: rate for policy, (_, rate) in zip(POLICIES, by_turns, strict=True)}
    print(f"slots/s: SMPyBandits {theirs:.0f}, ours {rates}")
    ratio = mean(rates.values()) / theirs
    verdict("ours / SMPyBandits", ratio, "≥ 250", ratio >= 250)

    one, two = (
        sweep("--policies", ",".join(POLICIES), "--runs", 800, "--jobs", j)[0] for j in (1, 2)
    )
    verdict(f"one core ({one:.0f} s) / two ({two:.0f} s)", one / two, "≥ 1.7", one / two >= 1.7)

    small = sweep("--policies", "dlf", "--runs", 50)[1]
    for flags in (("--runs", 1000), ("--runs", 10, "--slots", 2_000_000)):
        ratio = sweep("--policies", "dlf", *flags)[1] / small
        verdict(
            f"memory with {flags} / with 50 runs ({small:.0f} MB)", ratio, "≤ 1.2", ratio <= 1.2
        )
