"""Means and variances that merge without cancellation."""

from dataclasses import dataclass

import numpy as np

from distmc.sampling.scaled import EMPTY, Scaled, factor
from distmc.stored import Array, Ints, Stored


def squared(values: Array) -> Array:
    return values.real**2 + values.imag**2 if np.iscomplexobj(values) else values * values


@dataclass
class Moments(Stored):
    """Count, mean and sum of squared deviations of g groups of values with m outputs.

    `count` has shape (g,). `mean` and `m2` have shape (g, m), in units of 2**exponent and its square.
    """

    count: Ints
    mean: Array
    m2: Array
    exponent: Array

    @staticmethod
    def empty(groups: int, outputs: int) -> "Moments":
        zeros = np.zeros((groups, outputs))
        return Moments(np.zeros(groups, np.int64), zeros, zeros.copy(), np.full(outputs, EMPTY))

    @staticmethod
    def of(values: Scaled, counts: Ints | None = None) -> "Moments":
        """The moments of consecutive groups of rows, none of them empty. By default all rows are one group."""
        data = values.data
        counts = np.array([len(data)]) if counts is None else counts
        starts = np.cumsum(counts) - counts

        def spread(rows: Array) -> Array:
            return rows if len(counts) == 1 else np.repeat(rows, counts, axis=0)

        # Measured from a group's first value, a constant has exactly no variance.
        centred = data - spread(data[starts])
        offset = np.add.reduceat(centred, starts) / counts[:, None]
        centred -= spread(offset)
        return Moments(counts, data[starts] + offset, np.add.reduceat(squared(centred), starts), values.exponent)

    def absorb(self, other: "Moments", first: int = 0) -> None:
        """Merge `other` into the groups from `first` on, by the update of Chan, Golub and LeVeque."""
        if (other.exponent > self.exponent).any() or other.mean.dtype != self.mean.dtype:
            exponent = np.maximum(self.exponent, other.exponent)
            shrink = factor(self.exponent, exponent)
            self.mean = (self.mean * shrink).astype(np.result_type(self.mean, other.mean))
            self.m2, self.exponent = self.m2 * shrink**2, exponent
        shrink = factor(other.exponent, self.exponent)
        rows = slice(first, first + len(other.count))
        before = self.count[rows]
        share = (other.count / np.maximum(before + other.count, 1))[:, None]
        step = other.mean * shrink - self.mean[rows]
        self.mean[rows] += step * share
        self.m2[rows] += other.m2 * shrink**2 + squared(step) * (before[:, None] * share)
        self.count[rows] += other.count

    @property
    def variance(self) -> Array:
        """The unbiased variance of one value in each group."""
        return self.m2 / np.maximum(self.count - 1, 1)[:, None]
