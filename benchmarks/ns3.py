"""The lock-step rate at M=3 with ns-3 as the medium, by turns with the usual rate."""

import time
from statistics import median

from harness import ROOT, Run, verdict

NS3 = f"{ROOT}/examples/ns3/ns3_medium.py:Ns3(distances=10/40/70,loss=0.2/0.25/0.3/0.35/0.4)"
# Both runs have the same μ, so both replay the oracles.
FLAGS = ("--slots", 2000, "--mu", "0.8,0.75,0.7,0.65,0.6")
SECONDS = 40  # no pair of runs starts after this


def rate(with_ns3: bool) -> float:
    medium = ("--medium", NS3) if with_ns3 else ()
    return Run(*FLAGS, *medium).summary()["slots_per_second"]


if __name__ == "__main__":
    ratios, began = [], time.monotonic()
    while time.monotonic() - began < SECONDS:
        order = (False, True) if len(ratios) % 2 else (True, False)
        rates = {with_ns3: rate(with_ns3) for with_ns3 in order}
        ratios.append(rates[True] / rates[False])
        print(f"slots/s: {rates[True]:.0f} with ns-3, {rates[False]:.0f} without", flush=True)
    ratio = median(ratios)
    verdict(f"with ns-3 / without, median of {len(ratios)} pairs", ratio, "≥ 0.6", ratio >= 0.6)
