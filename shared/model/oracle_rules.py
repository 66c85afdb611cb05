"""The oracles' schedules, as kernels. Each picks a channel for every source, slot after slot.

No two sources get one channel, so a schedule skips the collision rule and calls `deliver`.
"""

import math
from typing import NamedTuple

from shared.kernel import Row, kernel
from shared.model.slot import SlotResult, deliver


class ScheduleArrays(NamedTuple):
    """The slots that a schedule plays. The last three have a row per slot, and are filled in."""

    states: Row
    tiers: Row
    ages: Row
    channel: Row
    success: Row
    aoi: Row


@kernel
def _play(arrays: ScheduleArrays, row: int) -> None:
    channel = arrays.channel[row]
    result = SlotResult(channel, channel, arrays.success[row], arrays.aoi[row])
    deliver(arrays.states[row], arrays.tiers, arrays.ages, result)


@kernel
def _urgency(weights: Row, ages: Row, m: int) -> float:
    urgency: float = weights[m] * (ages[m] * (ages[m] + 2))
    return urgency


@kernel
def stay_idle(arrays: ScheduleArrays) -> None:
    for row in range(len(arrays.states)):
        _play(arrays, row)


@kernel
def take_turns(lineup: Row, first_slot: int, arrays: ScheduleArrays) -> None:
    """The source of rank ((m + t) mod M) + 1 has that place in the lineup, if it is that long."""
    sources = len(arrays.ages)
    front = (-first_slot - 1) % sources
    for row in range(len(arrays.states)):
        channel, m = arrays.channel[row], front
        for n in lineup:
            channel[m] = n + 1
            m = m + 1 if m + 1 < sources else 0
        _play(arrays, row)
        front = front - 1 if front else sources - 1


@kernel
def serve_most_urgent(lineup: Row, weights: Row, arrays: ScheduleArrays, scratch: Row) -> None:
    """Down the lineup by weight × a(a + 2), ties to the lower number: max-weight for one μ."""
    urgency, queue = scratch
    for row in range(len(arrays.states)):
        for m in range(len(urgency)):
            urgency[m] = _urgency(weights, arrays.ages, m)
            place = min(m, len(lineup))
            while place and urgency[queue[place - 1]] < urgency[m]:
                queue[place] = queue[place - 1]
                place -= 1
            queue[place] = m  # one place past the lineup takes those left out
        channel = arrays.channel[row]
        for place in range(len(lineup)):
            channel[queue[place]] = lineup[place] + 1
        _play(arrays, row)


@kernel
def _match(gain: Row, prices: Row, links: Row) -> None:
    """The Hungarian method, for no more rows than columns. `links[0]` gets each column's row."""
    row_price, column_price, slack = prices
    owner, came_from, reached = links
    columns = len(gain[0])
    for column in range(columns):
        owner[column], column_price[column] = -1, 0.0
    for new in range(len(gain)):
        row_price[new] = 0.0
        for column in range(columns):
            slack[column], reached[column] = math.inf, 0
        row, last = new, -1
        while row >= 0:
            gains, step, nearest = gain[row], math.inf, 0
            for column in range(columns):
                if not reached[column]:
                    cost = row_price[row] + column_price[column] - gains[column]
                    if cost < slack[column]:
                        slack[column], came_from[column] = cost, last
                    if slack[column] < step or (slack[column] == step and owner[column] < 0):
                        step, nearest = slack[column], column
            row_price[new] -= step
            for column in range(columns):
                if reached[column]:
                    row_price[owner[column]] -= step
                    column_price[column] += step
                else:
                    slack[column] -= step
            reached[nearest], row, last = 1, owner[nearest], nearest
        while last >= 0:
            before = came_from[last]
            owner[last], last = new if before < 0 else owner[before], before


@kernel
def serve_best_matching(mu: Row, weights: Row, arrays: ScheduleArrays, scratch: Row) -> None:
    """The matching with the largest Σ weight × μ × a(a + 2): max-weight for a μ per source."""
    gain, prices, links = scratch
    rows_are_sources = len(gain) == len(mu)
    for row in range(len(arrays.states)):
        for m in range(len(mu)):
            urgency = _urgency(weights, arrays.ages, m)
            for n in range(len(mu[0])):
                i, j = (m, n) if rows_are_sources else (n, m)
                gain[i][j] = urgency * mu[m][n]
        _match(gain, prices, links)
        for j in range(len(gain[0])):
            i = links[0][j]
            if i >= 0:
                m, n = (i, j) if rows_are_sources else (j, i)
                arrays.channel[row][m] = n + 1
        _play(arrays, row)
