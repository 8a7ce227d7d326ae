"""The mean and the error of a few quasi-random replicates, from the blocks within them.

Each aligned block of 2^k points of a Sobol' replicate is a net of its own. Its mean has variance V(2^k), which falls as
k^(-2 rate). Three or four replicates say little of V(n), so their halves, quarters and eighths estimate it too.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from distmc.batches.plan import ceil_pow2, floor_pow2
from distmc.statistics.moments import Moments, correlation, has_correlations, is_wide, products, squared, summarise_wide
from distmc.statistics.scaled import Scaled, factor
from distmc.statistics.tail import Tail
from distmc.stored import Array, Ints, Stored

BINS = 16  # For each replicate.
FEWEST_REPLICATES = 2.5  # A budget goes to two whole ones and a part of a third, at least.
MEDIAN_POINTS = 32  # Enough to find a typical value.
SLOWEST = 0.4  # The least rate. It is below plain sampling's 1/2, as noise may make it.
TRUSTED_RATE = 0.5  # Of the rate above 1/2, in going from blocks to replicates. V falls in steps, and often stalls.
FASTEST = 1.5  # Owen's rate for a smooth integrand.


def lengths_within(total: int, begun: list[int]) -> list[int]:
    """The best lengths for `total` points in replicates that have begun at these: a power of two in each but one."""
    count = math.ceil(FEWEST_REPLICATES)
    begun = begun + [0] * (count - len(begun))
    n = max(floor_pow2((total - sum(begun[count:])) / FEWEST_REPLICATES), ceil_pow2(max(begun)))
    lengths = []
    spare = total - sum(begun)
    for length in [*begun, *[0] * count]:
        more = max(min(n - length, spare), 0)
        if length + more < n:
            more -= more % 2  # So that no call has a single point.
        lengths.append(length + more)
        spare -= more
    return [length for length in lengths if length]


def lengths_reaching(total: float, begun: list[int], evenly: bool) -> list[int]:
    """The next lengths with at least `total` points in all. They grow by a seventh to a quarter at a step.

    A step doubles the shortest replicate, which keeps each a net. `evenly`, it adds a quarter of a net to them all.
    """
    lengths = list(begun)
    while sum(lengths) < total or lengths == begun:
        shortest = min(lengths)
        if evenly:
            step = max(floor_pow2(shortest) // 4, 2)
            lengths = [max(length, (shortest // step + 1) * step) for length in lengths]
        else:
            lengths[lengths.index(shortest)] = 2 * floor_pow2(shortest)
    return lengths


def precisions(lengths: list[int], rate: float) -> Array:
    """One over the variance of each replicate's mean, for values of variance 1."""

    def of_sum(n: int) -> float:
        return sum(2.0 ** (k * (2 - 2 * rate)) for k in range(n.bit_length()) if n >> k & 1)

    def of_prefix(n: int) -> float:
        """A sum over a union of nets, or over one net less such a union."""
        net = ceil_pow2(n)
        return min(of_sum(n), of_sum(net) + of_sum(net - n))

    return np.array([n * n / of_prefix(n) if n else 0.0 for n in lengths])


