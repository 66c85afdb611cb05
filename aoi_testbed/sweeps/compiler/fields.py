"""The types of attribute that compiled code can hold, and how each is stored as 64-bit words."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_ARRAYS = {np.dtype(name): name for name in ("bool", "int64", "float64")}
GENERATOR = "generator"


@dataclass(frozen=True)
class FieldType:
    element: str
    dimensions: int = 0

    @classmethod
    def of(cls, value: object) -> Self:
        """Raises ValueError with what the value is, if compiled code cannot hold it."""
        if value is None:
            return cls("none")
        if type(value) is np.ndarray:
            if value.dtype not in _ARRAYS:
                raise ValueError(f"an array of {value.dtype}; use dtype=float, int or bool")
            if not (value.ndim and value.flags.carray):
                raise ValueError("an array that is read-only or not in one piece; .copy() it")
            return cls(_ARRAYS[value.dtype], value.ndim)
        if type(value) is np.random.Generator:
            return cls(GENERATOR)
        if type(value) in (bool, np.bool_):
            return cls("bool")
        if type(value) in (float, np.float64):
            return cls("float64")
        if isinstance(value, int | np.int64) and -(2**63) <= int(value) < 2**63:
            return cls("int64")
        raise ValueError(f"a {type(value).__name__}; use a 64-bit number or a numpy array")

    def __str__(self) -> str:
        name = self.element.removesuffix("64")
        return (
            f"a {self.dimensions}-D array of {name}"
            if self.dimensions
            else name.replace("none", "None")
        )

    @property
    def words(self) -> int:
        return 2 + 2 * self.dimensions if self.dimensions else 1

    def as_words(self, value: Any) -> list[int]:
        """An array is not copied: the words point at it, so the value must be kept alive."""
        if self.dimensions:
            return [0, value.ctypes.data, *value.shape, *value.strides]  # 0: no owner to release
        if self.element == GENERATOR:
            return [value.bit_generator.ctypes.bit_generator.value]
        word = np.float64(value).view(np.int64) if self.element == "float64" else value
        return [int(word or 0)]
