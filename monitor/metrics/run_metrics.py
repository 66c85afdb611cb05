"""Running totals of a run, in bounded memory. Live runs, stored runs and sweeps all count here."""

import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.metrics.age_histogram import AgeHistogram
from monitor.metrics.slot_block import SlotBlock
from monitor.metrics.sums import CumulativeCurve, by_source, stretch_totals
from monitor.metrics.timing import AgeTimeMetrics
from shared.config.scenario import Scenario
from shared.kernel import Ints, Runner, in_python, kernel
from shared.model.closed_forms import EXACT_ROTATION_SOURCES
from shared.model.oracles import ORACLES, Oracle, oracles_of, twins_in
from shared.model.world import World

_CELL = np.dtype([("channel", "<u2"), ("acquired", "u1"), ("success", "u1")])


def trace_bytes(channel: NDArray[Any], acquired: NDArray[Any], success: NDArray[Any]) -> bytes:
    """Pack slots × sources arrays, slot by slot. Channel 0 is a missed slot."""
    cells = np.empty(channel.shape, _CELL)
    cells["channel"] = channel
    cells["acquired"] = acquired
    cells["success"] = success
    return cells.tobytes()


@kernel
def _count(
    channel: Any, acquired: Any, is_outside: Any, pulls: Any, contested_in: Any
) -> tuple[int, int, int]:
    """Adds to `pulls`. Returns collisions, their losers, and acquisitions outside the best M."""
    collisions = lost = outside = 0
    for row in range(len(channel)):
        picks, won = channel[row], acquired[row]
        for source in range(len(picks)):
            pick = picks[source]
            pulls[source][pick] += 1
            if won[source]:
                outside += is_outside[pick]
            elif pick:  # every collision has a loser
                lost += 1
                collisions += contested_in[pick] != row
                contested_in[pick] = row
    return collisions, lost, outside


