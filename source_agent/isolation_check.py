"""Finds out whether a user's policy depends on anything but its seed and its own observations."""

import contextlib
import copy
import dis
import functools
import gc
import io
import itertools
import pickle
import random
import sys
import zlib
from collections.abc import Callable, Hashable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from shared.protocol.messages import Caveat
from source_agent.policy import Policy
from source_agent.user_policies import ModuleCopier, is_installed

_Cache = functools._lru_cache_wrapper
_Owner = Any  # a class, a function, a module or a cached function
_CODE = type, FunctionType, ModuleType, _Cache
_SYSTEM_ENTROPY_BITS = 100  # numpy takes 128 bits from the system where no seed is given


@functools.lru_cache(maxsize=1024)
def _names_in(code: CodeType, instruction: str) -> frozenset[str]:
    own = (step.argval for step in dis.get_instructions(code) if instruction in step.opname)
    inner = (_names_in(each, instruction) for each in code.co_consts if isinstance(each, CodeType))
    return frozenset(own).union(*inner)


def _module_name(owner: _Owner) -> str:
    return owner.__name__ if isinstance(owner, ModuleType) else str(owner.__module__)


def is_imported(owner: _Owner) -> bool:
    """Whether every source in this process would get this very object."""
    module = sys.modules.get(_module_name(owner))
    if isinstance(getattr(module, "__loader__", None), ModuleCopier):
        return False
    if isinstance(owner, FunctionType):
        return module is not None and vars(module) is owner.__globals__
    return owner is module or getattr(module, owner.__name__, None) is owner


def _cached_results(cache: object) -> Iterator[object]:
    """The mutable results in a `functools` cache."""
    for held in gc.get_referents(cache):
        for value in held.values() if isinstance(held, dict) else [held]:
            parts = value if isinstance(value, tuple) else [value]
            yield from (part for part in parts if not isinstance(part, Hashable))


def _variables(owner: _Owner) -> Iterator[tuple[str, object]]:
    values = dict(vars(owner))
    if isinstance(owner, _Cache):
        values = {f"cache {id(each)}": each for each in _cached_results(owner)}
        values["its function"] = owner.__wrapped__
    if isinstance(owner, FunctionType):
        code = owner.__code__
        values |= {name: owner.__globals__.get(name) for name in _names_in(code, "_GLOBAL")}
        values |= {name: sys.modules.get(name) for name in _names_in(code, "IMPORT_NAME")}
        for name, cell in zip(code.co_freevars, owner.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # not yet assigned
                values[name] = cell.cell_contents
        values["a default argument"] = owner.__defaults__, owner.__kwdefaults__
    for name, value in values.items():
        value = getattr(value, "fget", value) if isinstance(value, property) else value
        value = value.__func__ if isinstance(value, staticmethod | classmethod) else value
        if isinstance(value, FunctionType) or not name.startswith(("__", "_abc_")):
            yield name, value


class _Snapshot(pickle.Pickler):
    """A checksum of each class attribute and global that a policy's code can reach."""

    def __init__(self, kind: type[Policy], is_shared: Callable[[_Owner], bool]) -> None:
        super().__init__(buffer := io.BytesIO())
        self.checksums: dict[tuple[_Owner, str], int] = {}
        self.mutables: list[Any] = []  # arrays and generators
        self.unchecked: str | None = None
        self._package = kind.__module__.partition(".")[0]
        self._owners: list[_Owner] = []
        self.persistent_id(kind)
        for owner in self._owners:  # the list grows as more code is reached
            for name, value in _variables(owner):
                if isinstance(value, _CODE) or not is_shared(owner):
                    self.persistent_id(value)
                    continue
                buffer.seek(0)
                buffer.truncate()
                self.clear_memo()
                try:
                    self.dump(value)
                except Exception:  # such as a lock, an open file or a generator
                    self.unchecked = name
                self.checksums[owner, name] = zlib.crc32(buffer.getvalue())
        self.owners = set(self._owners)

    def _is_users(self, owner: _Owner) -> bool:
        name = _module_name(owner)
        if name.partition(".")[0] == self._package:
            return True
        file = getattr(sys.modules.get(name), "__file__", None)
        return not is_installed(file) if file else name not in sys.builtin_module_names

    def persistent_id(self, value: object) -> object:
        if isinstance(value, np.ndarray | np.random.Generator):
            self.mutables.append(value)
        if not isinstance(value, _CODE):
            return None
        for owner in value.__mro__ if isinstance(value, type) else [value]:
            if owner not in self._owners and self._is_users(owner):
                self._owners.append(owner)
        return id(value)


def _global_generators() -> object:
    state = np.random.get_state(legacy=False)
    return pickle.dumps(state), random.getstate()


def _lacks_seed(value: object) -> bool:
    """Whether it is a generator whose stream numpy took from the system."""
    if not isinstance(value, np.random.Generator):
        return False
    bits: Any = value.bit_generator
    entropy = getattr(bits.seed_seq, "entropy", None)
    if not isinstance(entropy, int) or entropy.bit_length() < _SYSTEM_ENTROPY_BITS:
        return False
    # `jumped` starts from the system's seed too, and then takes on its parent's stream.
    first, now = (each.state["state"].get("inc") for each in (type(bits)(bits.seed_seq), bits))
    return bool(first == now)


class IsolationCheck:
    """Notices shared state and unseeded draws. Create it before the policy's `setup` runs."""

    def __init__(self, kind: type[Policy], is_shared: Callable[[_Owner], bool]) -> None:
        """`is_shared` says whether other sources use the same class, function or module."""
        self._kind, self._is_shared = kind, is_shared
        self._first = self._latest = _Snapshot(kind, is_shared)
        self.ignore_draws_so_far()

    def for_next_source(self) -> "IsolationCheck":
        """A copy of this watch. A write from an earlier run still counts."""
        (watch := copy.copy(self)).ignore_draws_so_far()
        return watch

    def ignore_draws_so_far(self) -> None:
        self._generators = _global_generators()

    def has_drawn_globally(self) -> bool:
        return _global_generators() != self._generators

    def is_unseeded(self, policy: Policy) -> bool:
        own = [*vars(policy).values()]
        of_helpers = (value for each in own for value in getattr(each, "__dict__", {}).values())
        kept = (*own, *of_helpers, *self._first.mutables)
        return self.has_drawn_globally() or any(map(_lacks_seed, kept))

    def changed_variable(self) -> str | None:
        """The name of a class attribute or a global that has been written to."""
        first, self._latest = self._first, _Snapshot(self._kind, self._is_shared)
        for (owner, name), checksum in self._latest.checksums.items():
            if owner not in first.owners or isinstance(owner, _Cache):  # imported or cached since
                first.checksums.setdefault((owner, name), checksum)
            if first.checksums.get((owner, name)) != checksum:
                return name
        first.owners |= self._latest.owners
        return None

    def shared_attribute(self, policy: Policy) -> str | None:
        """A shared array or generator that the policy holds, or a global that cannot be checked."""
        values: dict[str, Any] = {}
        for each in (*reversed(self._kind.__mro__), policy):
            values |= vars(each)
        for (name, value), shared in itertools.product(values.items(), self._latest.mutables):
            is_array = isinstance(value, np.ndarray)
            if np.may_share_memory(value, shared) if is_array else value is shared:
                return str(name)
        return self._latest.unchecked

    def caveat(self, policy: Policy) -> Caveat | None:
        if self.is_unseeded(policy):
            return "unseeded"
        return "shared" if self.changed_variable() else None
