"""Reading and writing by index, with every bound checked."""

from typing import Any

import numpy as np
from numba import types

from aoi_testbed.sweeps.compiler.exact.base import Code, Type, are, by_types, element, give_up
from aoi_testbed.sweeps.compiler.internals import refuse

_ADVICE = (
    "an index is compiled if it is an int or a slice, or a mask or an array of ints for one row; "
    "use int(), or take a table one row at a time"
)


@by_types(_ADVICE)
def _inside(site: Type, index: Type, length: Type) -> Code:
    """The index, once it is known to fit."""

    def single(site: int, index: Any, length: Any) -> Any:
        place = np.int64(index)
        if np.uint64(place) >= np.uint64(length):
            if not -length <= place < 0:
                give_up(site)
            place += length
        return np.uint64(place)  # numba then adds no test of its own for a negative one

    def mask(site: int, index: Any, length: Any) -> Any:
        if len(index) != length:
            give_up(site)
        return index

    def several(site: int, index: Any, length: Any) -> Any:
        for each in index:
            if not -length <= each < length:
                give_up(site)
        return index.copy()  # a store through it may change it

    if isinstance(index, types.SliceType):
        return lambda site, index, length: index
    if are("i", index):
        return single
    return mask if are("B", index) else several if are("I", index) else None


@by_types(_ADVICE)
def _checked(site: Type, items: Type, index: Type) -> Code:
    def pair(site: int, items: Any, index: Any) -> Any:
        return _inside(site, index[0], items.shape[0]), _inside(site, index[1], items.shape[1])

    if isinstance(index, types.BaseTuple):
        is_plain = all(are("i", each) or isinstance(each, types.SliceType) for each in index)
        return pair if are("T", items) and len(index) == 2 and is_plain else None
    if isinstance(index, types.Array) and not are("[BIF]", items):
        return None
    if isinstance(items, types.List | types.UniTuple) and are("i", index):
        return lambda site, items, index: np.int64(_inside(site, index, len(items)))
    return lambda site, items, index: _inside(site, index, len(items))


@by_types(_ADVICE)
def get(site: Type, items: Type, index: Type) -> Code:
    if not isinstance(items, types.Array | types.List | types.UniTuple):
        refuse("only an array, a list or a tuple of one type takes an index; unpack other tuples")
    return lambda site, items, index: items[_checked(site, items, index)]


@by_types("the value is not of the type that is stored there; convert it with int() or float()")
def put(site: Type, value: Type, items: Type, index: Type) -> Code:
    def store(site: int, value: Any, items: Any, index: Any) -> None:
        items[_checked(site, items, index)] = value

    def store_row(site: int, value: Any, items: Any, index: Any) -> None:
        given, place = value.copy(), _checked(site, items, index)
        if items[place].shape != given.shape:
            give_up(site)
        items[place] = given

    if isinstance(items, types.List):
        return store if are("i(bb|ii|ff)", index, items.dtype, value) else None
    if not isinstance(items, types.Array):
        return None
    if not items.mutable:
        refuse("an array outside the policy is changed; create it in setup(), on self")
    if not are("f[bif]|[bi]{2}", items.dtype, element(value)):
        return None
    return store if are("[bif]", value) else store_row if are("[BIF]", value) else None
