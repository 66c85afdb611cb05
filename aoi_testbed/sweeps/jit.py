"""Compiles a function with numba. Its cache on disk is only ever a convenience."""

import contextlib
import functools
import importlib.util
import threading
import warnings
from collections.abc import Callable
from typing import Any

COMPILING = threading.RLock()  # a Dask worker has several threads


@functools.cache
def why_not_compiled() -> str | None:
    """Why nothing can be compiled here, as a clause such as "numba is not installed"."""
    if importlib.util.find_spec("numba") is None:
        return "numba is not installed"
    try:
        import numba

        importlib.import_module("aoi_testbed.sweeps.compiler.internals")
    except Exception as error:  # such as an ImportError for a numpy that is too new for it
        return f"numba cannot be imported ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def has_numba() -> bool:
    return why_not_compiled() is None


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
            numba.njit(cache=True)(function).recompile()  # empties the index, so that it heals
        return build(cache=False)
