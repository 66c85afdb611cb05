"""Running totals of a run, in bounded memory. Live runs, stored runs and sweeps all count here."""

import hashlib
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from monitor.metrics.age_histogram import AgeHistogram
from monitor.metrics.measured_mu import LoneAttempts
from monitor.metrics.per_source import SOURCE_METRICS, SourceCounts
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
            elif pick:  # without a medium, every collision has a loser
                lost += 1
                collisions += contested_in[pick] != row
                contested_in[pick] = row
    return collisions, lost, outside


class _OracleReplay:
    """Replays the world's oracles on the recorded channel states, and adds up their ages."""

    def __init__(self, world: World, run: Runner, weights: NDArray[np.float64] | None) -> None:
        self.names, twins = oracles_of(world), twins_in(world)
        self.regret_curve = CumulativeCurve(len(self.names))
        self.age_sums = np.zeros((len(self.names), world.scenario.sources), np.int64)
        self.highest_age = np.zeros(world.scenario.sources, np.int64)  # of the first oracle
        self._weights = weights
        self._played_as = [twins.get(name, name) for name in self.names]
        self._oracles = {name: Oracle(name, world, run) for name in self.names if name not in twins}

    def add(self, block: SlotBlock) -> None:
        ages = {
            name: oracle.play(block.first_slot, block.states).aoi
            for name, oracle in self._oracles.items()
        }
        sums = {name: by_source(np.add, table) for name, table in ages.items()}
        self.age_sums += [sums[name] for name in self._played_as]
        highest = by_source(np.maximum, ages[self._played_as[0]])
        self.highest_age = np.maximum(self.highest_age, highest)

        def regrets(starts: Ints) -> Any:
            totals = {
                name: stretch_totals(each, starts, self._weights) for name, each in ages.items()
            }
            ours = stretch_totals(block.aoi, starts, self._weights)
            return np.subtract(ours, [totals[name] for name in self._played_as]).T

        self.regret_curve.add(len(block), regrets)


