"""Packs the files that a user's policy needs, but none of a run's settings, medium or results."""

import ast
import contextlib
import dataclasses
import importlib.machinery
import io
import os
import re
import tarfile
from collections.abc import Iterator
from pathlib import Path

from aoi_testbed.compose.user_settings import outside_error
from aoi_testbed.inputs.folders import RESULTS
from aoi_testbed.inputs.scenario_file import looks_like_trace, read_scenario_file
from aoi_testbed.medium.lookup import users_medium
from monitor.storage.run_store import DATABASE
from monitor.storage.sweep_store import SWEEP_DATABASE
from shared.config.policy_spec import PolicySpec
from shared.config.scenario import Scenario
from shared.errors import InputError, printable
from shared.system.files import text_encoding, user_path

MAX_BYTES = 200_000_000

_IGNORED = re.compile(r"\..*|__pycache__")
_SECRET_NAME = re.compile(
    r".*\.(env|log)|nohup\.out|(docker-)?compose\b.*\.ya?ml|device-passwords\.txt|report\.html"
)
_SECRET_TEXT = re.compile(r'\bAOI_[A-Z0-9_]+"?[ \t]*[=:]|"trace_sha256"')
_SECRET_KEYS = {"mu", "source_mu", "mu_changes", "k7", "seed", "vary"}
_SECRET_KEYS |= {"source_mu_run", "power_db", "medium"}
_FOLDER_MARKS = (DATABASE, SWEEP_DATABASE, "pyvenv.cfg")
_START_BYTES = 100_000


def _is_a_scenario(path: Path) -> bool:
    for for_sweep in (False, True):
        with contextlib.suppress(InputError):
            return bool(_SECRET_KEYS & read_scenario_file(path, for_sweep).keys())
    return False


def _has_secret_content(file: Path) -> bool:
    if file.suffix == ".py":
        return False
    with file.open("rb") as stream:
        raw = stream.read(_START_BYTES)
    start = raw.decode(text_encoding(raw[:4]), errors="replace")
    return bool(
        _SECRET_TEXT.search(start)
        or looks_like_trace(file, start[:2000])
        or (".toml" in file.name and _is_a_scenario(file))
    )


