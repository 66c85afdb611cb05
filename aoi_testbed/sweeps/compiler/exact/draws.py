"""A generator's methods. They call numpy's own C routines, so the draws are numpy's."""

import math
import platform
from typing import Any

import numpy as np
from numba import types

from aoi_testbed.sweeps.compiler.exact.arrays import as_numpy, np_sum
from aoi_testbed.sweeps.compiler.exact.base import Code, Type, are, by_types, give_up, is_list
from aoi_testbed.sweeps.compiler.internals import (
    GENERATOR_TYPE,
    as_numba_generator,
    function,
    random_routine,
)

_NUMBA_ROUNDS_AS_NUMPY = platform.machine() == "x86_64"  # elsewhere numpy may fuse * and +
_SUM_TOLERANCE = 1e-9  # well within what numpy accepts as the sum of probabilities
_ADVICE = "a draw is compiled for self.rng, with numbers or rows and an int as size; give it those"

_unit = random_routine("standard_uniform", (), lambda rng: rng.random())
_interval = random_routine("interval", (999,), lambda rng: rng.permutation(1000)[-1])
_bounded = random_routine("bounded_uint64", (5, 994, 0, 0), lambda rng: rng.integers(5, 1000))
_uniform = random_routine("uniform", (2.0, 3.0), lambda rng: rng.uniform(2, 5))
_beta = random_routine("beta", (2.0, 3.0), lambda rng: rng.beta(2, 3))


@function
def _between(site: int, rng: Any, low: Any, high: Any) -> Any:
    if not -(2**62) < low < high < 2**62:
        give_up(site)
    return _bounded(rng, low, high - low - 1, 0, 0)


def _with_a_scale(name: str, lowest: float) -> Any:
    routine = random_routine(name, (2.0, 3.0), lambda rng: getattr(rng, name)(2, 3))

    def code(site: int, rng: Any, a: Any, scale: Any) -> Any:
        if not (a > lowest and scale > 0):
            give_up(site)
        return routine(rng, np.float64(a), np.float64(scale))

    return code


def _one_uniform(site: int, rng: Any, low: Any, high: Any) -> Any:
    if not 0 <= np.float64(high) - np.float64(low) < math.inf:
        give_up(site)
    return _uniform(rng, np.float64(low), np.float64(high) - np.float64(low))


def _one_beta(site: int, rng: Any, a: Any, b: Any) -> Any:
    """Most of a Thompson sampler's time. numba's copy of numpy's method takes a third less."""
    if not (a > 0 and b > 0):
        give_up(site)
    if _NUMBA_ROUNDS_AS_NUMPY and min(a, b) >= 1 and max(a, b) > 1:
        return as_numba_generator(rng).beta(np.float64(a), np.float64(b))
    return _beta(rng, np.float64(a), np.float64(b))


_SINGLE = {
    "random": lambda site, rng, a, b: _unit(rng),
    "beta": _one_beta,
    "gamma": _with_a_scale("gamma", 0),
    "normal": _with_a_scale("normal", -math.inf),
    "gumbel": _with_a_scale("gumbel", -math.inf),
    "uniform": _one_uniform,
}


@by_types(_ADVICE)
def nth(site: Type, value: Type, index: Type, count: Type) -> Code:
    """An element of a row of this length, or the number that stands for all of them."""

    def of_row(site: int, value: Any, index: Any, count: Any) -> Any:
        if len(value) != count:
            give_up(site)
        return value[index]

    return of_row if are("[IF]", value) else lambda site, value, index, count: value


def _many(single: Any, a: Any, b: Any, size: Any) -> Any:
    """The code for one draw, or for a row of them."""
    one = function(single)

    @function
    def row(site: int, rng: Any, a: Any, b: Any, n: Any) -> Any:
        if n < 1:
            give_up(site)
        return np.array([one(site, rng, nth(site, a, i, n), nth(site, b, i, n)) for i in range(n)])

    if are("i", size):
        return lambda site, rng, a, b, size: row(site, rng, a, b, size)
    if not are("-", size):
        return None
    if isinstance(a, types.Array):
        return lambda site, rng, a, b, size: row(site, rng, a, b, len(a))
    if isinstance(b, types.Array):
        return lambda site, rng, a, b, size: row(site, rng, a, b, len(b))
    return lambda site, rng, a, b, size: one(site, rng, a, b)


def _define(name: str, single: Any) -> Any:
    @by_types(_ADVICE, f"draw_{name}")
    def choose(site: Type, rng: Type, a: Type, b: Type, size: Type) -> Code:
        fits = rng == GENERATOR_TYPE and are("[ifIF]{2}", a, b)
        return _many(single, a, b, size) if fits else None


for _name, _single in _SINGLE.items():
    _define(_name, _single)


@by_types(_ADVICE)
def draw_integers(site: Type, rng: Type, a: Type, b: Type, size: Type) -> Code:
    if rng != GENERATOR_TYPE or not are("i[i-]", a, b):
        return None
    if are("-", b):
        return _many(lambda site, rng, a, b: _between(site, rng, 0, a), a, b, size)
    return _many(_between.py_func, a, b, size)


@by_types("this draw is compiled from an int, a range, a list or a row; give it one of those")
def _population(site: Type, given: Type) -> Code:
    if are("i", given):
        return lambda site, given: np.arange(given)
    if isinstance(given, types.RangeType):
        return lambda site, given: as_numpy(site, list(given))
    if are("[BIF]", given) or is_list(given):
        return lambda site, given: as_numpy(site, given).copy()
    return None


@by_types("choice is compiled for one draw, with an array as p; for several, slice a permutation")
def choice(site: Type, rng: Type, a: Type, size: Type = None, p: Type = None) -> Code:
    def evenly(site: int, rng: Any, a: Any, size: Any = None, p: Any = None) -> Any:
        items = _population(site, a)
        return items[_between(site, rng, 0, len(items))]

    def by_weight(site: int, rng: Any, a: Any, size: Any = None, p: Any = None) -> Any:
        items = _population(site, a)
        if not (
            len(p) == len(items) and abs(np_sum(site, p) - 1) < _SUM_TOLERANCE and p.min() >= 0
        ):
            give_up(site)
        below = p.cumsum()
        return items[np.searchsorted(below / below[-1], _unit(rng), side="right")]

    if rng != GENERATOR_TYPE or not are("-[-F]", size, p):
        return None
    return evenly if are("-", p) else by_weight


@by_types("shuffle is compiled for a list or a row; give it one of those")
def shuffle(site: Type, rng: Type, x: Type) -> Code:
    def code(site: int, rng: Any, x: Any) -> None:
        for last in range(len(x) - 1, 0, -1):
            other = _interval(rng, last)
            x[last], x[other] = x[other], x[last]

    return code if rng == GENERATOR_TYPE and (are("[BIF]", x) or is_list(x)) else None


@by_types("permutation is compiled with one argument; leave the others out")
def permutation(site: Type, rng: Type, x: Type) -> Code:
    def code(site: int, rng: Any, x: Any) -> Any:
        items = _population(site, x)
        shuffle(site, rng, items)
        return items

    return code
