"""Python's built-in functions and those of `math`, and the checks on what a policy returns."""

import math
from typing import Any

import numpy as np
from numba import types

from aoi_testbed.sweeps.compiler.exact.arithmetic import LIBM, exact_in_float
from aoi_testbed.sweeps.compiler.exact.base import (
    DEFINED,
    EXACT_IN_A_FLOAT,
    Code,
    Type,
    are,
    by_types,
    give_up,
    is_list,
)
from aoi_testbed.sweeps.compiler.internals import function, native
from aoi_testbed.sweeps.compiler.vocabulary import FROM_LIBM

_add, _neg = DEFINED["add"], DEFINED["neg"]
_ONE_NUMBER = "this function is compiled for one int or float; give it only that"
_ONE_TYPE = "min and max are compiled for numbers of one type; write 0.0 for 0, or use float()"
_BY_KEY = "min, max and sorted are compiled for keys that are numbers; make the key one number"


def _from_libm(name: str, routine: Any) -> Any:
    @function
    def checked(site: int, x: Any) -> Any:
        result = routine(np.float64(x))
        if not math.isfinite(result) and result != x:
            give_up(site)
        return result

    @by_types(_ONE_NUMBER, f"math_{name}")
    def choose(site: Type, x: Type) -> Code:
        return (lambda site, x: checked(site, x)) if are("[if]", x) else None


_from_libm("sqrt", math.sqrt)
for _name in FROM_LIBM:
    _from_libm(_name, native(_name, getattr(LIBM, _name), types.float64(types.float64)))


def _of_a_float(name: str, plain: Any) -> None:
    @by_types(_ONE_NUMBER, name)
    def choose(site: Type, x: Type) -> Code:
        return (lambda site, x: plain(np.float64(x))) if are("[bif]", x) else None


_of_a_float("py_float", float)
for _name in ("isnan", "isinf", "isfinite", "fabs"):
    _of_a_float(f"math_{_name}", getattr(math, _name))


def _to_int(name: str, rounding: Any) -> Any:
    def of_real(site: int, x: Any) -> Any:
        if not abs(x) < EXACT_IN_A_FLOAT:
            give_up(site)
        return np.int64(rounding(x))

    @by_types(_ONE_NUMBER, name)
    def choose(site: Type, x: Type) -> Code:
        if name == "py_int" and are("[bi]", x):
            return lambda site, x: np.int64(x)
        return of_real if are("[if]", x) else None


_to_int("py_int", np.int64)
_to_int("py_round", np.rint)
_to_int("math_floor", np.floor)
_to_int("math_ceil", np.ceil)


@by_types(_ONE_NUMBER)
def py_abs(site: Type, x: Type) -> Code:
    if are("i", x):
        return lambda site, x: _neg(site, x) if x < 0 else x
    return (lambda site, x: np.abs(x)) if are("[fIF]", x) else None


@by_types(_ONE_NUMBER)
def as_real(site: Type, x: Type) -> Code:
    return (lambda site, x: np.float64(exact_in_float(site, x))) if are("[if]", x) else None


@by_types(_ONE_TYPE)
def py_max(site: Type, a: Type, b: Type) -> Code:
    return (lambda site, a, b: b if b > a else a) if are("bb|ii|ff", a, b) else None


@by_types(_ONE_TYPE)
def py_min(site: Type, a: Type, b: Type) -> Code:
    return (lambda site, a, b: b if b < a else a) if are("bb|ii|ff", a, b) else None


def _are_keyed(pairs: Type) -> bool:
    return isinstance(pairs.dtype, types.BaseTuple) and are("[bif]", pairs.dtype[0])


@by_types(_BY_KEY)
def best_by_key(site: Type, pairs: Type, largest: Type) -> Code:
    def code(site: int, pairs: Any, largest: Any) -> Any:
        if not len(pairs):
            give_up(site)
        best = pairs[0]
        for pair in pairs:
            if pair[0] > best[0] if largest else pair[0] < best[0]:
                best = pair
        return best[1]

    return code if _are_keyed(pairs) else None


@by_types(_BY_KEY)
def sorted_by_key(site: Type, pairs: Type, reverse: Type) -> Code:
    def code(site: int, pairs: Any, reverse: Any) -> Any:
        for end in range(len(pairs)):
            pair, place = pairs[end], end
            if pair[0] != pair[0]:  # where NaN ends up depends on the method
                give_up(site)
            while place and (
                pairs[place - 1][0] < pair[0] if reverse else pair[0] < pairs[place - 1][0]
            ):
                pairs[place] = pairs[place - 1]
                place -= 1
            pairs[place] = pair
        return [pair[1] for pair in pairs]

    return code if _are_keyed(pairs) and are("b", reverse) else None


@by_types("sum() rounds Python's floats and numpy's differently; use np.sum of a list or a row")
def py_sum(site: Type, items: Type) -> Code:
    def code(site: int, items: Any) -> Any:
        if is_real and not len(items):  # the sum is then an int
            give_up(site)
        total = zero
        for item in items:
            total = _add(site, total, item)
        return total

    is_real = are("F", items)
    zero = 0.0 if is_real else 0
    return code if are("[BIF]", items) or (is_list(items) and are("[bi]", items.dtype)) else None


@by_types("this is compiled for a range, an array, or a list or tuple of one type; use one")
def sequence(site: Type, items: Type) -> Code:
    fits = isinstance(items, types.Array | types.List | types.UniTuple | types.RangeType)
    return (lambda site, items: items) if fits else None


@by_types("range and enumerate count in ints; put int() around the number")
def int_only(site: Type, x: Type) -> Code:
    return (lambda site, x: x + 0) if are("i", x) else None


@by_types("a list is compiled only if it holds numbers; use an array that setup() creates")
def number_only(site: Type, x: Type) -> Code:
    return (lambda site, x: x) if are("[bif]", x) else None


@by_types("choose() may return something other than an int or None; put int() around it")
def channel(site: Type, chosen: Type, count: Type) -> Code:
    def code(site: int, chosen: Any, count: Any) -> Any:
        if chosen is None:
            return 0
        if not 1 <= chosen <= count:
            give_up(site)
        return np.int64(chosen + 0)

    if are("-", chosen):
        return lambda site, chosen, count: 0
    return code if are("i", getattr(chosen, "type", chosen)) else None


@by_types("reading() may return something other than a number or None; return a float")
def reading(site: Type, value: Type) -> Code:
    def code(site: int, value: Any) -> None:
        if value is not None and not abs(value + 0.0) < EXACT_IN_A_FLOAT:
            give_up(site)

    if are("-", value):
        return lambda site, value: None
    return code if are("[if]", getattr(value, "type", value)) else None
