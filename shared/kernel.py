"""Marks the functions that run as plain Python in a live process and compiled in a sweep."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_Function = TypeVar("_Function", bound=Callable[..., Any])

Ints = NDArray[np.int64]
Flags = NDArray[np.bool_]
Row = Any  # an array in compiled code, and a list in Python; so index one level at a time

Runner = Callable[..., Any]  # calls a kernel with arguments: `in_python`, or its compiled like

KERNELS: list[Callable[..., Any]] = []


def kernel(function: _Function) -> _Function:
    """Promise that `function` allocates nothing and keeps to what numba can compile.

    It is returned unchanged.
    """
    KERNELS.append(function)
    return function


def _each_array(change: Callable[[NDArray[Any]], Any], value: Any) -> Any:
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(_each_array(change, each) for each in value)
    return change(value) if isinstance(value, np.ndarray) else value


def as_lists(value: Any) -> Any:
    """With lists in place of arrays, in tuples too. Python is several times quicker on lists."""
    return _each_array(np.ndarray.tolist, value)


def in_python(function: Callable[..., Any], *arguments: Any) -> Any:
    """Run a kernel on lists, and copy what it wrote back into the arrays."""
    copies: list[tuple[NDArray[Any], list[Any]]] = []

    def listed(array: NDArray[Any]) -> list[Any]:
        copies.append((array, array.tolist()))
        return copies[-1][1]

    result = function(*_each_array(listed, arguments))
    for array, values in copies:
        array[...] = values if array.size else 0
    return result


def sort_descending(values: NDArray[Any] | list[float], order: NDArray[Any], count: int) -> None:
    """Put the indices of the first `count` values into `order`, from the largest value down.

    Indices count from 0, and of equal values the earlier comes first. A policy may use this to rank
    channels. In a compiled sweep it is an insertion sort, which is quick for short rows.

    >>> import numpy as np
    >>> order = np.zeros(3, int)
    >>> aoi_testbed.sort_descending(np.array([0.2, 0.9, 0.5]), order, 3)
    >>> order.tolist()
    [1, 2, 0]
    """
    if isinstance(values, list):
        order[:count] = sorted(range(count), key=values.__getitem__, reverse=True)
    else:
        order[:count] = (-values[:count]).argsort(kind="stable")
