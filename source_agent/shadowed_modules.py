"""Finds the user's modules that Python would pass over for another of the same name."""

import ast
import contextlib
import importlib.machinery
import importlib.util
import sys
from collections.abc import Iterator
from pathlib import Path

_OURS = ("source_agent", "channel_broker", "monitor", "shared", "aoi_testbed")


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


def passed_over(policy_file: Path) -> Iterator[tuple[str, Path]]:
    """Each name that the policy imports in vain from its own folder, with the file it means."""
    folder, seen, waiting = policy_file.parent, {policy_file}, [policy_file]
    is_our_checkout = (folder / "source_agent/policy.py").is_file()
    while waiting:
        for name in _imported_names(waiting.pop()):
            beside = importlib.machinery.PathFinder.find_spec(name, [str(folder)])
            if not (beside and beside.origin) or (is_our_checkout and name in _OURS):
                continue
            if (file := Path(beside.origin).resolve()) in seen:
                continue
            seen.add(file)
            if _is_loaded_from(name, file):
                waiting.append(file)
            else:
                yield name, file


def is_standard(name: str) -> bool:
    return name in sys.stdlib_module_names
