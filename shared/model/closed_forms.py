"""Closed forms: the expected ages of collision-free schedules, and bounds on age and regret."""

import itertools
import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

EXACT_ROTATION_SOURCES = 8
_SWAP_SEARCH_SOURCES = 32


def _best(mu: Sequence[float], sources: int) -> list[float]:
    if not 1 <= sources <= len(mu):
        raise ValueError(f"sources must be between 1 and {len(mu)}, the number of channels")
    return sorted(mu, reverse=True)[:sources]


def _rotation_ages(rotations: NDArray[np.float64]) -> NDArray[np.float64]:
    """Per row, the sum over starting points of (1 + q₁ + … + q₁…q_{M−1}) / (1 − q₁…q_M)."""
    failure = 1 - rotations
    product, total = np.ones_like(failure), np.zeros(len(failure))
    for shift in range(failure.shape[1]):
        total += product.sum(axis=1)
        product *= np.roll(failure, -shift, axis=1)
    with np.errstate(divide="ignore"):
        return total / (1 - product[:, 0])


def rotation_age(mu: Sequence[float]) -> float:
    """Return the expected total age when sources take turns on these channels, in this order.

    `mu` holds each channel's success probability, and there are as many sources as channels. The
    total age is the sum of the sources' ages, averaged over the slots of a long run.

    >>> aoi_testbed.rotation_age([0.5, 0.5])
    4.0
    """
    return float(_rotation_ages(np.array([mu], dtype=float))[0])


def round_robin_age(mu: Sequence[float], sources: int) -> float:
    """Return the expected total age when the sources take turns on the best channels.

    This is the schedule of the `round-robin` oracle, which is the paper's.

    >>> round(aoi_testbed.round_robin_age([0.8, 0.5, 0.1], sources=2), 2)
    3.0
    """
    return rotation_age(_best(mu, sources))


def iid_age(mu: Sequence[float], sources: int) -> float:
    """Return the expected total age when the best channels are dealt at random in each slot.

    >>> round(aoi_testbed.iid_age([0.8, 0.5, 0.1], sources=2), 2)
    3.08
    """
    total = sum(_best(mu, sources))
    return sources**2 / total if total else math.inf


def best_rotation(mu: Sequence[float]) -> list[int]:
    """The cyclic order of `mu`, as indices, with the lowest expected age.

    Exact up to EXACT_ROTATION_SOURCES. Beyond, strong and weak channels alternate, and swaps of
    two improve on that while there are few enough to try.
    """
    size, values = len(mu), np.array(mu, dtype=float)

    def best_of(orders: Sequence[Sequence[int]]) -> list[int]:
        # Rounding lets the earliest of equal orders win, whatever the floating-point noise.
        return list(orders[int(_rotation_ages(values[np.array(orders)]).round(11).argmin())])

    if size <= EXACT_ROTATION_SOURCES:
        return best_of([(0, *rest) for rest in itertools.permutations(range(1, size))])
    ranked = sorted(range(size), key=lambda index: -mu[index])
    order = best_of([ranked, [ranked[~(i // 2) if i % 2 else i // 2] for i in range(size)]])
    while size <= _SWAP_SEARCH_SOURCES:
        neighbours = [order]
        for i, j in itertools.combinations(range(size), 2):
            neighbours.append(swapped := order.copy())
            swapped[i], swapped[j] = order[j], order[i]
        if (improved := best_of(neighbours)) == order:
            break
        order = improved
    return order


def kadota_lower_bound(
    source_mu: Sequence[float] | Sequence[Sequence[float]], weights: Sequence[float] | None = None
) -> float:
    """Return a total age that no schedule can beat in the long run, if μ is constant.

    `source_mu` has a row of success probabilities for each source. With one channel, a number for
    each source will do. The bound is ((Σ√(w/μ))² / C + Σw) / 2, where w is a source's weight and μ
    its best probability. With one channel C is 1, which is the case of Kadota et al. docs/model.md
    gives C for more channels, and the proof.

    >>> aoi_testbed.kadota_lower_bound([0.25, 0.25])
    9.0
    """
    rows = [np.atleast_1d(np.array(row, dtype=float)) for row in source_mu]
    if len({row.shape for row in rows}) != 1 or rows[0].ndim > 1 or not rows[0].size:
        raise ValueError("source_mu must have a number for each source, or rows of equal length")
    mu = np.array(rows)
    if not ((mu >= 0) & (mu <= 1)).all():
        raise ValueError("source_mu must lie between 0 and 1")
    w = np.ones(len(mu)) if weights is None or not len(weights) else np.array(weights, dtype=float)
    if w.shape != (len(mu),) or not (w > 0).all():
        raise ValueError(f"weights must be {len(mu)} numbers above 0, one for each source")
    best = mu.max(axis=1)
    if not best.all():
        return math.inf
    capacity = np.sort((mu / best[:, None]).max(axis=0))[-len(mu) :].sum()
    return float((np.sqrt(w / best).sum() ** 2 / capacity + w.sum()) / 2)


def dlf_regret_bound(mu: Sequence[float], sources: int, slots: int) -> float:
    """Return the paper's upper bound on the regret of the policy `dlf` (its Theorem 5).

    The bound is M²/μ_min · (1 + c ln T · (1 + (N − 1)(8 ln T / Δ² + 1 + 2π²/3))), for M sources, N
    channels and T slots. Δ is the smallest gap among the best M channels and the next. The theorem
    leaves c open, so this takes the proof's c′ = −1 / ln GM(1 − μ₁, …, 1 − μ_M), where GM is the
    geometric mean. The bound is infinite if Δ or μ_min is 0.

    >>> aoi_testbed.dlf_regret_bound([0.8, 0.5, 0.1], sources=2, slots=1000) > 100_000
    True
    """
    best = _best(mu, sources)
    gaps = [a - b for a, b in itertools.pairwise(sorted(mu, reverse=True)[: sources + 1])]
    gap = min(gaps, default=math.inf)
    if gap == 0 or min(mu) == 0:
        return math.inf
    c = 0.0 if best[0] == 1 else -sources / sum(math.log(1 - value) for value in best)
    log_t = math.log(slots)
    wrong_pulls = (len(mu) - 1) * (8 * log_t / gap**2 + 1 + 2 * math.pi**2 / 3)
    return sources**2 / min(mu) * (1 + c * log_t * (1 + wrong_pulls))
