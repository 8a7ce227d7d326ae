"""A user's family of nested sets, as a sampler of Poisson counts."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.problem.integrand import Identified
from distmc.stored import Array

MOST_STEPS = 10**5


@dataclass(frozen=True)
class NestedSets(Identified):
    shrink: Callable[..., Any]
    outer: float
    inner: float
    core: Callable[..., Any] | None

    def identity(self) -> dict[str, Any]:
        return {"outer": self.outer, "inner": self.inner}

    def __call__(self, rng: np.random.Generator, n: int) -> Array:
        """For each of n runs, how many sets it meets before it lands in the innermost."""
        counts, going, beta = np.zeros(n), np.arange(n), np.full(n, self.outer)
        for _ in range(MOST_STEPS):
            new = np.asarray(self.shrink(rng, beta.copy()), dtype=float)
            if new.shape != beta.shape or not (new <= beta).all():
                raise InputError("shrink(rng, beta) must return one index for each beta, and none larger than it")
            outside = new[new > self.inner]
            if len(np.unique(outside)) < len(outside) // 2:
                raise InputError(
                    "shrink returned the same index for many runs. It must draw each point on its own, and the sets' "
                    "measure must be continuous"
                )
            going, beta = going[new > self.inner], outside
            counts[going] += 1
            if not len(going):
                return counts
        raise InputError(f"a run had not reached the inner set after {MOST_STEPS:,} steps: is its measure 0?")
