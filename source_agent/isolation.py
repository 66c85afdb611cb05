"""Finds out whether a user's policy depends on anything but its seed and its own observations."""

import contextlib
import dis
import functools
import io
import itertools
import pickle
import random
import sys
import zlib
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from shared.messages import Caveat
from source_agent.policy import Policy
from source_agent.shelf import is_installed

_Owner = type | FunctionType | ModuleType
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
    if isinstance(owner, FunctionType):
        return module is not None and vars(module) is owner.__globals__
    return owner is module or getattr(module, owner.__name__, None) is owner


def _variables(owner: _Owner) -> Iterator[tuple[str, object]]:
    values = dict(vars(owner))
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
        self._package = kind.__module__.partition(".")[0]
        self._owners: list[_Owner] = []
        self.persistent_id(kind)
        for owner in self._owners:  # the list grows as more code is reached
            for name, value in _variables(owner):
                if isinstance(value, _Owner) or not is_shared(owner):
                    self.persistent_id(value)
                    continue
                buffer.seek(0)
                buffer.truncate()
                self.clear_memo()
                with contextlib.suppress(Exception):  # a lock or an open file has no checksum
                    self.dump(value)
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
        if not isinstance(value, _Owner):
            return None
        for owner in value.__mro__ if isinstance(value, type) else [value]:
            if owner not in self._owners and self._is_users(owner):
                self._owners.append(owner)
        return id(value)


def _global_generators() -> object:
    state = np.random.get_state(legacy=False)
    return pickle.dumps(state), random.getstate()


def _lacks_seed(value: object) -> bool:
    if not isinstance(value, np.random.Generator):
        return False
    entropy = getattr(value.bit_generator.seed_seq, "entropy", None)
    return isinstance(entropy, int) and entropy.bit_length() > _SYSTEM_ENTROPY_BITS


class StateWatch:
    """Create it before the policy's `setup` runs."""

    def __init__(self, kind: type[Policy], is_shared: Callable[[_Owner], bool]) -> None:
        """`is_shared` says whether other sources use the same class, function or module."""
        self._kind, self._is_shared = kind, is_shared
        self._first = _Snapshot(kind, is_shared)
        self._generators = _global_generators()

    def is_unseeded(self, policy: Policy) -> bool:
        kept = (*vars(policy).values(), *self._first.mutables)
        return _global_generators() != self._generators or any(map(_lacks_seed, kept))

    def changed_variable(self) -> str | None:
        """The name of a class attribute or a global that has been written to."""
        first, now = self._first, _Snapshot(self._kind, self._is_shared)
        for (owner, name), checksum in now.checksums.items():
            if owner not in first.owners:  # a module that a method has imported since
                first.checksums[owner, name] = checksum
            elif first.checksums.get((owner, name)) != checksum:
                return name
        first.owners |= now.owners
        return None

    def shared_attribute(self, policy: Policy) -> str | None:
        """An attribute that is a class's or a module's own array or generator."""
        bases = reversed(self._kind.__mro__)
        values: dict[str, Any] = {}
        for each in (*bases, policy):
            values |= vars(each)
        for (name, value), shared in itertools.product(values.items(), self._first.mutables):
            is_array = isinstance(value, np.ndarray)
            if np.may_share_memory(value, shared) if is_array else value is shared:
                return str(name)
        return None

    def caveat(self, policy: Policy) -> Caveat | None:
        if self.is_unseeded(policy):
            return "unseeded"
        return "shared" if self.changed_variable() else None