class RunMetrics:
    def __init__(
        self, scenario: Scenario, run: Runner = in_python, measure_mu: bool = False
    ) -> None:
        """`measured_mu` would slow a sweep, so without a medium it is counted only on request."""
        self.scenario = scenario
        self.world = world = World(scenario)
        self.slots = self.last_slot = 0
        self.gaps: list[list[int]] = []
        self._run = run
        self._weights = None if set(world.weights) == {1} else np.array(world.weights)
        self._replay = _OracleReplay(world, run, self._weights)
        self.oracles = self._replay.names  # the columns of `regret_curve`
        self.regret_curve = self._replay.regret_curve
        self.age_curve = CumulativeCurve(scenario.sources)
        self.pulls = np.zeros((scenario.sources, scenario.channels + 1), dtype=np.int64)
        self.ages = AgeHistogram(scenario, run)
        self._lone = LoneAttempts(scenario) if measure_mu or scenario.medium else None
        self._ages_in_ms = AgeTimeMetrics(scenario)
        self._age_sum_after_gap, self._idle = np.zeros((2, scenario.sources), np.int64)
        self._collisions = self._lost = self._outside = 0
        self._trace = hashlib.sha256()

    def add(self, block: SlotBlock) -> None:
        if block.first_slot != self.last_slot + 1:
            self.gaps.append([self.last_slot + 1, block.first_slot - 1])
        self.slots += len(block)
        self.last_slot = block.first_slot + len(block) - 1
        self._trace.update(trace_bytes(block.channel, block.acquired, block.success))
        if block.times:
            self._ages_in_ms.add(block)
        self._count_picks(block)
        if self._lone:
            self._lone.add(block)
        if not block.channel.all():
            self._idle += by_source(np.add, block.idle(self.world))
        # An oracle's age depends on every slot before it, so regret ends where a gap begins.
        if self.gaps:
            self._age_sum_after_gap += by_source(np.add, block.aoi)
        else:
            if self.oracles:
                self._replay.add(block)
            self.ages.add(block)
            self.age_curve.add(len(block), lambda starts: np.add.reduceat(block.aoi, starts))

    def _count_picks(self, block: SlotBlock) -> None:
        sources, width = self.pulls.shape
        for span, table in self.world.spans(block.first_slot, len(block)):
            mu = table.rows[0]
            is_outside = np.append(False, mu < np.sort(mu)[-min(sources, len(mu))])
            picks = block.channel[span], block.acquired[span]
            scratch = np.full(width, -1)
            counts = self._run(_count, *picks, is_outside, self.pulls, scratch)
            if self.scenario.medium:  # it may receive all the contenders, so none need lose
                self._collisions += int((block.contenders()[span] > 1).sum())
            else:
                self._collisions += counts[0]
            self._lost += counts[1]
            self._outside += counts[2]

    def _weighted(self, sums: Ints) -> float:
        """The sums are whole numbers, so the result does not depend on the blocks' sizes."""
        return int(sums.sum()) if self._weights is None else math.fsum(sums * self._weights)

    @property
    def _is_whole(self) -> bool:
        return self.slots > 0 and not self.gaps

    def _counts(self) -> SourceCounts:
        return SourceCounts(
            slots=np.full(self.scenario.sources, self.slots),
            attempts=self.slots - self.pulls[:, 0],
            age_sum=self.ages.sums + self._age_sum_after_gap,
            oracle_age_sum=self._replay.age_sums[:1].sum(axis=0),
            oracle_highest_age=self._replay.highest_age,
            ages=self.ages,
            ages_in_ms=self._ages_in_ms,
        )

    def _per_source(self, counts: SourceCounts, needs_clock: bool) -> dict[str, Any]:
        return {
            metric.key: metric.values(counts, self.scenario, self._is_whole)
            for metric in SOURCE_METRICS
            if metric.needs_clock == needs_clock
        }

    def own_regret_curve(self) -> dict[str, Any]:
        """The regret against the run's own oracle, for a sweep. It has no points without one."""
        if not self.oracles:
            return {"slot": [], "regret": None}
        slots, regret = self.regret_curve.points()[:, :2].T.tolist()
        return {"slot": list(map(int, slots)), "regret": regret}

    def clock_metrics(self) -> dict[str, Any]:
        """The per-source metrics that depend on the slots' times, and not on the trace alone."""
        return self._per_source(self._counts(), needs_clock=True)

    def as_dict(self) -> dict[str, Any]:
        """The metrics of the slots so far. One that cannot be known is None."""
        known, counts = self._is_whole, self._counts()
        regrets: dict[str, float | None] = dict.fromkeys(ORACLES)
        for name, sums in zip(self.oracles, self._replay.age_sums, strict=True):
            regrets[name] = self._weighted(counts.age_sum - sums) if known else None
        missed, oracle_sum = self.pulls[:, 0], counts.oracle_age_sum
        per_source = self._per_source(counts, needs_clock=False)
        ages = np.array(per_source["mean_aoi"])
        oracle = next(iter(self.oracles), None)
        has_best = self.world.has_one_mu and not self.scenario.medium
        return {
            "slots": self.slots,
            "gaps": self.gaps,
            "oracle": oracle,
            "regret": regrets[oracle] if oracle else None,
            "regret_against": regrets,
            "regret_is_estimate": self.world.regret_is_estimate,
            "best_rotation_exact": self.scenario.sources <= EXACT_ROTATION_SOURCES,
            "collisions": self._collisions,
            "total_aoi": self._weighted(counts.age_sum) / self.slots if self.slots else None,
            "oracle_total_aoi": (
                self._weighted(oracle_sum) / self.slots if known and oracle else None
            ),
            **{key: per_source.pop(key) for key in ("mean_aoi", "oracle_mean_aoi")},
            "age_limit": self.scenario.age_limit,
            **per_source,
            "fairness": float(ages.mean() ** 2 / (ages**2).mean()) if self.slots else None,
            "missed": missed.tolist(),
            "idle": self._idle.tolist(),
            "wasted": {
                "lost_collisions": self._lost,
                "outside_best": self._outside if has_best else None,
                "missed": int(missed.sum()),
            },
            "pulls": self.pulls[:, 1:].tolist(),
            **({"measured_mu": self._lone.delivered_shares()} if self._lone else {}),
            "trace_sha256": self._trace.hexdigest(),
        }
