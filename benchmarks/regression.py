"""Whether anything got slower: lock-step and sweeps, by turns with the latest release.

Name the parts to run (lock-step, sweeps), or none for both.
"""

import contextlib
import subprocess
import sys
from pathlib import Path
from statistics import median

from harness import RELEASE, ROOT, Run, released, verdict

TURNS = 15
POLICIES = "dlf", "dl-ts", "dlh", "dlf-aa", "dl-ts-aa", "dlh-aa", "seats", "aloha", "settle"
# As in a sweep, the scenario is checked once for all its runs.
TIMER = """
import sys, time
from aoi_testbed.sweeps.engine import simulate
from aoi_testbed.sweeps.timed import Scenario  # wherever the release keeps it

for policy in sys.stdin:
    cell, began = Scenario(policy=policy.strip()), time.process_time()
    for seed in range(5):
        simulate(cell.model_copy(update=dict(seed=seed)))
    print(time.process_time() - began, flush=True)
"""


def report(what: str, ratio: float) -> None:
    verdict(f"{what} / its rate at {RELEASE}", ratio, "≥ 0.95", ratio >= 0.95)


def lock_step(old: Path) -> None:
    def rate(code: Path) -> float:
        return Run("--slots", 3000, code=code).summary()["slots_per_second"]

    pairs = [(rate(ROOT), rate(old)) for _ in range(TURNS)]
    print("slots/s, now and then:", [(round(now), round(then)) for now, then in pairs])
    report("lock-step", median(now / then for now, then in pairs))


@contextlib.contextmanager
def sweep_timer(folder: Path):
    """A process that finds its compiled code in the cache, as a sweep's workers do."""
    command, pipe = [sys.executable, "-c", TIMER], subprocess.PIPE
    subprocess.run(command, cwd=folder, input="\n".join(POLICIES), text=True, stdout=pipe)
    with subprocess.Popen(command, cwd=folder, stdin=pipe, stdout=pipe, text=True) as process:

        def seconds(policy: str) -> float:
            print(policy, file=process.stdin, flush=True)
            return float(process.stdout.readline())

        yield seconds


def sweeps(old: Path) -> None:
    with sweep_timer(old) as then, sweep_timer(ROOT) as now:
        ratios = {
            name: median([then(name) / now(name) for _ in range(TURNS + 1)][1:])
            for name in POLICIES
        }
    print({name: round(ratio, 2) for name, ratio in ratios.items()})
    report("the slowest policy in a sweep", min(ratios.values()))


if __name__ == "__main__":
    parts = {"lock-step": lock_step, "sweeps": sweeps}
    with released() as release:
        for part in sys.argv[1:] or parts:
            parts[part](release)
