"""Every random draw of a run comes from a stream named here and derived from the run's seed."""

import hashlib

import numpy as np

from shared.kernel import kernel


def digest(seed: int, name: str) -> bytes:
    """32 bytes that depend on the seed and the name, and reveal neither."""
    return hashlib.sha256(f"aoi-testbed/{seed}/{name}".encode()).digest()


def stream(seed: int, name: str) -> np.random.Generator:
    return np.random.default_rng(int.from_bytes(digest(seed, name), "big"))


def source_seed(seed: int, source: int) -> int:
    """The seed that source number `source` is told. It fits a signed 32-bit integer."""
    return int.from_bytes(digest(seed, f"source/{source}")[:4], "big") >> 1


@kernel
def _mix(word: int) -> int:
    """A hash of 32 bits. Its products stay below 2⁶³, so compiled code gives what Python does."""
    word &= 0xFFFFFFFF
    word = (word ^ word >> 16) * 0x21F0AAAD & 0xFFFFFFFF
    word = (word ^ word >> 15) * 0x735A2D97 & 0xFFFFFFFF
    return word ^ word >> 15


@kernel
def keyed_uniform(key: int, index: int) -> float:
    """Draw number `index` of the stream `key`, in (0, 1). It can be asked for in any order."""
    return (_mix(_mix(index + key) ^ key >> 32) + 0.5) / 2**32
