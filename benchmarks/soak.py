"""Over ten minutes of lock-step with a random fault every few seconds, on lossy links.

The faults are those that must leave no mark, so the trace can be held to a clean run's. Kills of a
source leave a mark by design; a few are scheduled at the end, after the part that is compared.
"""

import contextlib
import hashlib
import random
import sqlite3
import sys
import time
from collections import Counter, defaultdict
from statistics import median

import psutil

from aoi_testbed.sweeps.engine import simulate
from harness import Run, verdict
from monitor import load_run
from monitor.metrics.run_metrics import trace_bytes
from shared.config.scenario import Scenario

SLOTS = int(sys.argv[1]) if len(sys.argv) > 1 else 600_000
CLEAN_SLOTS = SLOTS * 3 // 4


def scenario(dice: random.Random) -> str:
    faults = []
    for slot in range(CLEAN_SLOTS + 1, SLOTS - 2000, 4000):
        source = dice.randint(1, 3)
        harm, cure = dice.choice([("kill", "restart"), ("cut-off", "reconnect")])
        for at, action in ((slot, harm), (slot + 1000, cure)):
            faults.append(f'{{slot = {at}, source = {source}, action = "{action}"}}')
    return f"impairments = [{{loss = 0.002, duplication = 0.01}}]\nfaults = [{', '.join(faults)}]"


def strike(run: Run, dice: random.Random) -> str:
    victim = dice.choice(["monitor", "mosquitto", "channel-broker", f"source-{dice.randint(1, 3)}"])
    action = dice.choice(["kill", "pause"]) if not victim.startswith("source") else "pause"
    process = run.roles()[victim]
    if action == "kill":
        process.kill()
    else:
        process.suspend()
        time.sleep(dice.uniform(0.2, 2))
        process.resume()
    return f"{action} {victim.partition('source')[0] or 'source'}"


if __name__ == "__main__":
    dice, began = random.Random(1), time.monotonic()
    run = Run("--slots", SLOTS, scenario=scenario(dice))
    struck, memory = Counter(), defaultdict(list)
    while run.process.poll() is None:
        time.sleep(dice.uniform(2, 5))
        for name, megabytes in run.megabytes().items():
            memory[name].append(megabytes)
        with contextlib.suppress(psutil.Error, KeyError):
            struck[strike(run, dice)] += 1
    minutes, summary = (time.monotonic() - began) / 60, run.summary()
    print(f"{struck.total()} random faults: {dict(struck)}")
    stored = load_run(run.out)
    print(f"{len(stored.scenario['faults'])} scheduled faults; missed {summary['missed']}")
    verdict("minutes", minutes, "≥ 10", minutes >= 10)

    query = "SELECT count(*), count(DISTINCT slot), min(slot), max(slot) FROM attempts"
    counts = sqlite3.connect(run.out / "run.sqlite").execute(query).fetchone()
    verdict("slots stored", counts[1], "each once", counts == (3 * SLOTS, SLOTS, 1, SLOTS))
    arrays = stored.arrays()
    played = trace_bytes(*(arrays[key][:CLEAN_SLOTS] for key in ("channel", "acquired", "success")))
    clean = simulate(Scenario(slots=CLEAN_SLOTS)).as_dict()["trace_sha256"]
    is_same = hashlib.sha256(played).hexdigest() == clean
    verdict("slots before the first scheduled fault", CLEAN_SLOTS, "the clean trace", is_same)

    growths = {}
    for name, sizes in memory.items():
        quarter = len(sizes) // 4
        growths[name] = round(100 * (median(sizes[-quarter:]) / median(sizes[:quarter]) - 1), 1)
    print("memory growth from the first quarter to the last, %:", growths)
    verdict("largest growth, %", max(growths.values()), "flat, ≤ 20", max(growths.values()) <= 20)
