"""The record of a run: ages, oracle replay, storage, dashboard and reports."""

from monitor.analysis.results import Run, Sweep, load_run, load_sweep
from shared.model.closed_forms import (
    dlf_regret_bound,
    iid_age,
    kadota_lower_bound,
    rotation_age,
    round_robin_age,
)

__all__ = [
    "Run",
    "Sweep",
    "dlf_regret_bound",
    "iid_age",
    "kadota_lower_bound",
    "load_run",
    "load_sweep",
    "rotation_age",
    "round_robin_age",
]
