"""Checked arithmetic, bitwise and comparison operators.

Compiled code cannot tell Python's numbers from numpy's, so it has only what both agree on.
"""

import ctypes
import math
import operator
from typing import Any

import numpy as np
from numba import types

from aoi_testbed.sweeps.compiler.exact.base import (
    DEFINED,
    EXACT_IN_A_FLOAT,
    Code,
    Type,
    are,
    by_types,
    element,
    give_up,
    is_list,
)
from aoi_testbed.sweeps.compiler.internals import function, native, refuse, with_overflow
from aoi_testbed.sweeps.compiler.vocabulary import COMPARISONS, OPERATORS

LIBM = ctypes.CDLL(None)
_pow = native("pow", LIBM.pow, types.float64(types.float64, types.float64))
_BITWISE = ("and_", "or_", "xor")
_ADVICE = (
    "this operator is not compiled for these types; put int() around a bool, write np.sqrt(x) or "
    "x * x for a power of an array, or loop over single numbers"
)


@by_types("only numbers are compiled here; use one element at a time")
def exact_in_float(site: Type, x: Type) -> Code:
    """The number, once it is known that a float holds it exactly."""

    def code(site: int, x: Any) -> Any:
        if not -EXACT_IN_A_FLOAT <= x <= EXACT_IN_A_FLOAT:
            give_up(site)
        return x

    return code if are("i", x) else (lambda site, x: x) if are("[bf]", x) else None


def _without_overflow(instruction: str) -> Any:
    operation = with_overflow(instruction)

    def code(site: int, a: Any, b: Any) -> Any:
        result, overflowed = operation(a, b)
        if overflowed:
            give_up(site)
        return result

    return code


def _dividing(plain: Any) -> Any:
    def code(site: int, a: Any, b: Any) -> Any:
        # Division by 0 is an error for Python's numbers, and not for numpy's.
        if b == 0 or (b == -1 and a <= -(2**63)):
            give_up(site)
        return plain(a, b)

    return code


_times = function(_without_overflow("smul"))


def _int_ratio(site: int, a: Any, b: Any) -> Any:
    if b == 0:
        give_up(site)
    return np.float64(exact_in_float(site, a)) / np.float64(exact_in_float(site, b))


def _int_power(site: int, a: Any, b: Any) -> Any:
    if b < 0 or (b > 64 and not 0 <= a <= 1):
        give_up(site)
    result = 1
    for _ in range(min(b, 64)):
        result = _times(site, result, a)
    return result


def _shift_right(site: int, a: Any, b: Any) -> Any:
    if b < 0:
        give_up(site)
    return a >> min(b, 63)


@function
def _real_power(site: int, a: Any, b: Any) -> Any:
    result = _pow(np.float64(a), np.float64(b))
    if not math.isfinite(result):
        give_up(site)
    return result


def _mixed_power(site: int, a: Any, b: Any) -> Any:
    """Of an int and a float. If the int is numpy's, these three powers take a short cut."""
    result, x = _real_power(site, a, b), np.float64(a)
    if result != (math.sqrt(x) if b == 0.5 else x * x if b == 2 else 1 / x if b == -1 else result):
        give_up(site)
    return result


_OF_INTS = {
    "add": _without_overflow("sadd"),
    "sub": _without_overflow("ssub"),
    "mul": _without_overflow("smul"),
    "truediv": _int_ratio,
    "floordiv": _dividing(operator.floordiv),
    "mod": _dividing(operator.mod),
    "pow": _int_power,
    "rshift": _shift_right,
}


def _is_defined(name: str, a: Type, b: Type) -> bool:
    """For these elements. Two bools are left out: True + True is 2 in Python, and True in numpy."""
    if name in _BITWISE:
        return are("bb|ii", a, b)
    if name in ("add", "sub", "mul", "truediv"):
        return are("[bif][if]|[if]b", a, b)
    return are("ii" if name == "rshift" else "[bif]{2}" if name in _COMPARE else "[if]{2}", a, b)


