"""Policies written to find a difference between compiled code and Python."""

import math

import numpy as np

from source_agent import Policy

TABLE = np.array([0.5, 0.25, 0.125])
SHARED = np.zeros(3)
SCALE = 3


def scaled(x, by=SCALE):
    return x * by


class Recording(Policy):
    """Keeps every bit of each value that it works out."""

    def setup(self):
        self.values = np.zeros(20_000)
        self.__count = 0

    def record(self, value):
        self.values[self.__count] = value
        self.__count += 1


class Numbers(Recording):
    mode = "wide"
    later = None

    def setup(self):
        super().setup()
        self.total = 0.0

    @property
    def twice(self):
        return 2 * self.source

    @staticmethod
    def half(x):
        return x / 2

    def choose(self, slot, age):
        x = self.rng.random()
        self.total += x
        self.record(self.total + (self.later is None) + self.horizon)
        self.record(max(x, 0.5, age / 9) + min(slot, 3) + scaled(x) + scaled(x, by=2))
        self.record(self.twice + self.half(slot) + TABLE[-(slot % 3) - 1] + float("inf") ** -1)
        self.record(1 if self.mode == "wide" else len({}))
        keys = [self.rng.integers(3) for _ in range(self.channels)]
        order = sorted(range(self.channels), key=lambda n: keys[n], reverse=True)
        self.record(sum(order[n] * 5**n for n in range(self.channels)))
        self.record(min(range(self.channels), key=lambda n: keys[n]))  # the first of equal items
        if slot % 5:
            return max(range(self.channels), key=lambda n: keys[n]) + 1
        return None

    def reading(self, slot):
        return self.rng.random()


class Arrays(Recording):
    def setup(self):
        super().setup()
        self.row = np.ones(37)
        self.grid = np.zeros((3, 4), dtype=int)
        self.part = self.grid[1]

    def choose(self, slot, age):
        before = self.row
        self.row = 0.9 * self.row + self.rng.random(37)
        self.row[self.row > 5] = 1
        self.row *= 1.01
        self.grid[slot % 3, slot % 4] += slot
        self.record(before[0] + self.part.sum() + self.row.sum() + np.mean(self.row[::2]))
        return np.argmax(self.row[: self.channels]) + 1


class Failing(Policy):
    """Goes wrong in slot 300, in the way that `how` picks."""

    how = 0

    def setup(self):
        self.row = np.ones(3)
        self.counts = np.zeros(1, int)

    def choose(self, slot, age):
        late, how = int(slot == 300), self.how
        if how == 0:
            self.row[3 * late] = 1
        elif how == 1:
            self.row[0] = self.row[-4 * late]
        elif how == 2:
            self.row[0] = math.log(1 - late)
        elif how == 3:
            self.row[0] = 1 / (1 - late)
        elif how == 4:
            self.row[0] = self.row[late:1].max()
        elif how == 5:
            self.row[0] = self.rng.beta(1 - late, 1)
        elif how == 6:
            self.counts[0] = 2 ** (70 * late)
        elif how == 7:
            self.row[np.ones(3 + late) > 0] = 1
        elif how == 8:
            assert not late
        elif how == 9:
            self.row += np.ones(3 + late)
        elif how == 10 and late:
            raise ValueError(f"slot {slot}")
        return 1 + 9 * late


class Outgrowing(Policy):
    """Right in Python, where integers have no limit."""

    def setup(self):
        self.big = 1

    def choose(self, slot, age):
        self.big *= 1 + (slot > 250) * 2
        return self.big % self.channels + 1


class WithDict(Policy):
    def setup(self):
        self.seen = {}

    def choose(self, slot, age):
        return len(self.seen) + 1


class WithSinglePrecision(Policy):
    def setup(self):
        self.row = np.ones(3, np.float32)

    def choose(self, slot, age):
        return int(self.row[0])


class WithGlobalGenerator(Policy):
    def choose(self, slot, age):
        return np.random.randint(1, 2)


class WithLateAttribute(Policy):
    def choose(self, slot, age):
        self.last = slot
        return 1


class WithSharedArray(Policy):
    def mark(self):
        SHARED[0] = 1

    def choose(self, slot, age):
        self.mark()
        return 1


class WithBorrowedArray(Policy):
    def setup(self):
        self.counts = SHARED[1:]

    def choose(self, slot, age):
        self.counts[0] = 1
        return 1


class WithClassGenerator(Policy):
    generator = np.random.default_rng(0)

    def choose(self, slot, age):
        return self.generator.integers(1, 2)


class WithCountInSetup(WithLateAttribute):
    _made = 0

    def setup(self):
        type(self)._made += 1


class WithUnseededGenerator(WithLateAttribute):
    def setup(self):
        self.own = np.random.default_rng()


class WithTwoTypes(Policy):
    def choose(self, slot, age):
        either = np.ones(2) if slot > 1000 else 1
        return either  # noqa: RET504
