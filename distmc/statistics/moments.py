"""Means and variances that merge without cancellation."""

from dataclasses import dataclass

import numpy as np

from distmc.statistics.scaled import EMPTY, Scaled, factor
from distmc.statistics.tail import Tail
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
    def about(typical: Array, deviations: Scaled, counts: Ints) -> "Moments":
        """The moments of consecutive groups of rows, given as deviations from a typical value of each group."""
        data, starts = deviations.data, np.cumsum(counts) - counts
        total = np.add.reduceat(data, starts)
        squares = np.vdot(data, data).real if total.size == 1 else np.add.reduceat(squared(data), starts)
        m2 = np.maximum(squares - squared(total) / counts[:, None], 0)
        return Moments(counts, typical + total / counts[:, None], m2, deviations.exponent)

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

    def regrouped(self, index: Ints, groups: int) -> "Moments":
        """With each group merged into the one that `index` names for it. The index must not fall."""
        merged, rows = Moments.empty(groups, len(self.exponent)), np.flatnonzero(self.count)
        merged.mean, merged.exponent = merged.mean.astype(self.mean.dtype), self.exponent
        if len(rows):
            index, count, mean = index[rows], self.count[rows], self.mean[rows]
            starts = np.flatnonzero(np.diff(index, prepend=-1))
            targets, total = index[starts], np.add.reduceat(count, starts)
            merged.count[targets], merged.mean[targets] = total, mean[starts]
            merged.mean[targets] += (
                np.add.reduceat((mean - merged.mean[index]) * count[:, None], starts) / total[:, None]
            )
            between = squared(mean - merged.mean[index]) * count[:, None]
            merged.m2[targets] = np.add.reduceat(self.m2[rows] + between, starts)
        return merged

    @property
    def variance(self) -> Array:
        """The unbiased variance of one value in each group."""
        return self.m2 / np.maximum(self.count - 1, 1)[:, None]


def summarise(values: Scaled, counts: Ints | None = None, share: Array | None = None) -> tuple[Moments, Tail]:
    """The moments of consecutive groups of rows (by default one), and the tail of all, with a weight for each group.

    Both are taken about a median of three values. So a constant has exactly no variance, and an offset neither cancels
    nor hides the tail.
    """
    data = values.data
    counts = np.array([len(data)]) if counts is None else counts
    rows = np.cumsum(counts) - counts + np.arange(3)[:, None] * (counts - 1) // 2
    typical = np.sort(data[rows], axis=0)[1]
    deviations = data - (typical if len(counts) == 1 else np.repeat(typical, counts, axis=0))
    moments = Moments.about(typical, Scaled(deviations, values.exponent), counts)
    if share is not None:
        deviations *= np.repeat(share, counts)[:, None]
    return moments, Tail.of(Scaled(deviations, values.exponent))
