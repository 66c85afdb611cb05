"""Fingerprints of the code behind a result, so that old and new results are never mixed."""

import contextlib
import functools
import hashlib
import inspect
import modulefinder
import sys
from collections.abc import Iterable
from pathlib import Path

from shared.config import policy_spec
from shared.config.scenario import Scenario
from shared.system.packages import package_versions
from source_agent.loading import load_policy_class
from source_agent.policy_registry import GIVEN, current_registry

_ROOT = Path(__file__).parents[2]
_DECISIVE = {
    "shared": "kernel policy_spec scenario seeds spelling trace world",
    "source_agent": "guard loading parameters policy policies/* shelf",
    "channel_broker": "arbitration channels",
    "monitor": "figures/*",
    "aoi_testbed": "sweeps/engine sweeps/loops sweeps/players sweeps/workers sweeps/compiler/**/*",
}
_DECISIVE_IF_TIMED = {
    "shared": "limits messages node parts records",
    "source_agent": "*",
    "channel_broker": "*",
    "monitor": "recording",
    "aoi_testbed": "sweeps/timed launch/fault_injector launch/in_process launch/role_process "
    "launch/switchboard launch/virtual_time",
}
_DRAWING = ("numpy", "numba")  # neither promises the same draws in another release
# An import that cannot be followed statically leaves the files found so far.
_NOT_FOLLOWED = (ImportError, SyntaxError, AttributeError)


def _digest(files: Iterable[Path], versions: Iterable[str]) -> str:
    # Line ends are left out, since a clone on another system may have other ones.
    texts = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"".join(texts) + " ".join(versions).encode()).hexdigest()


@functools.cache
def compiler_digest() -> str:
    files = _ROOT.glob("aoi_testbed/sweeps/compiler/**/*.py")
    return _digest(files, (package_versions()[package] for package in _DRAWING))


def _modules_digest(modules_by_package: dict[str, str]) -> str:
    files = (
        file
        for package, modules in modules_by_package.items()
        for module in modules.split()
        for file in _ROOT.glob(f"{package}/{module}.py")
    )
    return _digest(files, (package_versions()[package] for package in _DRAWING))


@functools.cache
def own_digest() -> str:
    return _modules_digest(_DECISIVE)


@functools.cache
def timed_digest() -> str:
    return _modules_digest(_DECISIVE_IF_TIMED)


def _found_digest(finder: modulefinder.ModuleFinder, files: set[Path], packages: set[str]) -> str:
    """What is imported: by text if local, and else by version."""
    found = (getattr(module, "__file__", None) for module in finder.modules.values())
    installed = packages | {name.partition(".")[0] for name in finder.badmodules}
    versions = (
        str(getattr(sys.modules.get(name), "__version__", ""))
        for name in sorted(installed - sys.stdlib_module_names)
    )
    return _digest({*files, *map(Path, filter(None, found))}, versions)


def imports_digest(modules: set[str], path: list[str], packages: set[str]) -> str:
    """For a class: the `modules` that its methods import, and the `packages` that it refers to."""
    finder = modulefinder.ModuleFinder(path, excludes=list(_DECISIVE))
    for module in sorted(modules):
        with contextlib.suppress(*_NOT_FOLLOWED):
            finder.import_hook(module, None, ["*"])
    return _found_digest(finder, set(), packages)


def _file_digest(name: str) -> str:
    file = Path(inspect.getfile(load_policy_class(name)))
    finder = modulefinder.ModuleFinder(
        [str(file.parent), str(Path.cwd())], excludes=list(_DECISIVE)
    )
    with contextlib.suppress(*_NOT_FOLLOWED):
        finder.run_script(str(file))
    return _found_digest(finder, {file}, set())


def _policy_digest(policy: str) -> str:
    registry, name = current_registry(), policy_spec.PolicySpec.read(policy).name
    if name.startswith(GIVEN):
        return registry.pickled[name]["digest"]
    if name not in registry.digests:
        registry.digests[name] = _file_digest(name)
    return registry.digests[name]


def code_digest(scenario: Scenario) -> str:
    custom = filter(policy_spec.is_custom_policy, scenario.policy)
    timed = [timed_digest()] if scenario.slot_ms else []
    return "+".join([own_digest(), *timed, *map(_policy_digest, custom)])
