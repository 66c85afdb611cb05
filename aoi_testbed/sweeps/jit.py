"""Compiles a function with numba. A cache that is damaged or cannot be written is no error."""

import contextlib
import threading
import warnings
from collections.abc import Callable
from typing import Any

COMPILING = threading.RLock()  # a Dask worker has several threads


def compiled(function: Callable[..., Any], signature: Any, for_c: bool = False) -> Any:
    """With `for_c`, the result has an address that other compiled code can call."""
    import numba

    decorator = numba.cfunc if for_c else numba.njit

    def build(cache: bool) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", numba.NumbaWarning)
            return decorator(signature, cache=cache)(function)

    try:
        return build(cache=True)
    except numba.NumbaError:
        raise
    except Exception:  # no folder to write in, a full disk, or a file that cannot be unpickled
        with contextlib.suppress(Exception):
            numba.njit(cache=True)(function).recompile()  # empties the index, for the next process
        return build(cache=False)
