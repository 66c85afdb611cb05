"""The paper's instances, and the values that it prints."""

from typing import NamedTuple

from aoi_testbed.sweeps.plan import evenly_spaced
from monitor.storage.sweep_store import Cell
from shared.config.policy_spec import POLICY_NAMES
from shared.config.scenario import build_scenario

POLICIES = POLICY_NAMES[:6]


class Instance(NamedTuple):
    sources: int
    channels: int
    best: float
    delta: float

    @property
    def mu(self) -> list[float]:
        return evenly_spaced(self.best, self.delta, self.channels)


OVER_TIME = (Instance(2, 4, 0.8, 0.05), Instance(3, 5, 0.8, 0.05), Instance(4, 7, 0.8, 0.05))
# The paper's text fixes the rest of each instance, and Δ = 0.04; the other points are our choice.
AGAINST_N = tuple(Instance(3, channels, 0.9, 0.1) for channels in range(4, 9))
AGAINST_M = tuple(Instance(sources, 7, 0.9, 0.1) for sources in range(2, 7))
AGAINST_DELTA = tuple(Instance(3, 5, 0.9, delta) for delta in (0.04, 0.08, 0.12, 0.16, 0.2))
INSTANCES = tuple(dict.fromkeys(OVER_TIME + AGAINST_N + AGAINST_M + AGAINST_DELTA))


class Printed(NamedTuple):
    pulls: tuple[tuple[int, ...], ...]  # a row per source
    collisions: int


TABLES = {
    "table-1": (
        OVER_TIME[0],
        {
            "dlf-aa": Printed(((9825, 7429, 1914, 832), (9823, 7421, 1917, 839)), 414),
            "dl-ts-aa": Printed(((9871, 9308, 672, 149), (9879, 9411, 554, 156)), 556),
        },
    ),
    "table-2": (
        OVER_TIME[1],
        {
            "dlf-aa": Printed(
                (
                    (6621, 6543, 4598, 1511, 727),
                    (6627, 6524, 4631, 1487, 731),
                    (6624, 6535, 4634, 1479, 728),
                ),
                1071,
            ),
            "dl-ts-aa": Printed(
                (
                    (6640, 6524, 6023, 655, 158),
                    (6585, 6557, 6039, 644, 175),
                    (6581, 6573, 6096, 580, 170),
                ),
                1478,
            ),
        },
    ),
}


def paper_cells(runs: int) -> list[Cell]:
    keys = ({"sources": i.sources, "mu": i.mu, "policy": p} for i in INSTANCES for p in POLICIES)
    return [Cell(build_scenario(each), runs, shuffle=False) for each in keys]
