"""Installed packages: their versions, and a clear error for an optional one that is missing."""

import contextlib
import functools
import platform
import shlex
import sys
from collections.abc import Iterator
from importlib import metadata

from shared.errors import TestbedError

# Those that have a marker in pyproject.toml, or belong to an extra.
_MAY_BE_ABSENT = (
    "amqtt",
    "gymnasium",
    "matplotlib",
    "numba",
    "pandas",
    "pettingzoo",
    "pyarrow",
    "scipy",
)


class MissingPackage(TestbedError, ImportError):
    """An ImportError too, for code that can do without the package."""


@contextlib.contextmanager
def needing(purpose: str, otherwise: str = "") -> Iterator[None]:
    """Turn a failed import of an optional package into one line. `otherwise` is another remedy."""
    try:
        yield
    except ModuleNotFoundError as error:
        if error.name not in _MAY_BE_ABSENT:
            raise
        remedy = f"run `{shlex.quote(sys.executable)} -m pip install {error.name}`"
        raise MissingPackage(
            f"{purpose} needs {error.name}, which is not installed: {remedy}"
            + (f", or {otherwise}" if otherwise else ""),
            name=error.name,
        ) from None


@functools.cache
def package_versions() -> dict[str, str]:
    packages = ("aoi-testbed", "numpy", "numba", "pydantic", "paho-mqtt", "aiomqtt", "amqtt")
    versions = {"python": platform.python_version()}
    for package in packages:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions
