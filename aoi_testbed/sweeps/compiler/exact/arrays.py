"""The functions of numpy. All but those that make an array take only numbers and single rows."""

import ctypes
from typing import Any

import numpy as np
from numba import types

from aoi_testbed.sweeps.compiler.exact.base import (
    Code,
    Type,
    are,
    by_types,
    callback,
    give_up,
    is_list,
)
from aoi_testbed.sweeps.compiler.internals import function, scratch_words, ufunc_loop
from aoi_testbed.sweeps.compiler.vocabulary import FROM_NUMBA, FROM_UFUNCS

_ONE_PASS = 8192  # beyond its buffer's size, numpy may add in pieces
_ONE_ROW = "is compiled for one row of numbers and no options; take a table one row at a time"


@function
def _keep_alive(array: Any) -> Any:
    """Call it after using the array's address, or numba may free the array too early."""
    return array.size >= 0


@by_types("this is compiled only for a numpy array; make one with np.array()")
def array_only(site: Type, x: Type) -> Code:
    return (lambda site, x: x) if isinstance(x, types.Array) else None


@by_types("numpy is compiled for numbers, arrays and lists of numbers; give it one of those")
def as_numpy(site: Type, x: Type) -> Code:
    def of_list(site: int, x: Any) -> Any:
        if not len(x):  # numpy would make it an array of floats
            give_up(site)
        return np.array(x)

    return of_list if is_list(x) else (lambda site, x: x) if are("[bifBIFT]", x) else None


def _define_filled(name: str, plain: Any) -> None:
    @by_types(f"np.{name} takes a shape of ints and a dtype; give it only those", f"np_{name}")
    def choose(site: Type, shape: Type, dtype: Type = None) -> Code:
        sizes = shape if isinstance(shape, types.BaseTuple) else [shape]
        if not (are("i+", *sizes) and (are("-", dtype) or isinstance(dtype, types.NumberClass))):
            return None
        if are("-", dtype):
            return lambda site, shape, dtype=None: plain(shape)
        return lambda site, shape, dtype=None: plain(shape, dtype)


_define_filled("zeros", np.zeros)
_define_filled("ones", np.ones)


@by_types("np.full is compiled with a length and a number; write the number in the type you want")
def np_full(site: Type, length: Type, value: Type) -> Code:
    fits = are("i[bif]", length, value)
    return (lambda site, length, value: np.full(length, value)) if fits else None


@by_types("np.arange is compiled for one or two ints; write start + step * np.arange(count)")
def np_arange(site: Type, start: Type, stop: Type = None) -> Code:
    if are("i-", start, stop):
        return lambda site, start, stop=None: np.arange(start)
    if are("ii", start, stop):
        return lambda site, start, stop=None: np.arange(start, stop)
    return None


@function
def _check_zeros(site: int, row: Any) -> None:
    """Which of 0.0 and -0.0 numpy takes for the larger depends on the CPU."""
    signs = 0
    for value in row:
        if value == 0:
            signs |= 2 if np.signbit(np.float64(value)) else 1
    if signs == 3:
        give_up(site)


def _define_from_numba(name: str, pattern: str) -> None:
    plain = np.copy if name == "array" else getattr(np, name)

    def ordering(site: int, x: Any) -> Any:
        _check_zeros(site, x)
        return plain(x)

    @by_types(f"np.{name} {_ONE_ROW}, and mind its type", f"np_{name}")
    def choose(site: Type, x: Type) -> Code:
        code = ordering if name in ("max", "min", "sort") else lambda site, x: plain(x)
        return code if are(pattern, x) else None


for _name, _pattern in FROM_NUMBA.items():
    _define_from_numba(_name, _pattern)


def _define_extreme(name: str, plain: Any) -> None:
    def code(site: int, a: Any, b: Any) -> Any:
        if np.any((a == 0) & (b == 0) & (np.signbit(a * 1.0) != np.signbit(b * 1.0))):
            give_up(site)
        return plain(a, b)

    @by_types(f"np.{name} is compiled for two numbers or rows; give it only those", f"np_{name}")
    def choose(site: Type, a: Type, b: Type) -> Code:
        return code if are("[ifIF]{2}", a, b) else None


_define_extreme("maximum", np.maximum)
_define_extreme("minimum", np.minimum)


@by_types("np.where is compiled for a row of bools, with ints or floats; use `if` for one number")
def np_where(site: Type, mask: Type, a: Type = None, b: Type = None) -> Code:
    if are("B[ifIF]{2}", mask, a, b):
        return lambda site, mask, a=None, b=None: np.where(mask, a, b)
    return (lambda site, mask, a=None, b=None: np.nonzero(mask)) if are("B--", mask, a, b) else None


