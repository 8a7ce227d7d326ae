"""Mixtures of shifted normal laws that differ from round ones along a few axes only, so they suit any dimension."""

from dataclasses import dataclass, replace

import numpy as np

from distmc.samplers.base import pick
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Shift(Stored):
    """A normal law with `spreads` along the orthonormal rows of `axes`, and the spread `rest` across them."""

    mean: Array  # (d,)
    axes: Array  # (k, d)
    spreads: Array  # (k,)
    rest: float = 1.0

    @staticmethod
    def round(mean: Array, spread: float = 1.0) -> "Shift":
        return Shift(mean, np.zeros((0, len(mean))), np.zeros(0), spread)

    def at_least(self, spread: float) -> "Shift":
        """With no axis narrower than this. The rest only goes up to 1, since more costs dearly in many dimensions."""
        return replace(self, spreads=np.maximum(self.spreads, spread), rest=max(self.rest, 1))

    def place(self, s: Array) -> Array:
        """Points (n, d) from standard normal ones."""
        return self.mean + self.rest * s + (s @ self.axes.T * (self.spreads - self.rest)) @ self.axes

    def log_ratio(self, z: Array, squares: Array) -> Array:
        """ln of its density over the standard one, at points (n, d) with these squared lengths."""
        along = z @ self.axes.T - self.axes @ self.mean
        distances = (squares - 2 * z @ self.mean + self.mean @ self.mean) / self.rest**2
        distances += (along * along) @ (self.spreads**-2 - self.rest**-2)
        log_volume = np.log(self.spreads).sum() + (len(self.mean) - len(self.spreads)) * np.log(self.rest)
        return (squares - distances) / 2 - log_volume


@dataclass(frozen=True)
class ShiftMixture(Stored):
    parts: tuple[Shift, ...]
    probability: Array

    @staticmethod
    def of(parts: list[tuple[Shift, float]]) -> "ShiftMixture":
        shifts, shares = zip(*parts, strict=True)
        return ShiftMixture(shifts, np.array(shares) / sum(shares))

    def place(self, choices: Array, s: Array) -> Array:
        """Points (n, d), from a uniform number and d standard normal ones each."""
        which, z = pick(self.probability, choices), np.empty(s.shape)
        for k in np.unique(which):
            z[which == k] = self.parts[k].place(s[which == k])
        return z

    def log_ratio(self, z: Array) -> Array:
        squares = np.einsum("ij,ij->i", z, z)
        return log_sum(
            np.array([part.log_ratio(z, squares) for part in self.parts]) + np.log(self.probability)[:, None]
        )
