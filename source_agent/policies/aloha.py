"""Random access. These learn nothing, and so nothing that is hidden matters to them."""

from typing import Annotated

from pydantic import Field

from source_agent.policy import Policy

_Probability = Annotated[float, Field(gt=0, le=1)]


class Aloha(Policy):
    """With probability p, send on a uniformly drawn channel."""

    p: Annotated[_Probability | None, Field(description="by default min(1, N/M)")] = None

    def setup(self) -> None:
        self.chance = min(1.0, self.usual_chance() if self.p is None else self.p)

    def usual_chance(self) -> float:
        return self.channels / self.sources

    def choose(self, slot: int, age: int) -> int | None:
        if self.rng.random() >= self.chance:
            return None
        return int(self.rng.random() * self.channels) + 1


class ThresholdAloha(Aloha):
    """Idle while the age is below the threshold, and then play ALOHA."""

    p: Annotated[_Probability | None, Field(description="by default min(1, 2N/(M + 1))")] = None
    threshold: Annotated[
        Annotated[int, Field(ge=0)] | None,
        Field(description="by default 1.75 (M - 1)/N in a crowd, and else 1"),
    ] = None

    def setup(self) -> None:
        super().setup()
        is_crowded = self.sources > self.channels
        usual = round(1.75 * (self.sources - 1) / self.channels) if is_crowded else 1
        self.least_age = usual if self.threshold is None else self.threshold

    def usual_chance(self) -> float:
        """Even with every source over the threshold, a channel has under two senders on average."""
        return 2 * self.channels / (self.sources + 1)

    def choose(self, slot: int, age: int) -> int | None:
        if age < self.least_age:
            return None
        return super().choose(slot, age)
