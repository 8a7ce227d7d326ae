"""Values that were NaN so far out in the tails of the inputs that they may not matter."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distmc.stored import Array, Stored

REMOTE = 1e-5  # A tail chance. Draws from the inputs themselves seldom go further, but those of a search often do.


def tail_chances(u: Array) -> Array:
    """For each of the quantiles (n, d), about the chance that a uniform point lies as far out.

    A point may be far out along one axis (Bonferroni's bound), or a little along many (Fisher's combined test).
    """
    gaps = np.maximum(2 * np.minimum(u, 1 - u), 1e-300)
    dim = u.shape[1]
    return np.minimum(dim * gaps.min(axis=1), special.gammaincc(dim, -np.log(gaps, order="C").sum(axis=1)))


@dataclass(frozen=True)
class RemoteNans(Stored):
    count: int
    chance: float  # The tail chance of the one that is least far out.
    where: str  # That one, in words.

    def plus(self, other: "RemoteNans | None") -> "RemoteNans":
        if other is None:
            return self
        nearest = max(self, other, key=lambda each: (each.chance, each.where))
        return RemoteNans(self.count + other.count, nearest.chance, nearest.where)