def _imported_names(file: Path) -> Iterator[str]:
    with contextlib.suppress(SyntaxError, ValueError):  # the source that loads it names the line
        for node in ast.walk(ast.parse(file.read_bytes())):
            if isinstance(node, ast.Import):
                yield from (each.name.partition(".")[0] for each in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


def _is_installed(module: str) -> bool:
    return importlib.machinery.PathFinder.find_spec(module) is not None


def _module_files(module: str, folder: Path) -> list[Path]:
    found = [folder / f"{module}.py", *(folder / module).rglob("*.py")]
    return [file.resolve() for file in found if file.is_file()]


def _medium_files(medium: str) -> tuple[Path | None, set[Path]]:
    """The medium's folder, and its code with all that it imports from the project. Both are real.

    An installed medium has neither.
    """
    where = PolicySpec.read(medium).name.rpartition(":")[0]
    if where.endswith(".py"):
        if not (file := user_path(where).resolve()).is_relative_to(Path.cwd()):
            raise outside_error(where)
        if not file.is_file():
            raise InputError(f"there is no medium file {printable(where, 200)}")
        home, waiting = file.parent, [file]
    elif _is_installed(module := where.partition(".")[0]):
        return None, set()
    else:
        home = Path(module if Path(module).is_dir() else ".").resolve()
        waiting = _module_files(module, Path())
    code = set[Path]()
    while waiting:
        if (file := waiting.pop()) not in code:
            code.add(file)
            for module in set(_imported_names(file)):
                if not _is_installed(module):
                    waiting += [*_module_files(module, Path()), *_module_files(module, home)]
    return home, code


class PolicyFiles:
    """Paths are relative to the project's folder, which is the working directory."""

    def __init__(self, scenario: Scenario) -> None:
        self.withheld: set[Path] = set()
        self._project = Path.cwd()
        self._files: dict[Path, Path] = {}  # the real file, by its name in the container
        self._followed: set[Path] = set()
        self._bytes = 0
        named = (os.environ.get("AOI_SCENARIO"), scenario.k7, ".env", RESULTS)
        paths = [user_path(each) for each in named if each]
        self._secrets = [path for path in paths if path.exists()]
        medium = users_medium(scenario)
        try:
            self._medium_folder, self._medium_code = (
                _medium_files(medium) if medium else (None, set())
            )
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None

    def add(self, policy: str) -> str:
        """Add the policy's files. Return the policy's name inside the container."""
        spec = PolicySpec.read(policy)
        where, _, class_name = spec.name.rpartition(":")
        try:
            if where.endswith(".py"):
                file = self._add_file(user_path(where))
                return str(dataclasses.replace(spec, name=f"{file}:{class_name}"))
            if not _is_installed(module := where.partition(".")[0]):
                if Path(module).is_dir():
                    self._add_module(module, Path())
                else:
                    self._add_file(Path(f"{module}.py"))
        except OSError as error:
            raise InputError(f"cannot read {error.filename}: {error.strerror}") from None
        return policy

    def archive(self) -> bytes:
        packed = io.BytesIO()
        with tarfile.open(fileobj=packed, mode="w", dereference=True) as archive:
            for name, file in self._files.items():
                archive.add(file, str(name))
        return packed.getvalue()

    def _add_file(self, given: Path) -> Path:
        if not given.resolve().is_relative_to(self._project):
            raise outside_error(given)
        if not given.is_file():
            raise InputError(f"there is no policy file {printable(given, 200)}")
        file = given.resolve().relative_to(self._project)
        self._refuse_medium_code(file)
        # In a folder that has both, nothing tells the policy's data from the medium's.
        is_shared = file.parent.resolve() == self._medium_folder
        self._add_tree(file if is_shared else file.parent)
        if file not in self._files:
            raise InputError(f"{file} is hidden or among results, so no source gets it; move it")
        self._follow_imports(file, file.parent)
        if is_shared:
            sent = {each for name in self._files for each in (name, *name.parents)}
            beside = (each for each in file.parent.iterdir() if not _IGNORED.fullmatch(each.name))
            self.withheld |= set(beside) - sent
        return file

    def _follow_imports(self, file: Path, home: Path) -> None:
        if file in self._files and file not in self._followed:
            self._followed.add(file)
            for module in set(_imported_names(file)):
                if not _is_installed(module):
                    self._add_module(module, home)

    def _add_module(self, module: str, home: Path) -> None:
        """A policy imports from the project's folder as well as from `home`, its own."""
        for folder in {Path(), home}:
            for path in (folder / module, folder / f"{module}.py"):
                if path.is_dir() or path.suffix:
                    self._refuse_medium_code(path)
                    self._add_tree(path)
                    for file in [each for each in self._files if each.is_relative_to(path)]:
                        if file.suffix == ".py":
                            self._follow_imports(file, home)

    def _add_tree(self, path: Path, above: tuple[Path, ...] = ()) -> None:
        """Links are followed within the project, and judged by what they lead to as well."""
        real = Path(os.path.realpath(path))
        if path in self._files or real in above or not real.is_relative_to(self._project):
            return
        real_parts = real.relative_to(self._project).parts
        if any(map(_IGNORED.fullmatch, (path.name, *real_parts))) or not os.access(real, os.R_OK):
            return
        if self._is_secret(real) or self._is_the_mediums(real, (*above, real)[0]):
            self.withheld.add(path)
        elif real.is_dir():
            for each in sorted(path.iterdir()):
                self._add_tree(each, (*above, real))
        elif real.is_file():
            self._files[path] = real
            self._bytes += real.stat().st_size
            if self._bytes > MAX_BYTES:
                raise InputError(
                    f"with {printable(path, 200)}, the policy's folder is over the limit of "
                    f"{MAX_BYTES:,} bytes; give the policy a folder of its own"
                )

    def _refuse_medium_code(self, needed: Path) -> None:
        if shared := [file for file in self._medium_code if file.is_relative_to(needed.resolve())]:
            name = printable(os.path.relpath(min(shared)), 200)
            raise InputError(
                f"the policy and the medium both use {name}, and "
                "sources must not get the medium's code; give each its own files"
            )

    def _is_the_mediums(self, real: Path, wanted: Path) -> bool:
        """Of the medium's folder, a source gets only a `wanted` part that the policy names."""
        folder = self._medium_folder
        if not folder:
            return False
        is_named = folder in wanted.parents and real.is_relative_to(wanted)
        return real in self._medium_code or (real.is_relative_to(folder) and not is_named)

    def _is_secret(self, real: Path) -> bool:
        inner = [each for each in (real, *real.parents) if self._project in each.parents]
        return (
            any(each.samefile(secret) for each in inner for secret in self._secrets)
            or any(os.path.lexists(each / mark) for each in inner for mark in _FOLDER_MARKS)
            or bool(
                real.is_file() and (_SECRET_NAME.fullmatch(real.name) or _has_secret_content(real))
            )
        )
