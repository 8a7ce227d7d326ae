"""The largest terms of a sum, which tell whether it rests on a few points."""

from dataclasses import dataclass

import numpy as np

from distmc.statistics.scaled import EMPTY, Scaled, magnitude
from distmc.stored import Array, Stored

KEPT = 128


def _largest(sizes: Array) -> Array:
    return np.sort(sizes, axis=0)[: -KEPT - 2 : -1].copy()


@dataclass(frozen=True)
class Tail(Stored):
    """The largest distances of `count` values from a typical one, in falling order, for each output."""

    count: int
    top: Scaled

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
        both = Scaled.concatenate([self.top, other.top])
        return Tail(self.count + other.count, Scaled(_largest(both.data), both.exponent))

    def times(self, weight: float) -> "Tail":
        return Tail(self.count, Scaled(self.top.data * weight, self.top.exponent))

    def index(self) -> Array:
        """Hill's estimate of the tail index: from 1/2 there is no variance, and from 1 no mean.

        It is huge when only a few values stand out at all.
        """
        k = min(KEPT, self.count // 16, len(self.top.data) - 1)
        if k < 4:
            return np.zeros(len(self.top.exponent))
        logs = np.log(np.maximum(self.top.data[: k + 1], 1e-300))
        return logs[:k].mean(axis=0) - logs[k]
