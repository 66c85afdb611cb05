"""The oracles' rules, as kernels. Each plays the rows of `states`, fills `record` and moves `ages`.

Tables are indexed a level at a time, so that Python can be given lists.
"""

import math
from typing import Any

from shared.kernel import kernel
from shared.model.world import next_age

Table = Any  # an array, or lists
Record = tuple[Table, Table, Table]  # channel, success and age, by slot and source


@kernel
def take_turns(lineup: Table, first_slot: int, states: Table, ages: Table, record: Record) -> None:
    """The source of rank ((m + t) mod M) + 1 has that place in the lineup, if it is that long."""
    sources = len(ages)
    front = (-first_slot - 1) % sources
    for row in range(len(states)):
        state, channel, success, aoi = states[row], record[0][row], record[1][row], record[2][row]
        source = front
        for place in range(sources):
            n = lineup[place] if place < len(lineup) else -1
            delivered = n >= 0 and state[n] > 0
            channel[source], success[source], aoi[source] = n + 1, delivered, ages[source]
            ages[source] = next_age(ages[source], delivered)
            source = source + 1 if source + 1 < sources else 0
        front = front - 1 if front else sources - 1


@kernel
def _begin_slot(weights: Table, ages: Table, urgency: Table, record: Record, row: int) -> None:
    channel, success, aoi = record[0][row], record[1][row], record[2][row]
    for source in range(len(ages)):
        age = ages[source]
        channel[source], success[source], aoi[source], ages[source] = 0, False, age, age + 1
        urgency[source] = weights[source] * (age * (age + 2))


@kernel
def _send(source: int, n: int, delivered: bool, ages: Table, record: Record, row: int) -> None:
    record[0][row][source], record[1][row][source] = n + 1, delivered
    ages[source] = next_age(ages[source] - 1, delivered)  # it has been counted up already


@kernel
def serve_most_urgent(
    lineup: Table, weights: Table, states: Table, ages: Table, record: Record, scratch: Table
) -> None:
    """Down the lineup by weight × a(a + 2), ties to the lower number: max-weight for one μ."""
    urgency, queue = scratch
    for row in range(len(states)):
        _begin_slot(weights, ages, urgency, record, row)
        for source in range(len(ages)):
            place = min(source, len(lineup))
            while place and urgency[queue[place - 1]] < urgency[source]:
                queue[place] = queue[place - 1]
                place -= 1
            queue[place] = source  # one place past the lineup takes those left out
        state = states[row]
        for place in range(len(lineup)):
            _send(queue[place], lineup[place], state[lineup[place]] > 0, ages, record, row)


@kernel
def _match(gain: Table, prices: Table, links: Table) -> None:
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
def serve_best_matching(
    chances: Table, weights: Table, states: Table, ages: Table, record: Record, scratch: Table
) -> None:
    """The matching with the largest Σ weight × μ × a(a + 2): max-weight for a μ per source."""
    (mu, tiers), (urgency, gain, prices, links) = chances, scratch
    rows_are_sources = len(gain) == len(ages)
    for row in range(len(states)):
        _begin_slot(weights, ages, urgency, record, row)
        for source in range(len(ages)):
            for n in range(len(mu[0])):
                i, j = (source, n) if rows_are_sources else (n, source)
                gain[i][j] = urgency[source] * mu[source][n]
        _match(gain, prices, links)
        for j in range(len(gain[0])):
            i = links[0][j]
            if i >= 0:
                source, n = (i, j) if rows_are_sources else (j, i)
                _send(source, n, states[row][n] > tiers[source][n], ages, record, row)
