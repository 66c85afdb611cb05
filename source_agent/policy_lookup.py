"""Finds a policy by name, and starts it for one source. A medium is found in the same way."""

import ast
import contextlib
import importlib
import importlib.machinery
import importlib.util
import inspect
import secrets
import sys
import threading
import weakref
from collections.abc import Collection, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, Literal, TypeVar

import numpy as np

from shared.config.policy_spec import BUILT_IN, PolicySpec
from shared.errors import InputError, printable
from shared.system.files import user_path
from source_agent import parameters
from source_agent.checked_policy import (
    CheckedPolicy,
    IsolationCheckedPolicy,
    UnsuitablePolicy,
    describe_error,
    policy_error,
)
from source_agent.isolation_check import IsolationCheck, is_imported
from source_agent.needs import needs_of
from source_agent.policy import Policy
from source_agent.user_policies import (
    FILE_MODULE,
    GIVEN,
    OUR_PACKAGES,
    ModuleCopier,
    current_policies,
    modules_in,
)

# Whether a source has its own process, shares one with other sources, or is to be compiled.
Process = Literal["own", "shared", "compiled"]

_Base = TypeVar("_Base")

_LOADING = threading.RLock()


@contextlib.contextmanager
def _fresh_imports(folders: list[str]) -> Iterator[None]:
    """Imports the modules in these folders from disk, even if they were imported earlier."""
    earlier, was_off = modules_in(folders), sys.dont_write_bytecode
    for name in earlier:
        del sys.modules[name]
    importlib.invalidate_caches()
    sys.dont_write_bytecode = True  # a .pyc misses an edit within a second that keeps the length
    try:
        yield
    finally:
        sys.dont_write_bytecode = was_off
        sys.modules.update(earlier)


def _imported_names(file: Path) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError, OSError):  # the import will report it
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _is_loaded_from(name: str, file: Path) -> bool:
    with contextlib.suppress(ValueError):
        found = importlib.util.find_spec(name)
        return bool(found and found.origin and Path(found.origin).resolve() == file)
    return False


def _shadowed_modules(policy_file: Path) -> Iterator[tuple[str, Path]]:
    """The modules beside the policy that it imports, but whose name another module has."""
    folder, seen, waiting = policy_file.parent, {policy_file}, [policy_file]
    is_our_checkout = (folder / "source_agent/policy.py").is_file()
    while waiting:
        for name in _imported_names(waiting.pop()):
            beside = importlib.machinery.PathFinder.find_spec(name, [str(folder)])
            if not (beside and beside.origin) or (is_our_checkout and name in OUR_PACKAGES):
                continue
            if (file := Path(beside.origin).resolve()) in seen:
                continue
            seen.add(file)
            if _is_loaded_from(name, file):
                waiting.append(file)
            else:
                yield name, file


def _import_file(path: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(FILE_MODULE + secrets.token_hex(4), path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    return module


def load_policy_class(policy: str) -> type[Policy]:
    """The class that a name, `file.py:Class`, `module:Class` or `class:Class` stands for."""
    name = PolicySpec.read(policy).name
    if name not in BUILT_IN:
        return load_users_class(name, Policy)  # type: ignore[type-abstract]
    module, _, class_name = BUILT_IN[name].partition(".")
    found: type[Policy] = getattr(
        importlib.import_module(f"source_agent.policies.{module}"), class_name
    )
    return found


def missing_method(base: type[Any]) -> str:
    """Says what a class lacks that is still abstract."""
    (name,) = base.__abstractmethods__
    arguments = ", ".join(inspect.signature(getattr(base, name)).parameters)
    return f"needs a method {name}({arguments})"


def load_users_class(name: str, base: type[_Base]) -> type[_Base]:
    """The class derived from `base` that is named as a file's, a module's or a given one."""
    registry, noun = current_policies(), base.__name__.lower()
    with _LOADING:
        is_new, is_given = name not in registry.classes, name.startswith(GIVEN)
        if is_new:
            found = registry.unpickle(name, noun) if is_given else _load(name, Path.cwd(), noun)
        else:
            found = registry.classes[name]
        where, _, class_name = name.rpartition(":")
        if not (inspect.isclass(found) and issubclass(found, base)):
            cause = f"{class_name} is not" if is_given else f"{where} has no class {class_name}"
            raise InputError(f"{noun} {name}: {cause} derived from {base.__name__}")
        if inspect.isabstract(found):
            raise InputError(f"{noun} {name}: {class_name} {missing_method(base)}")
        registry.classes[name] = found
        if is_new and not is_given and name not in registry.copiers and issubclass(found, Policy):
            registry.watches[name] = IsolationCheck(found, lambda _: True)
    return registry.classes[name]


def _load(name: str, folder: Path, noun: str) -> Any:
    where, _, class_name = name.rpartition(":")
    path = user_path(where, folder).resolve() if where.endswith(".py") else None
    if path and not path.is_file():
        raise InputError(f"{noun} {name}: there is no file {where}")
    folders = [str(folder), *([str(path.parent)] if path else [])]
    current_policies().search(folders)
    hint = ""
    for taken, file in _shadowed_modules(path) if path else ():
        hint = f"the name {taken} is taken by another module, so {file} is not loaded; rename it"
        if taken not in sys.stdlib_module_names:  # `import random` seldom means a random.py
            raise InputError(f"{noun} {name}: {hint}")
    try:
        with _fresh_imports(folders):
            module = _import_file(path) if path else importlib.import_module(where)
            modules = modules_in(folders) | ({module.__name__: module} if path else {})
            if module.__name__ in modules:
                current_policies().copiers[name] = ModuleCopier(modules, module.__name__)
    except (Exception, SystemExit) as error:
        cause = describe_error(error, [str(path)]) + (hint and f"; {hint}")
        raise InputError(f"{noun} {name}: {cause}") from None
    return getattr(module, class_name, None)


def _name_of(policy: str | type[Policy]) -> str:
    return PolicySpec.read(policy).name if isinstance(policy, str) else ""


def fresh_copy(spec: str, noun: str = "policy") -> type[Any] | None:
    """The class as a new process would load it. None if only the class itself is known."""
    registry, name = current_policies(), PolicySpec.read(spec).name
    with _LOADING:
        if name not in registry.copiers:
            return registry.unpickle(name, noun) if name in registry.pickled else None
        try:
            kind: type[Any] = getattr(registry.copiers[name].load(), name.rpartition(":")[2])
        except (Exception, SystemExit) as error:
            cause = describe_error(error, [])
            raise InputError(f"{noun} {name} cannot be loaded twice: {cause}") from None
    return kind


def checked_parameters(spec: PolicySpec, kind: type, noun: str) -> PolicySpec:
    try:
        return PolicySpec(spec.name, parameters.checked(kind, spec.parameters))
    except ValueError as error:
        raise InputError(f"{noun} {printable(spec.label, 200)}: {error}") from None


def checked_spec(policy: str) -> PolicySpec:
    """With the parameters checked by name and type."""
    return checked_parameters(PolicySpec.read(policy), load_policy_class(policy), "policy")


def full_spec(policy: str) -> PolicySpec:
    """With the defaults too, as results store it."""
    spec = checked_spec(policy)
    return PolicySpec(spec.name, parameters.defaults(load_policy_class(policy))).having(
        spec.parameters
    )


def check_fit(
    policy: str | type[Policy],
    sources: int,
    channels: int,
    knows_horizon: bool,
    hide: Collection[str] = (),
) -> None:
    """Refuses a policy that has no meaning in such a world, and names those that have."""

    def unmet(each: str | type[Policy]) -> str | None:
        kind = load_policy_class(each) if isinstance(each, str) else each
        return needs_of(kind).unmet(sources, channels, knows_horizon, hide)

    if reason := unmet(policy):
        name = PolicySpec.read(policy).label if isinstance(policy, str) else policy.__name__
        fitting = ", ".join(each for each in BUILT_IN if not unmet(each))
        raise UnsuitablePolicy(f"policy {printable(name, 200)} {reason}; these fit: {fitting}")


def make_policy(
    policy: str | type[Policy],
    source: int,
    sources: int,
    channels: int,
    seed: int,
    process: Process = "own",
    **told: float,
) -> CheckedPolicy:
    """`told` is what else the source knows, such as the horizon.

    In a `process` that is shared with other sources, each gets its own copy of the user's code.
    """
    check_fit(policy, sources, channels, "horizon" in told)
    kind = load_policy_class(policy) if isinstance(policy, str) else policy
    watch = None
    if process != "compiled" and not kind.__module__.startswith("source_agent.policies."):
        if process == "shared" and isinstance(policy, str) and (copy := fresh_copy(policy)):
            watch = IsolationCheck(kind := copy, is_imported)
            if copy.__module__.startswith(FILE_MODULE):
                weakref.finalize(watch, sys.modules.pop, copy.__module__, None)
        elif process == "shared" and (first := current_policies().watches.get(_name_of(policy))):
            watch = first.for_next_source()
        else:
            watch = IsolationCheck(kind, lambda _: process == "shared")
    # The attributes are set before `__init__`, which a subclass may have with the four arguments.
    inner = kind.__new__(kind)
    own = {name for base in kind.__mro__ if base is not Policy for name in vars(base)}
    vars(inner).update({name: value for name, value in told.items() if name not in own})
    if isinstance(policy, str):
        vars(inner).update(checked_spec(policy).parameters)
    try:
        kind.__init__(inner, source, sources, channels, np.random.default_rng(seed))
    except Exception as error:
        raise policy_error(kind, source, "before the first slot", error) from None
    if watch:
        return IsolationCheckedPolicy(inner, source, sources, channels, watch=watch)
    return CheckedPolicy(inner, source, sources, channels)
