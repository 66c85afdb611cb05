"""`seats`: use good channels and stay out of each other's way, without agreeing on their order."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from source_agent.needs import Needs
from source_agent.policies.counting import Counting

_NEGLIGIBLE = 1e-9
_LONGEST_PERIOD = 24
_PERIODS_MASK = 2**_LONGEST_PERIOD - 1


class Seats(Counting):
    """Take turns on a private table of M channels, and mend it after collisions.

    Source m uses seat (m + t) mod M in slot t. So two sources collide only if their tables hold one
    channel in different seats.
    """

    needs = Needs(channel_each=True, number=True, clock=True, collisions=True)

    sweeps: Annotated[int, Field(ge=0, description="through all channels, at the start")] = 3
    lead: Annotated[float, Field(ge=0, description="over √(T + 1), what wins a seat")] = 0.3
    # Among tied channels, exploring gains nothing and still collides.
    margin: Annotated[float, Field(ge=0, description="what exploring must promise")] = 0.03
    memory: Annotated[int, Field(ge=0, description="rounds for which a loss is remembered")] = 4

    def setup(self) -> None:
        super().setup()
        self.table = np.arange(self.sources)
        self.is_seated = np.arange(self.channels) < self.sources
        self.lost_at = np.zeros(self.sources, dtype=np.int64)  # per seat: a slot, or 0
        self.losses = np.zeros(self.sources, dtype=np.int64)  # per seat: a bit for each round
        self.recurred = np.zeros(_LONGEST_PERIOD, dtype=np.int64)  # per period: losses in a row
        self.seats_with_losses = 0
        self.was_locked = False

    def choose(self, slot: int, age: int) -> int:
        if slot <= self.sweeps * self.channels:
            return (self.source + slot) % self.channels + 1
        seat = (self.source + slot) % self.sources
        held = int(self.table[seat])
        if self.channels == self.sources or not self.is_weakest(seat):
            return held + 1
        rival = self.best_outside()
        lead = self.posterior_mean(rival) - self.posterior_mean(held)
        if lead > self.lead / math.sqrt(self.tries[rival] + 1):
            self.is_seated[held], self.is_seated[rival] = False, True
            self.table[seat], self.lost_at[seat] = rival, 0
            return rival + 1
        return (held if age > 1 else self.explore(held)) + 1

    def is_weakest(self, seat: int) -> bool:
        mine = self.posterior_mean(self.table[seat])
        for other in range(self.sources):
            theirs = self.posterior_mean(self.table[other])
            if theirs < mine or (theirs == mine and other < seat):
                return False
        return True

    def best_outside(self) -> int:
        best, largest = -1, -1.0
        for n in range(self.channels):
            mean = -1.0 if self.is_seated[n] else self.posterior_mean(n)
            if mean > largest:
                best, largest = n, mean
        return best

    def explore(self, held: int) -> int:
        chosen, largest = held, self.posterior_draw(held) + self.margin
        for n in range(self.channels):
            if not self.is_seated[n]:
                draw = self.posterior_draw(n)
                if draw > largest:
                    chosen, largest = n, draw
        return chosen

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:
        super().observe(slot, channel, acquired, success)
        if acquired and not self.seats_with_losses:
            return
        seat = (self.source + slot) % self.sources
        self.watch_for_lock(seat, acquired)
        if acquired or slot <= self.sweeps * self.channels or channel - 1 != self.table[seat]:
            return
        if not (self.was_locked and self.rng.random() < 0.5):
            self.lose(seat, slot)

    def watch_for_lock(self, seat: int, acquired: bool) -> None:
        """Where all contenders lose, sources can mirror each other's swaps for ever.

        A source is not told the rule. But a random winner leaves it a chance of 1/M at the least,
        so losses that recur with a fixed period for long enough give the rule away.
        """
        earlier, period = int(self.losses[seat]), 0
        self.losses[seat] = (2 * earlier + (not acquired)) & _PERIODS_MASK
        self.seats_with_losses += int(self.losses[seat] > 0) - int(earlier > 0)
        while earlier:
            if earlier & 1:
                self.recurred[period] = 0 if acquired else self.recurred[period] + 1
                if not acquired and (1 - 1 / self.sources) ** self.recurred[period] < _NEGLIGIBLE:
                    self.was_locked = True
            earlier, period = earlier >> 1, period + 1

    def lose(self, seat: int, slot: int) -> None:
        since, latest = max(slot - self.memory * self.sources, 1), -1
        for other in range(self.sources):
            if other != seat and self.lost_at[other] >= since:
                latest, since = other, int(self.lost_at[other])
        if latest >= 0:
            self.swap(seat, latest)
        elif self.lost_at[seat] >= since and self.sources > 1 and self.rng.random() < 0.5:
            self.swap(seat, (seat + 1 + self.below(self.sources - 1)) % self.sources)
        else:
            self.lost_at[seat] = slot

    def swap(self, seat: int, other: int) -> None:
        self.table[seat], self.table[other] = self.table[other], self.table[seat]
        self.lost_at[seat] = self.lost_at[other] = 0
