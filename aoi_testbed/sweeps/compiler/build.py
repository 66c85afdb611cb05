"""Compiles translated policies, and the model's kernels that call them."""

import contextlib
import functools
import hashlib
import importlib.util
import os
import re
import sys
import threading
import warnings
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from aoi_testbed.sweeps.compiler.fields import FieldType
from aoi_testbed.sweeps.compiler.policy_text import NotCompiled
from aoi_testbed.sweeps.compiler.translation import OBSERVE, RELEASE, Translation, is_held_outside
from aoi_testbed.sweeps.digest import modules_digest
from shared.errors import TestbedError
from shared.system.files import write_text
from source_agent.policy import Policy

COMPILING = threading.RLock()  # a Dask worker has several threads


def compiled(function: Callable[..., Any], signature: Any, for_c: bool = False) -> Any:
    """With `for_c`, other compiled code can call the result. A damaged cache is no error."""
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


@functools.cache
def why_not_compiled() -> str | None:
    """Why nothing can be compiled here, as a clause such as "numba is not installed"."""
    if importlib.util.find_spec("numba") is None:
        return "numba is not installed"
    try:
        import numba

        from aoi_testbed.sweeps.compiler import internals  # noqa: F401
    except Exception as error:  # such as an ImportError for a numpy that is too new for it
        return f"numba cannot be imported ({error})"
    return "NUMBA_DISABLE_JIT is set" if numba.config.DISABLE_JIT else None


def call_policy(source: Any, task: int, t: int, value: int, acquired: bool, success: bool) -> int:
    """Calls `choose` or `observe`. Compiled, `source` is the address of its state."""
    if task == OBSERVE:
        source.observe(int(t), int(value), bool(acquired), bool(success))
        return 0
    channel: int = source.choose(int(t), int(value)) or 0
    if channel:
        source.reading(int(t))  # unused here, but it may draw from the policy's generator
    return channel


def compile_kernel(function: Callable[..., Any], rule: Any, arguments: tuple[Any, ...]) -> Any:
    """The result takes a tuple like `arguments`. Any `rule` goes to `function` before those."""
    import numba

    from aoi_testbed.sweeps.compiler.internals import register_kernels

    register_kernels(call_policy)
    # numba notices edits to a cached function's own file only, but it keys the cache on what the
    # function closes over. Holding the digest makes an edit to any kernel recompile.
    digest = modules_digest(__name__, function.__module__, (rule or function).__module__)

    def call(arguments: Any) -> Any:
        assert len(digest)
        return function(*arguments)

    def call_with_rule(arguments: Any) -> Any:
        assert len(digest)
        return function(rule, *arguments)

    entry = call_with_rule if rule else call
    entry.__qualname__ = function.__name__ + (rule.__name__ if rule else "")  # its own cache file
    return compiled(entry, (numba.typeof(arguments),))


class _Rejected(Exception):
    def __init__(self, reason: str, line: int) -> None:
        self.reason, self.line = reason, line


def _cache_file(name: str, text: str) -> Path | None:
    """numba caches only what has a file. The text that runs is never read back from it."""
    with contextlib.suppress(OSError, RuntimeError, TestbedError):
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        path = Path(home, "aoi-testbed", f"{name}.py")
        if not path.is_file():
            path.parent.mkdir(parents=True, exist_ok=True)
            write_text(path, text)
        return path
    return None


@functools.cache
def _entry(text: str) -> Any:
    try:
        from aoi_testbed.sweeps.compiler import exact  # noqa: F401, as it checks numpy's routines
        from aoi_testbed.sweeps.compiler.internals import ENTRY_SIGNATURE
    except Exception as error:
        raise _Rejected(f"this numpy or numba is not known to the compiler: {error}", 1) from None

    compiler = modules_digest(__name__, f"{__package__}.exact")
    name = f"aoi_compiled_{hashlib.sha256((compiler + text).encode()).hexdigest()[:24]}"
    module = sys.modules[name] = ModuleType(name)
    module.__file__ = str(_cache_file(name, text) or f"<{name}.py>")
    exec(compile(text, module.__file__, "exec"), vars(module))
    try:
        return compiled(module.entry, ENTRY_SIGNATURE, for_c=True)
    except Exception as error:  # numba has many ways to fail, and none may stop a sweep
        reason = re.search("«(.*?)»", report := str(error))
        line = re.search(rf"{name}\.py>?(?:\", line | \()(\d+)", report)  # the innermost is first
        cause = reason[1] if reason else "numba cannot compile this; use plain numbers and loops"
        raise _Rejected(cause, int(line[1]) if line else 1) from error


class CompiledPolicy:
    """A class's machine code. It fits any instance whose attributes have the same types."""

    def __init__(self, policy: Policy) -> None:
        self._translation = Translation(policy)
        try:
            self._entry = _entry(self._translation.text)
        except _Rejected as rejected:
            site = self._translation.lines[rejected.line - 1][1]
            raise NotCompiled(rejected.reason, site) from rejected.__cause__

    def where_it_gave_up(self) -> str:
        from aoi_testbed.sweeps.compiler.internals import last_given_up

        number = vars(last_given_up).pop("site", None)
        return "" if number is None else f" ({self._translation.sites[number]})"

    def state_of(self, policy: Policy, channels: int) -> Any:
        """The source's state as 64-bit words, or None if this code does not fit the instance."""
        words = [self._entry.address, channels]
        try:
            for name, constant in self._translation.constants.items():
                if repr(getattr(policy, name)) != repr(constant):  # as (1,) == (1.0,)
                    return None
            for name, kind in self._translation.fields.items():
                value = getattr(policy, name)
                if FieldType.of(value) != kind or is_held_outside(policy, value):
                    return None
                words += kind.as_words(value)
        except (AttributeError, ValueError):
            return None
        return np.array(words, np.int64)

    def release(self, state: Any) -> None:
        """Frees the arrays that compiled code has put in place of those from `setup`."""
        if self._translation.owned:
            self._entry.ctypes(np.ctypeslib.as_ctypes(state), RELEASE, 0, 0, 0, 0)
