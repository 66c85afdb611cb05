"""`settle`: find a good channel, or a good cell of a frame, with no number and no common clock."""

import math
from typing import Annotated

import numpy as np
from pydantic import Field

from source_agent.policies.counting import Counting

_TRIES_TO_TRUST = 20
_LOSSES_TO_LENGTHEN = 24  # in a row, which is very unlikely under random-winner
_LONG_RUN = 3  # losses in a row that hint that all contenders lose
_CELLS_OF_EVIDENCE = 4  # won and lost again, which suggests random-winner
_LOSSES_TO_FORGET = 64
_MOST_GRIP = 12.0
_LOG_PENALTY_PER_LOSS = math.log(0.03)


class Settle(Counting):
    """With room for nearly all, send in every slot; in a crowd, hold one cell of a frame.

    It uses M, N and its own count of slots. docs/policies.md gives the rules in words.
    """

    sharpness: Annotated[float, Field(gt=0)] = 2.0  # times that an outcome counts in a draw
    aversion: Annotated[float, Field(ge=0)] = 0.7  # what a loss costs beyond a failure
    hurry: Annotated[float, Field(ge=0)] = 0.2  # more tries a frame, for each cell that failed
    patience: Annotated[float, Field(gt=0)] = 16.0  # times the age that a good channel would give

    def setup(self) -> None:
        super().setup()
        self.is_crowded = 3 * self.sources > 4 * self.channels
        self.places = -(-self.sources // self.channels) if self.is_crowded else 1
        self.siege = 6 if self.is_crowded else 12  # losses in a row at which a holder gives way
        self.place, self.held = self.below(self.places), self.below(self.channels)
        self.lost = np.zeros((max(self.places, 2), self.channels))  # per cell
        self.sees_losses = False
        self.run = 0  # losses in a row
        self.alarm_at = self.insisting = 0
        # The rest is for frames.
        self.must_move = False
        self.grip = 0.0
        self.cells_won = self.losses = 0
        self.run_before_cell = self.cells_failed = self.moves_by_choice = self.resume_at = 0

    def choose(self, slot: int, age: int) -> int | None:
        in_place = slot % self.places == self.place
        if in_place and age > 4 * self.places and self.is_starving(min(age, slot - self.alarm_at)):
            self.raise_alarm(slot)
        if self.insisting and not self.is_crowded:
            return self.held + 1
        if self.places == 1:
            self.held = self.best_channel(age)
            return self.held + 1
        if self.must_move:
            self.move(slot)
        is_due = slot % self.places == self.place and slot >= self.resume_at
        return self.held + 1 if is_due else None

    def raise_alarm(self, slot: int) -> None:
        """Forget all losses, pick afresh, and insist until the holder gives way."""
        self.alarm_at, self.insisting, self.cells_failed = slot, 2 * self.siege, 0
        self.lost[:] = 0
        if self.places == 1:
            self.held = self.best_channel(1)
        else:
            self.move(slot)

    def lengthen_frame(self) -> None:
        """All contenders lose, and usable channels are too few. Two such sources share one."""
        self.places, self.must_move = 2, True
        self.lost[:] = 0

    def is_starving(self, waited: int) -> bool:
        best = 0.0 if self.sees_losses else 0.25  # unseen losses make every channel look dead
        for n in range(self.channels):
            best = max(best, self.posterior_mean(n))
        return waited * best > self.patience * self.places

    def observe(self, slot: int, channel: int, acquired: bool, success: bool) -> None:
        super().observe(slot, channel, acquired, success)
        self.sees_losses = self.sees_losses or not acquired
        # Where collisions are hidden, any failure may have been one.
        lost = not acquired if self.sees_losses else not success
        run, self.run = self.run, self.run + 1 if lost else 0
        if self.run >= 3 * _LONG_RUN:
            self.cells_won = 0
        self.insisting = max(self.insisting - 1, 0) if lost else 0
        is_shut_out = self.sees_losses or self.sources > self.channels
        if self.places == 1 and self.run >= _LOSSES_TO_LENGTHEN and is_shut_out:
            self.lengthen_frame()
        if self.insisting:
            return
        n, place = channel - 1, slot % self.places
        if self.places == 1:
            self.learn_without_frame(n, acquired)
        elif place == self.place and n == self.held:
            self.learn_in_cell(acquired, success, run)
        elif not acquired:  # feedback that came after the source had moved on
            self.lost[place, n] += 1

    def best_channel(self, age: int) -> int:
        """Thompson sampling with losses as failures. It exploits when failures are piling up."""
        mine = (self.wins[self.held] + 1) / (self.wins[self.held] + self.failures(self.held) + 2)
        exploits = age > 1 and self.tries[self.held] > _TRIES_TO_TRUST
        exploits = exploits and self.rng.random() > (1 - mine) ** (age - 1)
        chosen, largest = self.held, -1.0
        for n in range(self.channels):
            wins, failures = float(self.wins[n]), self.failures(n)
            if exploits:
                value = (wins + 1) / (wins + failures + 2)
            else:
                value = self.rng.beta(self.sharpness * wins + 1, self.sharpness * failures + 1)
            value += 0.01 * mine if n == self.held else 0.0
            if value > largest:
                chosen, largest = n, value
        return chosen

    def failures(self, n: int) -> float:
        """On a weak channel failures say little, so a loss counts for more there."""
        per_loss = 1 + self.aversion * (1 - self.posterior_mean(n))
        return float(self.tries[n] - self.wins[n] + per_loss * self.lost[0, n])

    def learn_without_frame(self, n: int, acquired: bool) -> None:
        if not acquired:
            self.losses += 1
            # Each time that its losses double, it gives the other channels another chance.
            if self.losses >= _LOSSES_TO_FORGET and self.losses & (self.losses - 1) == 0:
                here = self.lost[0, n]
                self.lost *= 0.25
                self.lost[0, n] = here
            self.lost[0, n] += 1
        # A long record on the channel must not keep out a source that insists on it.
        usual = 0.0 if self.sees_losses else self.posterior_mean(n)
        if self.run >= self.siege and (self.sees_losses or (1 - usual) ** self.run < 1e-4):
            self.lost[0, n] += 0.1 * self.tries[n]

    def learn_in_cell(self, acquired: bool, success: bool, run_before: int) -> None:
        had = self.grip
        if acquired and not had:
            self.cells_won += self.sees_losses
            self.run_before_cell = run_before if self.cells_won < _CELLS_OF_EVIDENCE else 0
        self.grip = min(had + self.change_of_grip(acquired, success), _MOST_GRIP)
        if success and self.grip >= 4:
            self.cells_failed, self.lost[self.place, self.held] = 0, 0
        if self.grip < 0:
            self.grip = 0.0
            # Two holders that both lose must not both leave.
            if not (had > 0 and self.rng.random() < 0.5):
                self.lost[self.place, self.held] += 1
                self.cells_failed += 1
                self.must_move = True
        elif not success and self.channels > 1 and self.sees_a_better_channel():
            self.moves_by_choice += 1
            self.must_move = True

    def change_of_grip(self, acquired: bool, success: bool) -> float:
        """A cell that was hard to find is held harder: it is likely that all contenders lose."""
        hardship = max(self.run_before_cell - 1, 0)
        if not self.sees_losses:
            usual = (self.wins.sum() + 4) / (self.tries.sum() + 4)
            return float(4 * (success - 0.85 * usual) + (hardship if success else 0))
        if acquired:
            return 1.0 if self.grip else float(min(max(hardship, 1), 6))
        return -max(3 - 0.5 * hardship, 1.2) * (4 if self.run >= self.siege else 1)

    def sees_a_better_channel(self) -> bool:
        """A cell there may have to be shared, the more likely the more often it has been tried."""
        has_spare = self.places * self.channels > self.sources
        share = 0.5 + (0.4 * 0.8**self.moves_by_choice if has_spare else 0.0)
        other = self.below(self.channels)
        return other != self.held and share * self.posterior_draw(other) > self.posterior_draw(
            self.held
        )

    def move(self, slot: int) -> None:
        """Draw a cell: on a good channel, with few losses, and sooner after a long search."""
        is_wary = self.run >= _LONG_RUN and self.cells_won < _CELLS_OF_EVIDENCE
        tries_a_frame = 0.8 + (self.hurry if is_wary else 1.0) * self.cells_failed
        gap = self.places / min(tries_a_frame, max(0.3 * self.places, 1.5))
        self.resume_at = slot + (int(gap * self.rng.random()) if is_wary else 0)
        for n in range(self.channels):
            self.score[n] = 4 * math.log(self.posterior_draw(n) + 1e-9)
        largest = -math.inf
        for ahead in range(self.places):
            place = (self.resume_at + ahead) % self.places
            for n in range(self.channels):
                # Adding a Gumbel draw picks each cell in proportion to exp(appeal).
                appeal = (
                    self.score[n] + _LOG_PENALTY_PER_LOSS * self.lost[place, n] - 2 * ahead / gap
                )
                appeal += self.rng.gumbel()
                if appeal > largest:
                    largest, self.place, self.held = appeal, place, n
        self.grip, self.must_move = 0.0, False
