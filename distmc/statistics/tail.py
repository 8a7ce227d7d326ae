"""The largest terms of a sum, which tell whether it rests on a few points; and what else is summed with its weights."""

from dataclasses import dataclass

import numpy as np

from distmc.statistics.scaled import EMPTY, Scaled, factor, magnitude
from distmc.statistics.scores import Filled, Reservoir
from distmc.stored import Array, Stored

KEPT = 128
WIDE, FEWEST_KEPT, MOST_NUMBERS = 1024, 16, 2**20  # From so many outputs on, fewer are kept of each.


def _largest(sizes: Array) -> Array:
    return np.sort(sizes, axis=0)[: -_kept(sizes) - 2 : -1].copy()


def _kept(sizes: Array) -> int:
    return min(max(MOST_NUMBERS // max(sizes.shape[1], 1), FEWEST_KEPT), KEPT)


def _merged(top: Array, new: Array) -> Array:
    """Both are in falling order. Sorting along the short side is slow, so a few rows are slid in one by one."""
    if len(new) > 4 or top.shape[1] < WIDE:
        return _largest(np.concatenate([top, new]))
    for row in new:
        longer = np.empty((min(len(top), _kept(top)) + 1, len(row)))
        longer[0] = row
        np.minimum(top[: len(longer) - 1], row, out=longer[1:])
        np.maximum(longer[: len(top)], top, out=longer[: len(top)])
        top = longer
    return top


@dataclass(frozen=True)
class Tail(Stored):
    """The largest distances of `count` values from a typical one, in falling order, for each output."""

    count: int
    top: Scaled
    products: Array | None = None  # Between the outputs' deviations from their means, in the same units.
    filled: Filled | None = None
    reservoir: Reservoir | None = None

    @staticmethod
    def empty(outputs: int) -> "Tail":
        return Tail(0, Scaled(np.zeros((0, outputs)), np.full(outputs, EMPTY)))

    @staticmethod
    def of(deviations: Scaled) -> "Tail":
        data = deviations.data
        # The maxima of 1,024 groups hold nearly all of the top, at a fraction of the cost.
        sizes = np.abs(data) if len(data) % 1024 else magnitude(data.reshape(-1, 1024, data.shape[1]))
        return Tail(len(data), Scaled(_largest(sizes), deviations.exponent))

    def merge(self, other: "Tail") -> "Tail":
        if not self.count or not other.count:
            return self if self.count else other
        exponent, products = np.maximum(self.top.exponent, other.top.exponent), None
        top = _merged(*(t.data if (t.exponent == exponent).all() else t.at(exponent) for t in (self.top, other.top)))
        if self.products is not None and other.products is not None:
            a, b = (factor(part.top.exponent, exponent) for part in (self, other))
            products = self.products * np.outer(a, a) + other.products * np.outer(b, b)
        filled = self.filled and other.filled and self.filled.plus(other.filled)
        reservoir = self.reservoir and other.reservoir and self.reservoir.plus(other.reservoir)
        return Tail(self.count + other.count, Scaled(top, exponent), products, filled, reservoir)

    def times(self, weight: float) -> "Tail":
        top, products = Scaled(self.top.data * weight, self.top.exponent), self.products
        scores = self.filled and self.filled.times(weight), self.reservoir and self.reservoir.times(weight)
        return Tail(self.count, top, None if products is None else products * weight**2, *scores)

    @property
    def n_largest(self) -> int:
        """How many of the largest values its index rests on."""
        return min(KEPT, self.count // (16 if _kept(self.top.data) > 4 * FEWEST_KEPT else 256), len(self.top.data) - 1)

    @property
    def index_noise(self) -> float:
        """The relative standard error of its index."""
        return max(self.n_largest, 1) ** -0.5

    def index(self) -> Array:
        """Hill's estimate of the tail index: from 1/2 there is no variance, and from 1 no mean.

        It is huge when only a few values stand out at all.
        """
        k = self.n_largest
        if k < 4:
            return np.zeros(len(self.top.exponent))
        logs = np.log(np.maximum(self.top.data[: k + 1], 1e-300))
        return logs[:k].mean(axis=0) - logs[k]
