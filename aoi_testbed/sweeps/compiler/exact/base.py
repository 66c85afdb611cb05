"""Defines an operation by its arguments' types, and lets compiled code give up."""

import ctypes
import inspect
import re
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload

from aoi_testbed.sweeps.compiler.internals import OPTIONS, last_given_up, native, refuse

Type = Any  # numba's type of an argument
Code = Any  # a plain function for numba to compile, or None where the types have none

DEFINED: dict[str, Any] = {}
EXACT_IN_A_FLOAT = 2**53
_LETTERS = {types.boolean: "b", types.int64: "i", types.float64: "f"}

_callbacks: list[Any] = []  # kept alive


def letter(value: Type) -> str:
    """b, i or f for a number; B, I or F for a row of them; T for a table; - for None; else ?."""
    if value is None or isinstance(value, types.NoneType | types.Omitted):
        return "-"
    if isinstance(value, types.Array):
        return _LETTERS.get(value.dtype, "?").upper() if value.ndim == 1 else "T"
    return _LETTERS.get(types.unliteral(value), "?") if isinstance(value, types.Type) else "?"


def are(pattern: str, *values: Type) -> bool:
    """Whether the letters of these types match a regular expression."""
    return bool(re.fullmatch(pattern, "".join(map(letter, values))))


def element(value: Type) -> Type:
    return value.dtype if isinstance(value, types.Array) else value


def is_list(value: Type) -> bool:
    return isinstance(value, types.List | types.UniTuple) and are("[bif]", value.dtype)


def by_types(advice: str, name: str = "") -> Callable[[Any], Any]:
    """Decorates a function that takes the arguments' types, and returns the code for them.

    Where it returns None the policy is refused, and `advice` says what to write instead.
    """

    def define(chooser: Any) -> Any:
        def stub(*arguments: Any, **options: Any) -> Any:
            raise NotImplementedError("only compiled code can call this")

        def choose(*arguments: Type, **options: Type) -> Code:
            try:
                inspect.signature(chooser).bind(*arguments, **options)
            except TypeError:
                refuse(advice)
            code = chooser(*arguments, **options)
            # numba asks again with the number in place of a value that may be None.
            may_be_none = any(isinstance(each, types.Optional) for each in arguments)
            return code if code or may_be_none else refuse(advice)

        stub.__name__ = stub.__qualname__ = name or chooser.__name__
        overload(stub, jit_options=OPTIONS, strict=False)(choose)
        DEFINED[stub.__name__] = stub
        return stub

    return define


def callback(plain: Callable[..., None], arguments: int) -> Any:
    """A Python function that takes this many integers, for compiled code to call."""
    _callbacks.append(ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * arguments)(plain))
    return native(plain.__name__, _callbacks[-1], types.void(*[types.int64] * arguments))


def _record_site(site: int) -> None:
    last_given_up.site = site


_record = callback(_record_site, 1)


@by_types("")
def give_up(site: Type) -> Code:
    def code(site: int) -> None:
        _record(site)
        raise ArithmeticError

    return code