def _define_from_ufunc(name: str) -> None:
    loop = ufunc_loop(getattr(np, name))

    @function
    def run(count: Any, given: Any, result: Any) -> None:
        words = scratch_words()
        words[0], words[1], words[2], words[3], words[4] = count, given, result, 8, 8
        start = np.int64(words.ctypes.data)
        loop(start + 8, start, start + 24, 0)

    def of_number(site: int, x: Any) -> Any:
        cells = scratch_words().view(np.float64)
        cells[0] = x
        run(1, np.int64(cells.ctypes.data), np.int64(cells.ctypes.data) + 8 * 15)
        return cells[15]

    def of_row(site: int, x: Any) -> Any:
        given, result = x.astype(np.float64), np.empty(len(x))
        run(len(x), np.int64(given.ctypes.data), np.int64(result.ctypes.data))
        return result if _keep_alive(given) else given

    # On a row with gaps numpy may use another routine, which rounds differently.
    @by_types(f"np.{name} {_ONE_ROW}, and .copy() a column", f"np_{name}")
    def choose(site: Type, x: Type) -> Code:
        if are("[if]", x):
            return of_number
        return of_row if are("[IF]", x) and x.layout == "C" else None


for _name in FROM_UFUNCS:
    _define_from_ufunc(_name)

_add = ufunc_loop(np.add)


@function
def _pairwise_sum(site: int, row: Any) -> Any:
    if len(row) > _ONE_PASS:
        give_up(site)
    words = scratch_words()
    start = np.int64(words.ctypes.data)
    words[0], words[1], words[2], words[3] = len(row), start + 56, row.ctypes.data, start + 56
    words[4], words[5], words[6], words[7] = 0, row.strides[0], 0, 0
    _add(start + 8, start, start + 32, 0)
    return words.view(np.float64)[7] if _keep_alive(row) else 0.0


@by_types(f"a sum {_ONE_ROW}")
def np_sum(site: Type, x: Type) -> Code:
    """The order in which numpy adds up a table depends on how that lies in memory."""
    if are("F", x):
        return lambda site, x: _pairwise_sum(site, x)
    return (lambda site, x: np.int64(x.sum())) if are("[BI]", x) else None


@by_types(f"a mean {_ONE_ROW}")
def np_mean(site: Type, x: Type) -> Code:
    def code(site: int, x: Any) -> Any:
        return _pairwise_sum(site, x.astype(np.float64)) / len(x)

    return code if are("[BIF]", x) else None


def _argsort_in_numpy(values: int, order: int, count: int, is_real: int) -> None:
    def at(address: int, kind: type) -> Any:
        return np.ctypeslib.as_array((ctypes.c_int64 * count).from_address(address)).view(kind)

    at(order, np.int64)[:] = at(values, np.float64 if is_real else np.int64).argsort()


_ask_numpy = callback(_argsort_in_numpy, 4)


@function
def _insertion_sort(values: Any, order: Any, count: Any, descending: Any) -> None:
    for index in range(count):
        place, value = np.uint64(index), values[index]
        while place:
            before = order[place - np.uint64(1)]
            other = values[np.uint64(before)]
            if not (other < value if descending else value < other):
                break
            order[place] = before
            place -= np.uint64(1)
        order[place] = index


@by_types(f'np.argsort {_ONE_ROW}. It also takes kind="stable"')
def np_argsort(site: Type, values: Type, axis: Type = None, kind: Type = None) -> Code:
    def code(site: int, values: Any, axis: Any = None, kind: Any = None) -> Any:
        row, order = np.ascontiguousarray(values), np.empty(len(values), np.int64)
        _insertion_sort(row, order, len(row), False)
        for value in row:
            if is_stable and value != value:
                give_up(site)
        for place in range(1, 0 if is_stable else len(row)):
            if not row[order[place - 1]] < row[order[place]]:  # the order of ties varies by CPU
                order[0] = -1
                _ask_numpy(row.ctypes.data, order.ctypes.data, len(row), is_real)
                break
        if _keep_alive(row) and len(order) and order[0] < 0:
            give_up(site)
        return order

    is_stable, is_real = not are("-", kind), int(are("F", values))
    return code if are("[IF]-[-?]", values, axis, kind) else None


@by_types("give sort_descending a row of numbers, a row of ints and a count")
def sort_descending(site: Type, values: Type, order: Type, count: Type) -> Code:
    def code(site: int, values: Any, order: Any, count: Any) -> None:
        if not 0 <= count <= min(len(values), len(order)):
            give_up(site)
        for index in range(count):
            if values[index] != values[index]:
                give_up(site)
        _insertion_sort(values, order, count, True)

    return code if are("[IF]Ii", values, order, count) else None