def _of_numbers(name: str, a: Type, b: Type) -> Code:
    plain = getattr(operator, name)
    # Python compares an int with a float exactly, and numpy rounds the int first.
    if name in _COMPARE and are("if|fi", a, b):
        return lambda site, a, b: plain(exact_in_float(site, a), exact_in_float(site, b))
    if name in _OF_INTS and are("[bi]{2}", a, b):
        return _OF_INTS[name]
    if name == "pow":
        return _real_power.py_func if are("ff", a, b) else _mixed_power
    if name in ("truediv", "floordiv", "mod"):
        return _dividing(plain)
    return lambda site, a, b: plain(a, b)


def _of_arrays(name: str, a: Type, b: Type) -> Code:
    plain = getattr(operator, name)

    def of_two(site: int, a: Any, b: Any) -> Any:
        if a.shape != b.shape:
            give_up(site)
        return plain(a, b)

    def by_a_count(site: int, a: Any, b: Any) -> Any:
        if b <= 0:
            give_up(site)
        return plain(a, b)

    if name == "pow":
        return (lambda site, a, b: a * a) if getattr(b, "literal_value", None) == 2 else None
    if name in ("floordiv", "mod", "rshift"):
        return by_a_count if are("Ii", a, b) and name != "rshift" else None
    if isinstance(a, types.Array) and isinstance(b, types.Array):
        return of_two if a.ndim == b.ndim else None
    return lambda site, a, b: plain(a, b)


def _define(name: str) -> None:
    @by_types(_ADVICE, name)
    def operation(site: Type, a: Type, b: Type) -> Code:
        if name == "mul" and isinstance(a, types.List) and is_list(a) and are("i", b):
            return lambda site, a, b: a * max(b, 0)
        if not _is_defined(name, element(a), element(b)):
            return None
        return (_of_numbers if are("[bif]{2}", a, b) else _of_arrays)(name, a, b)

    @by_types(_ADVICE, f"in_place_{name}")
    def in_place(site: Type, a: Type, b: Type) -> Code:
        def code(site: int, a: Any, b: Any) -> Any:
            a[:] = operation(site, a, b)
            return a

        if not _is_defined(name, element(a), element(b)):
            return None
        if not isinstance(a, types.Array):
            return lambda site, a, b: operation(site, a, b)
        if not a.mutable:
            refuse("an array outside the policy is changed; create it in setup(), on self")
        if not are("f.|i[bi]|bb", a.dtype, element(b)) or (name == "truediv" and are("i", a.dtype)):
            refuse("the result does not fit the array's type; create the array with dtype=float")
        return code


_COMPARE = tuple(COMPARISONS.values())
for _name in (*OPERATORS.values(), *_COMPARE):
    _define(_name)


@by_types(_ADVICE)
def power(site: Type, a: Type, b: Type, own_a: Type, own_b: Type) -> Code:
    """`own_a` and `own_b` say which operands are taken for Python's own numbers."""

    def code(site: int, a: Any, b: Any, own_a: bool, own_b: bool) -> Any:
        is_own = own_a if int_is_first else own_b
        return _real_power(site, a, b) if is_own else checked(site, a, b)

    int_is_first, checked = are("i", a), DEFINED["pow"]
    if are("if|fi", a, b):
        return code
    of_any = (_of_numbers if are("[if]{2}", a, b) else _of_arrays)("pow", a, b)
    if not (of_any and _is_defined("pow", element(a), element(b))):
        return None
    plain = function(of_any)
    return lambda site, a, b, own_a, own_b: plain(site, a, b)


@by_types("a minus is compiled for ints and floats; put int() around a bool")
def neg(site: Type, a: Type) -> Code:
    if are("i", a):
        return lambda site, a: _times(site, a, -1)
    return (lambda site, a: -a) if are("[if]", element(a)) else None


@by_types("~ on a bool is -2 or -1 in Python, and a bool in numpy; write `not`")
def invert(site: Type, a: Type) -> Code:
    return (lambda site, a: ~a) if are("[iIB]", a) else None


@by_types("only a number, None or a list is compiled as a condition; use .any(), .all() or len()")
def truth(site: Type, x: Type) -> Code:
    if isinstance(x, types.List):
        return lambda site, x: len(x) > 0
    if are("-", x):
        return lambda site, x: False
    return (lambda site, x: bool(x)) if are("[bif]", x) else None
