"""A function and a threshold as one margin, which is negative exactly where the event happens."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from distmc.errors import InputError
from distmc.problem.integrand import Problem
from distmc.stored import Array

FAR = 1e150  # Stands for an infinite margin, and has a square.


@dataclass(frozen=True)
class LimitState(Problem):
    threshold: float = 0.0
    above: bool = False

    @property
    def neutral(self) -> float:
        """A point that failed counts as outside the event."""
        return -np.inf if self.above else np.inf

    def is_usable(self, raw: Array) -> Array:
        return ~np.isnan(raw)

    def check(self, raw: Array, where: Callable[[int], str]) -> tuple[Array, int]:
        """Infinite values lie on one side of the threshold like any others. NaN lies on neither."""
        margins, unknown = (self.threshold - raw if self.above else raw - self.threshold), np.isnan(raw)
        if unknown.any() and not self.zero_nonfinite:
            raise InputError(
                f"{self.name} returned nan at {where(int(unknown.argmax()))}. Mend it, or pass "
                'nonfinite="zero" to count such points as outside the event'
            )
        return np.where(unknown, FAR, margins.clip(-FAR, FAR)), int(unknown.sum())
