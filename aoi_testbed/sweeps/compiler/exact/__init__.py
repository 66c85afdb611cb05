"""What a translated policy calls. Each function gives Python's result, or gives up."""

from typing import Any

from aoi_testbed.sweeps.compiler.exact import arithmetic, arrays, draws, functions, indexing
from aoi_testbed.sweeps.compiler.exact.base import DEFINED

__all__ = ["arithmetic", "arrays", "draws", "functions", "indexing"]


def __getattr__(name: str) -> Any:
    if name not in DEFINED:
        raise AttributeError(name)
    return DEFINED[name]
