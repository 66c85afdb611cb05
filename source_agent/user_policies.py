"""Holds the user's policies and medium for one run or sweep, in each process that plays them.

Nothing loaded for one experiment serves the next, so an edit between the two always counts.
"""

import base64
import contextlib
import functools
import importlib.abc
import linecache
import pickle
import secrets
import site
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from importlib.machinery import ModuleSpec
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, TypedDict

from shared.config.policy_spec import PolicySpec
from shared.errors import InputError, printable

# Starts the name of a policy that was given as a class. No module can be called so.
GIVEN = "class:"

# Starts the module name of a policy's file, which may well be called random.py or monitor.py.
FILE_MODULE = "_aoi_policy_"

OUR_PACKAGES = ["source_agent", "channel_broker", "monitor", "shared", "aoi_testbed"]


class PickledPolicy(TypedDict):
    """A class on its way to another process. It goes by pipe or by Dask, never over MQTT."""

    pickled: str
    python: str
    digest: str
    texts: dict[str, list[str]]  # by file name, for the compiler and for errors
    labels: dict[str, str]
    path: list[str]  # for what its methods import


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    ours = [Path(__file__).parents[1] / package for package in OUR_PACKAGES]
    folders += map(str, ours)
    return tuple(f"{form}/" for each in folders for form in (each, Path(each).resolve()))


def is_installed(path: str) -> bool:
    return f"{path}/".startswith(_libraries()) or "-packages/" in path


def users_modules() -> dict[str, ModuleType]:
    """The loaded modules that the user may be editing."""
    found = {}
    for name, module in sys.modules.copy().items():
        if type(module) is ModuleType and name == module.__name__ != "__main__":
            file = str(vars(module).get("__file__"))
            if file.endswith(".py") and not is_installed(file):
                found[name] = module
    return found


class ModuleCopier(importlib.abc.Loader):
    """Runs a policy's modules again as they first were, even if their files are edited since."""

    def __init__(self, modules: Mapping[str, ModuleType], main: str) -> None:
        self._main = main
        self._files = {name: str(module.__file__) for name, module in modules.items()}
        self._code = {
            name: compile(Path(file).read_bytes(), file, "exec", dont_inherit=True)
            for name, file in self._files.items()
        }

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if not (file := self._files.get(name)):
            return None
        package = [str(Path(file).parent)] if Path(file).name == "__init__.py" else None
        return spec_from_file_location(name, file, loader=self, submodule_search_locations=package)

    def exec_module(self, module: ModuleType) -> None:
        exec(self._code[module.__name__], vars(module))

    def load(self) -> ModuleType:
        """A policy file's copy stays in `sys.modules` under a new name, so that pickle finds it."""
        earlier = {name: sys.modules.pop(name) for name in self._files if name in sys.modules}
        sys.meta_path.insert(0, self)
        try:
            if not self._main.startswith(FILE_MODULE):
                return importlib.import_module(self._main)
            spec = self.find_spec(self._main)
            assert spec
            spec.name = FILE_MODULE + secrets.token_hex(8)
            module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
            exec(self._code[self._main], vars(module))
            return module
        finally:
            sys.meta_path.remove(self)
            for name in self._files:
                sys.modules.pop(name, None)
            sys.modules.update(earlier)


class UserPolicies:
    def __init__(self, pickled: Mapping[str, PickledPolicy] | None = None) -> None:
        self.pickled = dict(pickled or {})
        self.classes: dict[str, type[Any]] = {}
        self.copiers: dict[str, ModuleCopier] = {}
        self.watches: dict[str, Any] = {}  # a IsolationCheck for each class that cannot be copied
        self.digests: dict[str, str] = {}
        self._undo = contextlib.ExitStack()

    def search(self, folders: list[str]) -> None:
        """Let policies import from these folders until the registry is closed."""
        sys.path += folders
        self._undo.callback(_stop_searching, folders, set(sys.modules))

    def unpickle(self, name: str, noun: str) -> type[Any]:
        if name not in self.pickled:
            raise InputError(f"{noun} {name} was a class in Python; give the class itself again")
        sent = self.pickled[name]
        if sent["python"] != (here := sys.implementation.cache_tag):
            raise InputError(f"{noun} {name} comes from {sent['python']}; a worker has {here}")
        if missing := [folder for folder in sent["path"] if folder not in sys.path]:
            self.search(missing)
        for file, lines in sent["texts"].items():
            if linecache.getlines(file) != lines:
                linecache.cache[file] = (0, None, lines, file)  # without a time, it is kept
                self._undo.callback(linecache.cache.pop, file, None)
        try:
            kind: type[Any] = pickle.loads(base64.b64decode(sent["pickled"]))
        except Exception as error:
            cause = f"{type(error).__name__}: {printable(error, 200)}"
            raise InputError(f"{noun} {name} cannot be rebuilt from its copy: {cause}") from None
        return kind

    def pickled_for(self, spec: str | None) -> dict[str, PickledPolicy]:
        """What a process needs to load this one policy or medium, and no other class."""
        name = spec and PolicySpec.read(spec).name
        return {key: sent for key, sent in self.pickled.items() if key == name}

    def close(self) -> None:
        self._undo.close()

    @contextlib.contextmanager
    def in_use(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


def modules_in(folders: list[str]) -> dict[str, ModuleType]:
    """The user's loaded modules that an import from these folders would find."""
    return {
        name: module
        for name, module in users_modules().items()
        for stem in (Path(folder, name.partition(".")[0]) for folder in folders)
        if str(module.__file__).startswith((f"{stem}.py", f"{stem}/"))
    }


def _stop_searching(folders: list[str], loaded_before: set[str]) -> None:
    for name in modules_in(folders).keys() - loaded_before:
        sys.modules.pop(name, None)
    for folder in folders:
        if places := [place for place, entry in enumerate(sys.path) if entry == folder]:
            del sys.path[places[-1]]


_current: ContextVar[UserPolicies] = ContextVar("policy_registry")
_DEFAULT_REGISTRY = UserPolicies()


def current_policies() -> UserPolicies:
    return _current.get(_DEFAULT_REGISTRY)


def file_label(file: str) -> str:
    """A file's name, or what a notebook calls the cell."""
    for sent in current_policies().pickled.values():
        if file in sent["labels"]:
            return sent["labels"][file]
    with contextlib.suppress(KeyError, AttributeError, TypeError):
        return " ".join(sys.modules["IPython"].get_ipython().compile.format_code_name(file))
    return Path(file).name
