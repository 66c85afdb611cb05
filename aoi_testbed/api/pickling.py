"""Pickles a policy or a medium for other processes, with the user's code and values it uses."""

import base64
import contextlib
import dis
import functools
import hashlib
import io
import linecache
import logging
import marshal
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from aoi_testbed.medium.lookup import load_medium_class
from aoi_testbed.sweeps.digest import imports_digest
from shared.config.policy_spec import PolicySpec
from shared.errors import InputError, printable
from source_agent.user_policies import (
    GIVEN,
    PickledPolicy,
    current_policies,
    file_label,
    is_installed,
    users_modules,
)

log = logging.getLogger(__name__)

_REGISTRY = threading.Lock()  # cloudpickle has one for all threads


def _by_value() -> set[str]:
    return {"__main__", *cloudpickle.list_registry_pickle_by_value()}


def _cached(function: Any, parameters: dict[str, Any]) -> object:
    """A copy of a cached function. pickle would send only its name."""
    return functools.lru_cache(**parameters)(function)


class _CopyPickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, value: object) -> Any:
        if isinstance(value, CodeType):  # cloudpickle drops the file name, which finds the text
            return marshal.loads, (marshal.dumps(value),)
        if isinstance(value, functools._lru_cache_wrapper) and value.__module__ in _by_value():
            return _cached, (value.__wrapped__, value.cache_parameters())
        reduced = super().reducer_override(value)
        if isinstance(value, type) and isinstance(reduced, tuple) and len(reduced) > 2:
            # With its random tracking id, loading would overwrite the class instead of copying it.
            make, (*arguments, _tracking_id, extra), *rest = reduced
            return (make, (*arguments, None, extra), *rest)
        return reduced


class _DigestPickler(_CopyPickler):
    """Writes the same bytes for the same code and values, in any cell of any interpreter."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.files: set[str] = set()
        self.imports: set[str] = set()
        self.packages: set[str] = set()

    def _fingerprint(self, value: object) -> object:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        if not isinstance(value, CodeType):
            return value
        self.files.add(value.co_filename)
        steps = dis.get_instructions(value)
        self.imports |= {step.argval for step in steps if step.opname == "IMPORT_NAME"}
        names = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
        return (
            value.co_code,
            value.co_exceptiontable,
            names,
            [*map(self._fingerprint, value.co_consts)],
        )

    def persistent_id(self, value: Any) -> bytes | None:
        if isinstance(value, ModuleType | FunctionType | type):
            home = value.__name__ if isinstance(value, ModuleType) else value.__module__
            self.packages.add(str(home).partition(".")[0])
        if type(value) in (set, frozenset) and all(type(each) is str for each in value):
            return ascii((type(value), sorted(value))).encode()
        return ascii(self._fingerprint(value)).encode() if type(value) in (str, CodeType) else None


@contextlib.contextmanager
def _users_code_by_value() -> Iterator[None]:
    """Another process might not find the user's modules, or might find them edited."""
    with _REGISTRY, contextlib.ExitStack() as undo:
        registered = cloudpickle.list_registry_pickle_by_value()
        for name, module in users_modules().items():
            if name not in registered:
                cloudpickle.register_pickle_by_value(module)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def pickle_policy(kind: type) -> PickledPolicy:
    copy, hashed = io.BytesIO(), io.BytesIO()
    digester = _DigestPickler(hashed)
    try:
        with _users_code_by_value():
            _CopyPickler(copy).dump(kind)
            digester.dump(kind)
    except Exception as error:
        raise InputError(
            f"{kind.__name__} uses something that cannot be sent to another process "
            f"({printable(error, 200)}); create that in setup(), or name the class as "
            f"FILE.py:{kind.__name__}"
        ) from None
    path = [str(Path(entry).absolute()) for entry in sys.path if not is_installed(entry)]
    hashed.write(imports_digest(digester.imports, path, digester.packages).encode())
    return PickledPolicy(
        pickled=base64.b64encode(copy.getvalue()).decode(),
        python=sys.implementation.cache_tag,
        digest=hashlib.sha256(hashed.getvalue()).hexdigest(),
        texts={file: linecache.getlines(file) for file in digester.files},
        labels={file: file_label(file) for file in digester.files},
        path=path,
    )


def prepare_copies(medium: str) -> None:
    """Lets each run in this process play its own copy of the medium, or warns that it cannot."""
    registry, name = current_policies(), PolicySpec.read(medium).name
    kind = load_medium_class(medium)
    if name in registry.copiers or name in registry.pickled:
        return
    cause = "it is part of an installed package"  # which is pickled by name
    if name.startswith(GIVEN):
        try:
            registry.pickled[name] = pickle_policy(kind)
            if registry.unpickle(name, "medium") is not kind:
                return
        except InputError as error:
            cause = str(error)
        registry.pickled.pop(name, None)
    log.warning(
        "warning: the medium %s cannot be copied, so what a run leaves in its class or module "
        "reaches the next run: %s",
        kind.__name__,
        cause,
    )
