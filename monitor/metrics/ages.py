"""Age of Information: a(1) = 1, then 1 after a success and one more after anything else."""

import numpy as np

from monitor.metrics.slot_block import Flags, Ints


def elapsed_since_success(success: Flags, clock: Ints, last: Ints) -> tuple[Ints, Ints]:
    """On entering each slot, the time since each source's last successful slot began.

    `clock` is when each slot began and `last` when each source's last successful one did. The
    second result is `last` for the slots that follow.
    """
    latest = np.maximum.accumulate(np.vstack([last, np.where(success, clock[:, None], last)]))
    return clock[:, None] - latest[:-1], latest[-1]


def ages_through(success: Flags, entering: Ints) -> tuple[Ints, Ints]:
    """The ages on entering each slot, and the ages after the last."""
    ages, last = elapsed_since_success(success, np.arange(len(success)), -entering)
    return ages, len(success) - last
