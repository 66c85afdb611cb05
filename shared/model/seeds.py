"""Every random draw of a run comes from a stream named here and derived from the run's seed."""

import hashlib

import numpy as np


def digest(seed: int, name: str) -> bytes:
    """32 bytes that depend on the seed and the name, and reveal neither."""
    return hashlib.sha256(f"aoi-testbed/{seed}/{name}".encode()).digest()


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(digest(seed, name), "big"))


def source_seed(seed: int, source: int) -> int:
    """The seed that source number `source` is told. It fits a signed 32-bit integer."""
    return int.from_bytes(digest(seed, f"source/{source}")[:4], "big") >> 1
