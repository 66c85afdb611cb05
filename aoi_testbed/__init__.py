"""What a user starts: `run` and `sweep` from Python, and the command line that calls them."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from aoi_testbed.api.experiments import IncompleteRun, run, sweep
    from aoi_testbed.api.policy_classes import with_parameters
    from aoi_testbed.medium.interface import Medium
    from monitor import Run, Sweep, load_run, load_sweep
    from shared.errors import InputError, TestbedError
    from shared.kernel import sort_descending
    from shared.model.closed_forms import (
        dlf_regret_bound,
        iid_age,
        kadota_lower_bound,
        rotation_age,
        round_robin_age,
    )
    from source_agent import Needs, Policy
    from source_agent.checked_policy import PolicyError

    __version__: str

__all__ = [
    "IncompleteRun",
    "InputError",
    "Medium",
    "Needs",
    "Policy",
    "PolicyError",
    "Run",
    "Sweep",
    "TestbedError",
    "dlf_regret_bound",
    "iid_age",
    "kadota_lower_bound",
    "load_run",
    "load_sweep",
    "rotation_age",
    "round_robin_age",
    "run",
    "sort_descending",
    "sweep",
    "with_parameters",
]

# Every process of a run imports this package, so a name is loaded only when it is asked for.
_HOMES = {
    "aoi_testbed.api.experiments": ("IncompleteRun", "run", "sweep"),
    "aoi_testbed.api.policy_classes": ("with_parameters",),
    "aoi_testbed.medium.interface": ("Medium",),
    "monitor": ("Run", "Sweep", "load_run", "load_sweep"),
    "shared.errors": ("InputError", "TestbedError"),
    "shared.kernel": ("sort_descending",),
    "shared.model.closed_forms": (
        "dlf_regret_bound",
        "iid_age",
        "kadota_lower_bound",
        "rotation_age",
        "round_robin_age",
    ),
    "source_agent": ("Needs", "Policy"),
    "source_agent.checked_policy": ("PolicyError",),
}


def __getattr__(name: str) -> object:
    if name == "__version__":  # it is set in pyproject.toml
        from shared.system.packages import package_versions

        return package_versions()["aoi-testbed"]
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(home), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*globals(), *__all__]
