"""The table of docs/capture.md: near and far sources under two collision rules and in ns-3."""

import argparse
import math
from pathlib import Path

import numpy as np

import aoi_testbed
from harness import ROOT

POLICIES = ["dlf", "dl-ts", "dlh", "dlf-aa", "dl-ts-aa", "dlh-aa", "seats", "settle"]
MU = (0.8, 0.75, 0.7, 0.65, 0.6)
METRES = (10, 20, 40)
# The powers that ns-3 gives these distances: they fall with the third power of the distance.
POWER_DB = [30 * math.log10(METRES[-1] / metres) for metres in METRES]
DISTANCES, LOSS = "/".join(map(str, METRES)), "/".join(f"{1 - mu:.2g}" for mu in MU)
RULES = {
    "random-winner": {},
    "capture": {"collision": "capture", "power_db": POWER_DB},
    "ns-3": {"medium": f"{ROOT}/examples/ns3/ns3_medium.py:Ns3(distances={DISTANCES},loss={LOSS})"},
}
COLUMNS = (
    "rule",
    "policy",
    "total age",
    "mean ages",
    "highest ages",
    "collisions",
    "poor pulls",
    "significantly better than",
)


def row(rule: str, cell: dict) -> list[str]:
    total = cell["total_aoi"]
    return [
        rule,
        f"`{cell['policy']}`",
        "{:.2f} ({:.2f} to {:.2f})".format(total["mean"], *total["interval"]),
        ", ".join(f"{age:.2f}" for age in cell["mean_aoi"]),
        ", ".join(f"{age:.0f}" for age in cell["max_aoi"]),
        "{mean:.0f} ± {ci95:.0f}".format(**cell["collisions"]),
        f"{np.array(cell['pulls'])[:, len(METRES) :].sum():.0f}",
        ", ".join(f"`{policy}`" for policy in cell["significantly_better_than"]) or "none",
    ]


def print_row(entries) -> None:
    print("|", " | ".join(entries), "|", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the three sweeps are stored")
    parser.add_argument("--runs", type=int, default=20)
    parser.add_argument("--slots", type=int, default=2000)
    given = parser.parse_args()
    common = {"policies": POLICIES, "sources": len(METRES), "mu": MU, "report": False}
    common |= {"runs": given.runs, "slots": given.slots}
    print_row(COLUMNS)
    print_row(["---"] * len(COLUMNS))
    warnings = []
    for rule, settings in RULES.items():
        summary = aoi_testbed.sweep(out=given.folder / rule, **common, **settings).summary
        for cell in summary["cells"]:
            print_row(row(rule, cell))
        warnings += [f"{rule}: {warning}" for warning in summary["warnings"]]
    print("", *warnings, sep="\n")
