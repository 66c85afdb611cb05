"""Hashes of the code behind a result, so that old and new results are never mixed."""

import contextlib
import functools
import hashlib
import inspect
import modulefinder
import re
import sys
from collections.abc import Callable, Iterable
from pathlib import Path

from aoi_testbed.medium.lookup import load_medium_class, users_medium
from shared.config import policy_spec
from shared.config.scenario import Scenario
from shared.system.packages import package_versions
from source_agent.policy_lookup import load_policy_class
from source_agent.user_policies import GIVEN, OUR_PACKAGES, current_policies

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^ *(?:from (\S+) import (\([^)]*|.*)|import (\S+))", re.MULTILINE)
_RANDOM_PACKAGES = ("numpy", "numba")  # neither promises the same draws in another release
# An import that cannot be followed statically leaves the files found so far.
_NOT_FOLLOWED = (ImportError, SyntaxError, AttributeError)


def _digest(files: Iterable[Path], versions: Iterable[str]) -> str:
    # Line ends are left out, since a clone on another system may have other ones.
    texts = sorted(file.read_bytes().replace(b"\r\n", b"\n") for file in files)
    return hashlib.sha256(b"".join(texts) + " ".join(versions).encode()).hexdigest()


def _our_files(modules: Iterable[str]) -> set[Path]:
    """The files of these modules, and of all of ours that they import, even in a function."""
    found, waiting = set[Path](), list(modules)
    while waiting:
        stem = _ROOT / waiting.pop().replace(".", "/")
        for file in {stem.with_name(f"{stem.name}.py"), stem / "__init__.py"} - found:
            if file.is_file():
                found.add(file)
                for home, names, module in _IMPORT.findall(file.read_text(encoding="utf-8")):
                    if (home or module).partition(".")[0] in OUR_PACKAGES:
                        inner = (f"{home}.{name}" for name in re.findall(r"\b[a-z]\w*", names))
                        waiting += [home or module, *inner]
    return found


@functools.cache
def modules_digest(*modules: str) -> str:
    versions = (package_versions()[package] for package in _RANDOM_PACKAGES)
    return _digest(_our_files(modules), versions)


def _found_digest(finder: modulefinder.ModuleFinder, files: set[Path], packages: set[str]) -> str:
    """Hashes the text of each local module that was found, and the version of each other one."""
    found = (getattr(module, "__file__", None) for module in finder.modules.values())
    installed = packages | {name.partition(".")[0] for name in finder.badmodules}
    versions = (
        str(getattr(sys.modules.get(name), "__version__", ""))
        for name in sorted(installed - sys.stdlib_module_names)
    )
    return _digest({*files, *map(Path, filter(None, found))}, versions)


def imports_digest(modules: set[str], path: list[str], packages: set[str]) -> str:
    """For a class: the `modules` that its methods import, and the `packages` that it refers to."""
    finder = modulefinder.ModuleFinder(path, excludes=OUR_PACKAGES)
    for module in sorted(modules):
        with contextlib.suppress(*_NOT_FOLLOWED):
            finder.import_hook(module, None, ["*"])
    return _found_digest(finder, set(), packages)


def _file_digest(kind: type) -> str:
    file = Path(inspect.getfile(kind))
    finder = modulefinder.ModuleFinder([str(file.parent), str(Path.cwd())], excludes=OUR_PACKAGES)
    with contextlib.suppress(*_NOT_FOLLOWED):
        finder.run_script(str(file))
    return _found_digest(finder, {file}, set())


def _class_digest(spec: str, load: Callable[[str], type]) -> str:
    registry, name = current_policies(), policy_spec.PolicySpec.read(spec).name
    if name.startswith(GIVEN):
        return registry.pickled[name]["digest"]
    if name not in registry.digests:
        registry.digests[name] = _file_digest(load(name))
    return registry.digests[name]


def code_digest(scenario: Scenario) -> str:
    custom = filter(policy_spec.is_custom_policy, scenario.policy)
    built_in = (each.partition(".")[0] for each in policy_spec.BUILT_IN.values())
    policies = sorted({f"source_agent.policies.{module}" for module in built_in})
    own = modules_digest("aoi_testbed.sweeps.workers", *policies)
    digests = [own, *(_class_digest(policy, load_policy_class) for policy in custom)]
    if medium := users_medium(scenario):
        digests.append(_class_digest(medium, load_medium_class))
    return "+".join(digests)
