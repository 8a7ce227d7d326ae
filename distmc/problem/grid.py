"""An integer grid as a domain."""

import math
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem.domain import Domain, check_dim
from distmc.statistics.scaled import Scaled
from distmc.stored import Array

LONGEST = 2**44  # A float64 in the unit interval picks a cell of a longer axis unevenly.


class Grid(Domain):
    def __init__(self, shape: Any, most_enumerated: int) -> None:
        sizes = np.ravel(np.array(shape, dtype=object)).tolist()
        if not sizes or np.ndim(np.array(shape, dtype=object)) > 1:
            raise InputError(f"shape must hold the length of each axis, not {shape!r}")
        self.shape = tuple(checks.whole("each length in shape", size, 0, LONGEST) for size in sizes)
        self.dim, cells = check_dim(len(sizes)), math.prod(self.shape)
        self.enumerated = 0 < cells <= most_enumerated
        if not self.enumerated:  # Otherwise the method gives the sum itself, which keeps whole numbers exact.
            power = cells.bit_length()
            self.volume = Scaled(np.array([cells / 2**power]), np.array([float(power)]))

    def map(self, u: Array) -> tuple[Array, Array | None]:
        sizes = np.array(self.shape)
        return np.minimum((u * sizes).astype(np.int64), np.maximum(sizes - 1, 0)), None

    def discrete_axes(self) -> Array:
        return np.ones(self.dim, bool)

    def log_boundary_volume(self, u: Array) -> None:
        """No cell is too small to resolve."""

    def corners(self, u: Array) -> Array:
        return u * self.shape

    def describe(self) -> dict[str, Any]:
        return {"shape": self.shape}