class RunMetrics:
    def __init__(self, scenario: Scenario, run: Runner = in_python) -> None:
        self.scenario = scenario
        self.world = world = World(scenario)
        self.slots = 0
        self.last_slot = 0
        self.gaps: list[list[int]] = []
        self._twins = twins_in(world)
        self._run = run
        self.oracles = oracles_of(world)  # the columns of `regret_curve`
        self.regret_curve = CumulativeCurve(len(self.oracles))
        self.age_curve = CumulativeCurve(scenario.sources)
        self.pulls = np.zeros((scenario.sources, scenario.channels + 1), dtype=np.int64)
        self._replays = {
            name: Oracle(name, world, run) for name in self.oracles if name not in self._twins
        }
        self._weights = None if set(world.weights) == {1} else np.array(world.weights)
        self._ages = AgeHistogram(scenario, run)
        self._age_times = AgeTimeMetrics(scenario)
        self._age_sum_after_gap, self._idle, self._oracle_peak = np.zeros(
            (3, scenario.sources), np.int64
        )
        self._oracle_age_sums = np.zeros((len(self.oracles), scenario.sources), np.int64)
        self._collisions = self._lost = self._outside = 0
        self._trace = hashlib.sha256()

    def add(self, block: SlotBlock) -> None:
        if block.first_slot != self.last_slot + 1:
            self.gaps.append([self.last_slot + 1, block.first_slot - 1])
        self.slots += len(block)
        self.last_slot = block.first_slot + len(block) - 1
        self._trace.update(trace_bytes(block.channel, block.acquired, block.success))
        if block.times:
            self._age_times.add(block)
        self._count_picks(block)
        if not block.channel.all():
            self._idle += by_source(np.add, block.idle(self.world))
        # An oracle's age depends on every slot before it, so regret ends where a gap begins.
        if self.gaps:
            self._age_sum_after_gap += by_source(np.add, block.aoi)
        else:
            self._replay_oracles(block)
            self._ages.add(block)
            self.age_curve.add(len(block), lambda starts: np.add.reduceat(block.aoi, starts))

    def _replay_oracles(self, block: SlotBlock) -> None:
        ages = {
            name: oracle.play(block.first_slot, block.states).aoi
            for name, oracle in self._replays.items()
        }
        played_as = [self._twins.get(name, name) for name in self.oracles]
        sums = {name: by_source(np.add, table) for name, table in ages.items()}
        self._oracle_age_sums += [sums[name] for name in played_as]
        self._oracle_peak = np.maximum(self._oracle_peak, by_source(np.maximum, ages[played_as[0]]))

        def regrets(starts: Ints) -> Any:
            totals = {
                name: stretch_totals(each, starts, self._weights) for name, each in ages.items()
            }
            ours = stretch_totals(block.aoi, starts, self._weights)
            return np.subtract(ours, [totals[name] for name in played_as]).T

        self.regret_curve.add(len(block), regrets)

    def _count_picks(self, block: SlotBlock) -> None:
        sources, width = self.pulls.shape
        for span, chances in self.world.spans(block.first_slot, len(block)):
            mu = chances.rows[0]
            is_outside = np.append(False, mu < np.sort(mu)[-min(sources, len(mu))])
            picks = block.channel[span], block.acquired[span]
            scratch = np.full(width, -1)
            counts = self._run(_count, *picks, is_outside, self.pulls, scratch)
            self._collisions += counts[0]
            self._lost += counts[1]
            self._outside += counts[2]

    def _weighted(self, sums: Ints) -> float:
        """From whole numbers, so that it does not depend on how the slots came in blocks."""
        return int(sums.sum()) if self._weights is None else math.fsum(sums * self._weights)

    def age_tail(self) -> tuple[Ints, NDArray[np.float64]]:
        """Ages from 1, and for each the share of slots with a larger age, a column per source.

        The shares are exact, and are of the slots before any gap. Above 1,000, only ages of three
        significant digits are listed.
        """
        return self._ages.tail()

    def figures_in_ms(self) -> dict[str, Any]:
        """Apart from `figures`, which a trace alone decides. Slots without times give None."""
        extremes = self._age_times.extremes()
        unknown = dict.fromkeys(extremes, [None] * self.scenario.sources)
        return {"mean_aoi_ms": self._age_times.means(), **(unknown if self.gaps else extremes)}

    def figures(self) -> dict[str, Any]:
        """What the slots so far add up to. A figure that cannot be known is None."""
        known = self.slots > 0 and not self.gaps
        age_sum = self._ages.sums + self._age_sum_after_gap
        regrets: dict[str, float | None] = dict.fromkeys(ORACLES)
        for name, sums in zip(self.oracles, self._oracle_age_sums, strict=True):
            regrets[name] = self._weighted(age_sum - sums) if known else None
        missed, oracle_sum = self.pulls[:, 0], self._oracle_age_sums[0]
        ages = age_sum / max(self.slots, 1)
        unknown = [None] * len(ages)
        of_ages = self._ages.figures(self.slots - missed)
        return {
            "slots": self.slots,
            "gaps": self.gaps,
            "oracle": self.oracles[0],
            "regret": regrets[self.oracles[0]],
            "regret_against": regrets,
            "best_rotation_exact": self.scenario.sources <= EXACT_ROTATION_SOURCES,
            "collisions": self._collisions,
            "total_aoi": self._weighted(age_sum) / self.slots if self.slots else None,
            "oracle_total_aoi": self._weighted(oracle_sum) / self.slots if known else None,
            "mean_aoi": ages.tolist() if self.slots else unknown,
            "oracle_mean_aoi": (oracle_sum / self.slots).tolist() if known else unknown,
            "age_limit": self.scenario.age_limit,
            **{key: values if known else unknown for key, values in of_ages.items()},
            "oracle_max_aoi": self._oracle_peak.tolist() if known else unknown,
            "fairness": float(ages.mean() ** 2 / (ages**2).mean()) if self.slots else None,
            "missed": missed.tolist(),
            "idle": self._idle.tolist(),
            "wasted": {
                "lost_collisions": self._lost,
                "outside_best": self._outside if self.world.has_one_mu else None,
                "missed": int(missed.sum()),
            },
            "pulls": self.pulls[:, 1:].tolist(),
            "trace_sha256": self._trace.hexdigest(),
        }
