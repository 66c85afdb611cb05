"""Compiles a translated policy, and lays out the state of the sources that play it."""

import contextlib
import functools
import hashlib
import os
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from aoi_testbed.sweeps.compiler.fields import FieldType
from aoi_testbed.sweeps.compiler.policy_text import NotCompiled
from aoi_testbed.sweeps.compiler.translation import RELEASE, Translation, is_held_outside
from aoi_testbed.sweeps.digest import modules_digest
from aoi_testbed.sweeps.jit import compiled
from shared.errors import TestbedError
from shared.system.files import write_text
from source_agent.policy import Policy


class _Rejected(Exception):
    def __init__(self, reason: str, line: int) -> None:
        self.reason, self.line = reason, line


def _kept_copy(name: str, text: str) -> Path | None:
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
    module.__file__ = str(_kept_copy(name, text) or f"<{name}.py>")
    exec(compile(text, module.__file__, "exec"), vars(module))
    try:
        return compiled(module.entry, ENTRY_SIGNATURE, for_c=True)
    except Exception as error:  # numba has many ways to fail, and none may stop a sweep
        reason = re.search("«(.*?)»", report := str(error))
        line = re.search(rf"{name}\.py>?(?:\", line | \()(\d+)", report)  # the innermost is first
        cause = reason[1] if reason else "numba cannot compile this; use plain numbers and loops"
        raise _Rejected(cause, int(line[1]) if line else 1) from error


class CompiledPolicy:
    """Serves any source of the class whose attributes are of the same kinds."""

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
        """The source's row of words, or None if this code does not fit it."""
        words = [self._entry.address, channels]
        try:
            for name, text in self._translation.texts.items():
                if repr(getattr(policy, name)) != repr(text):  # as (1,) == (1.0,)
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
