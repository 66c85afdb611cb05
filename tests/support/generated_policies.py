"""Writes a policy of random expressions, from all that the compiler accepts.

A form has a letter for each part: b, i and f are a bool, an int and a float, and B, I and F rows.
"""

import random
import re

from aoi_testbed.sweeps.compiler import vocabulary

WIDTH = 19  # of a row: enough for numpy to add in blocks, and to leave a remainder


def _forms(*lines):
    return [form for line in lines for form in line.split("; ")]


def _each(form, words):
    return [
        form.replace("@", word) for word in (words.split() if isinstance(words, str) else words)
    ]


# Each number comes as numpy's and as Python's, which compiled code cannot tell apart.
LEAVES = {
    "b": _forms("self.m[0]; bool(self.m[1]); True; self.flag"),
    "i": _forms("self.k[0]; int(self.k[1]); slot; slot % 5; 3; -2; self.count"),
    "f": _forms("self.x[0]; float(self.x[1]); float(self.y[2]); self.y[3]; 0.1; self.level"),
    "B": ["self.m"],
    "I": ["self.k"],
    "F": _forms("self.x; self.y; self.y; self.table[1]"),
}
FORMS = {
    "b": [
        *_each("$f @ $f", "< >= == !="),
        *_each("$i @ $f", "<= >"),
        *_each("$b @ $b", "& | ^ and or"),
        *_each("math.@($f)", "isnan isinf isfinite"),
        *_forms("not $f; bool($i); $i < $f <= $i; np.all($B); $F.any()"),
    ],
    "i": [
        *_each("$i @ $i", "+ - * // % >> & | ^"),
        *_each("@($f)", "int round math.floor math.ceil"),
        *_each("np.@($F)", "argmax argmin count_nonzero"),
        *_each("@(range(9), key=lambda n: self.k[n] % 2 + $i)", "min max"),
        *_forms(
            "-$i; ~$i; abs($i); $i ** (slot % 4); $i + $b; int($b); min($i, $i); $i or $i",
            "$i if $f else $i; $I.sum(); np.sum($B); $I.max(); len(np.flatnonzero($B))",
            "sum(n * v for n, v in enumerate($I, 1) if v); $I[$i % 9]; np.where($B)[0].size",
            "sorted(range(9), key=lambda n: self.x[n], reverse=$b)[2]; np.nonzero($B)[0][0]",
            "[$i, $i, 3].index(3); list(range($i % 9, -3, -2))[-1]; ([$i] * 2)[1]",
            "self.rng.integers($i); self.rng.integers(-4, $i); self.rng.choice([$i, 4])",
            "self.rng.choice(19, p=self.y / self.y.sum()); self.counted($i); self.ranked($F)",
        ),
    ],
    "f": [
        *_each("$f @ $f", "+ - * / // % **"),
        *_each("$f @ $i", "- / % **"),
        *_each("math.@($f)", (*vocabulary.FROM_LIBM, "sqrt", "fabs")),
        *_each("self.rng.@($f, $f)", "beta gamma normal uniform gumbel"),
        *_each("np.@($F)", "sum mean max min"),
        *_forms(
            "$i / $i; $i ** $f; $b * $f; -$f; abs($f); max($f, $f); min($f, $f, $f); float($i)",
            "$f / max(1, $f); np.float64(min($i, $f)); $i ** 0.5; math.log($i)",
            "np.log($i); np.exp($f); np.sqrt($i); np.maximum($i, $f); sum($F); max($F); $I.mean()",
            "$F[::-2].sum(); $F[$B].sum(); self.table[:, 2].sum(); self.table[slot % 3, $i % 5]",
            "np.sum([u * v for u, v in zip($F, $I)]); $F[$i % 9 : -1].mean(); self.looped($F, $f)",
            "self.rng.random(); self.rng.normal()",
        ),
    ],
    "B": [
        *_each("np.@($F)", "isnan isinf isfinite"),
        *_forms("$F > $f; $I == $F; $i <= $I; ~$B; $B & $B; $B | $b; np.full(19, $b)"),
    ],
    "I": _forms(
        "$I + $I; $I * $i; $I - $B; $I // $i; $I % $i; $I ** 2; -$I; $I & $i; np.abs($I)",
        "np.argsort($F); $I.argsort(kind='stable'); np.arange(19); np.arange(-4, 15); $I.cumsum()",
        "np.where($B, $I, $i); np.minimum($I, $i); $B * 1; np.ones(19, dtype=int)",
        "self.rng.permutation(19); self.rng.integers(1, 9, size=19); np.zeros_like($I)",
    ),
    "F": [
        *_each("$F @ $F", "+ - * /"),
        *_each("np.@($F.copy())", vocabulary.FROM_UFUNCS),
        *_each("np.@($F)", "sqrt floor ceil sort copy array"),
        *_forms(
            "$I / $I; $f / $F; $I * $f; $B * $F; $F ** 2; abs($F); $F[::-1]; $F[$I % 19]",
            "np.maximum($F, $i); np.minimum($f, $F); np.where($B, $i, $F); np.full(19, $f)",
            "np.zeros(19); $I * 1.0; (self.table * $f)[2]; self.changed($F, $B, $I)",
            "self.rng.beta($F, 2); self.rng.normal($F, self.y); self.rng.random(19)",
        ),
    ],
}

_HEAD = """import math
import numpy as np
from shared.kernel import sort_descending
from source_agent import Policy

class Generated(Policy):
    def setup(self):
        self.x, self.y, self.result = np.zeros(19), np.zeros(19), np.zeros(19)
        self.k, self.m, self.table = np.zeros(19, int), np.zeros(19, bool), np.zeros((3, 19))
        self.whole = np.zeros(19, int)
        self.flag, self.count, self.level, self.last = False, 0, 0.0, None

    def observe(self, slot, channel, acquired, success):
        self.flag = self.x[4] > self.y[4]
        last = slot if success else None
        self.count += 1 if self.last is not None or last is None else last % 3
        self.level = 0.9 * self.level + self.y[5]

    def counted(self, number):
        steps = 0
        while number > 1:
            number, steps = number // 3, steps + 1
            if steps == 7:
                break
        return steps

    def ranked(self, row):
        order = np.zeros(19, int)
        sort_descending(row, order, 19)
        return order[3]

    def looped(self, row, least):
        kept, total = [], 0.0
        for value in row:
            if value < least:
                continue
            kept.append(value)
            total += value
        return total + kept[-1]

    def changed(self, row, mask, counts):
        row = row.copy()
        row[1:] = row[:-1]
        row[mask] *= 1.1
        row[counts % 19] += counts
        row[:2] = 3
        self.rng.shuffle(row)
        return row
"""


def _filled(form, depth, rng):
    def part(found):
        if depth and rng.random() < 0.3:
            return f"({_filled(rng.choice(FORMS[found[1]]), depth - 1, rng)})"
        return f"({rng.choice(LEAVES[found[1]])})"

    return re.sub(r"\$(\w)", part, form)


def generate(seed, kind):
    """A random expression for each form of this kind."""
    rng = random.Random(seed)
    return [_filled(form, 1, rng) for form in FORMS[kind]]


def policy_text(expressions, kind):
    """Its `choose(slot, age)` stores the expression whose index is `age`.

    They share one store, since that takes longer to compile than most expressions do.
    """
    lines = [f"{'el' * bool(n)}if age == {n}: value = {text}" for n, text in enumerate(expressions)]
    lines += ["else: raise IndexError", f"self.{'result' if kind in 'fF' else 'whole'}[:] = value"]
    return "\n        ".join([f"{_HEAD}    def choose(self, slot, age):", *lines]) + "\n"