def summarise_bins(values: Scaled, counts: Ints) -> tuple[Moments, Tail]:
    """The moments of consecutive bins of so many values, and the largest distances from one median of them all.

    A bin may be so small that its own median is the largest value of all.
    """
    if is_wide(values.data):
        return summarise_wide(values, counts)
    sample = np.sort(values.data[:: max(len(values.data) // MEDIAN_POINTS, 1) | 1], axis=0)
    typical = sample[(len(sample) - 1) // 2]
    deviations = Scaled(values.data - typical, values.exponent)
    return Moments.about(typical, deviations, counts), Tail.of(deviations)


class Spread(NamedTuple):
    """The replicates' mean and its error, for each output."""

    value: Array
    standard_error: Array
    dof: int
    deviation: Array  # Of one value.
    rate: Array
    correlation: Array | None


@dataclass
class Blocks(Stored):
    """The moments of `BINS` consecutive bins of `width` points in each replicate, and the largest values of all."""

    moments: Moments
    tail: Tail
    width: int = 1

    @staticmethod
    def empty(outputs: int) -> "Blocks":
        return Blocks(Moments.empty(0, outputs), Tail.empty(outputs))

    @property
    def lengths(self) -> list[int]:
        return self.moments.count.reshape(-1, BINS).sum(axis=1).tolist()

    def add(self, replicates: Array, starts: Array, moments: Moments, tail: Tail) -> None:
        """Take groups of points, each of which begins at a place in a replicate and lies within one bin."""
        groups = max(len(self.moments.count), (int(replicates.max()) + 1) * BINS)
        bins = np.arange(len(self.moments.count))
        before = self.width
        self.width = max(self.width, ceil_pow2(math.ceil((starts + moments.count).max() / BINS)))
        if self.width > before or groups > len(bins):
            self.moments = self.moments.regrouped(bins - bins % BINS + bins % BINS * before // self.width, groups)
        index = replicates * BINS + starts // self.width
        first = int(index[0])
        if not (np.diff(index) == 1).all():
            moments = moments.regrouped(index - first, int(index[-1]) - first + 1)
        self.moments.absorb(moments, first)
        self.tail = self.tail.merge(tail)
        vars(self).pop("spread", None)

    def _block_means(self, size: int) -> Array:
        """The means (blocks, outputs) of the full aligned blocks of so many points."""
        parts = size // self.width
        is_full = self.moments.count.reshape(-1, parts).sum(axis=1) == size
        return self.moments.mean.reshape(-1, parts, self.moments.mean.shape[1]).mean(axis=1)[is_full]

    @cached_property
    def spread(self) -> Spread:
        """The variance is the mean of those that the replicates, their halves, quarters and eighths suggest."""
        lengths = self.lengths
        n = floor_pow2(max(lengths))
        wholes = self.moments.regrouped(np.arange(len(self.moments.count)) // BINS, len(lengths))
        deviation = np.sqrt(wholes.regrouped(np.zeros(len(lengths), np.int64), 1).variance[0])
        blocks = {size: self._block_means(size) for size in (max(n // pieces, self.width) for pieces in (2, 4, 8))}
        variances = {size: _variance(means) if len(means) > 1 else deviation**2 for size, means in blocks.items()}
        with np.errstate(divide="ignore", invalid="ignore"):
            gains = sum(np.log(deviation**2 / v) for v in variances.values()) / math.log(max(math.prod(variances), 2))
        rate = np.clip(np.nan_to_num(gains / 2, nan=0.5), SLOWEST, FASTEST)

        precision = precisions(lengths, float(rate.min()))
        means = wholes.mean[precision > 0]
        weights = precision[precision > 0] / precision.sum()
        value = means[0] + weights @ (means - means[0])
        between = weights @ squared(means - value) / max(len(means) - 1, 1)
        n_wholes = precision.sum() / precisions([n], float(rate.min()))[0]
        power = 1 + 2 * TRUSTED_RATE * np.maximum(rate - 0.5, 0)
        shrinking = {size: (size / n) ** power / n_wholes for size in blocks}
        within = [variances[size] * shrinking[size] for size in blocks]
        dof = max(len(means) * min(n, 2) - 1, 1)  # Those of the halves. With more, runs that stop at a tolerance miss.

        covariance = None
        if has_correlations(means):
            gaps = [np.sqrt(weights / max(len(means) - 1, 1))[:, None] * (means - value)]
            for size, each in blocks.items():
                if len(each) > 1:
                    gaps.append((each - each.mean(axis=0)) * np.sqrt(shrinking[size] / (len(each) - 1)))
            covariance = products(np.concatenate(gaps))
        error = np.sqrt(np.mean([between, *within], axis=0))
        return Spread(value, error, dof, deviation, rate, correlation(covariance))

    def largest(self) -> Array:
        """The largest distance of a value from a typical one, in the units of the moments."""
        return self.tail.top.data[0] * factor(self.tail.top.exponent, self.moments.exponent)


def _variance(means: Array) -> Array:
    gaps = means - means[0]
    return squared(gaps - gaps.mean(axis=0)).sum(axis=0) / (len(means) - 1)
