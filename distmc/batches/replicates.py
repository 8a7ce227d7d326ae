"""Independent randomisations of a quasi-random sequence, driven through a frozen sampler."""

import itertools
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from distmc.batches.batch import PointBatch, scored
from distmc.batches.plan import Plan, ceil_pow2, floor_pow2
from distmc.batches.summaries import Sums
from distmc.samplers.base import Points, Sampler
from distmc.sequences import quasirandom
from distmc.sequences.streams import Stream
from distmc.statistics.moments import Moments, correlation, has_correlations, is_wide, products, squared, summarise
from distmc.statistics.scaled import LN2, Scaled
from distmc.statistics.tail import Tail
from distmc.statistics.values import Values
from distmc.statistics.weights import log_sum
from distmc.stopping import heavy_tails
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored
from distmc.surrogates.polynomials import Surrogate


@dataclass(frozen=True)
class Design(Stored):
    """How points are made and values are corrected. The mean of the corrected values is always the integral."""

    sampler: Sampler
    surrogate: Surrogate | None = None
    sequence: str = "sobol"

    def residuals(self, points: Points, values: Values) -> Scaled:
        """The weighted values, less the surrogate's."""
        weighted = values.scaled(points.log_weight)
        if self.surrogate is None:
            return weighted
        guess = Values(-self.surrogate.evaluate(points.u)).scaled(points.log_weight)
        return weighted.plus(guess.shifted(self.surrogate.integral.exponent))


@dataclass(frozen=True)
class Samples(Stored):
    """Points to learn from, with the logarithm of the integrand's size at each."""

    u: Array
    log_size: Array

    @staticmethod
    def of(u: Array, values: Values, log_scale: Array | None, emphasis: Array | float = 1) -> "Samples":
        """Outputs are added up, each relative to its own scale."""
        if is_wide(values.raw) and not values.log:
            return Samples(u, _log_totals(values.scaled(), log_scale, emphasis))
        logs = values.log_sizes
        if logs.shape[1] == 1:
            return Samples(u, logs[:, 0])
        scale = log_sum(logs) - np.log(len(u)) if log_scale is None else log_scale
        return Samples(u, log_sum((logs - np.where(scale > -1e300, scale - np.log(emphasis), 0)).T))

    @staticmethod
    def concatenate(parts: "list[Samples]") -> "Samples":
        # One layout, however the parts travelled, since it decides how later sums round.
        u = np.asfortranarray(np.concatenate([part.u for part in parts]))
        return Samples(u, np.concatenate([part.log_size for part in parts]))


def _log_totals(values: Scaled, log_scale: Array | None, emphasis: Array | float) -> Array:
    """The same for very many outputs, where a logarithm of each value would cost more than the integrand."""
    sizes = np.abs(values.data)
    scale = Scaled(sizes.mean(axis=0), values.exponent).log() if log_scale is None else log_scale
    log_factors = values.exponent * LN2 - np.where(scale > -1e300, scale - np.log(emphasis), 0)
    with np.errstate(divide="ignore"):
        return np.log(np.einsum("ij,j->i", sizes, np.exp(log_factors - log_factors.max()))) + log_factors.max()


@dataclass(frozen=True, kw_only=True)
class ReplicateBatch(PointBatch):
    """The points from `start` to `start + n` of `count` replicates, from the `first` on."""

    is_drawn: ClassVar[bool] = True
    is_scored: ClassVar[bool] = True
    design: Design
    stream: Stream
    first: int
    count: int
    start: int
    n: int
    blocks: int = 1  # A long job goes on for this many ranges of n,
    done: int = 0  # less the replicates of the first range that were split off.

    @property
    def size(self) -> int:
        return (self.count * self.blocks - self.done) * self.n

    def split(self, block: int) -> tuple[Self, Self | None]:
        if self.n > block:  # Block by block, and within each replicate by replicate.
            assert self.blocks == 1 and not self.done
            return replace(self, n=block, blocks=self.n // block).split(block)
        count = min(block // self.n, self.count - self.done)
        head = replace(self, first=self.first + self.done, count=count, blocks=1, done=0)
        if self.done + count < self.count:
            return head, replace(self, done=self.done + count)
        if self.blocks > 1:
            return head, replace(self, start=self.start + self.n, blocks=self.blocks - 1, done=0)
        return head, None

    def uniform(self) -> Array:
        design, replicates = self.design, range(self.first, self.first + self.count)
        return quasirandom.draw(design.sequence, self.stream, replicates, design.sampler.inputs, self.start, self.n)

    def points(self) -> Points:
        return self.design.sampler.draw(self.uniform())

    def volumes(self, points: Points) -> Array | None:
        return points.weights()

    def terms(self, points: Points, values: Values) -> Scaled | None:
        return values.scaled(points.log_weight)

    def reduce(self, points: Points, values: Values) -> Any:
        moments, tail = summarise(terms := self.design.residuals(points, values), np.full(self.count, self.n))
        return Sums(moments, self.scored(tail, points, values, terms))

    def scored(self, tail: Tail, points: Points, values: Values, terms: Scaled) -> Tail:
        stream = self.stream.child(self.first, self.start)
        return scored(tail, points.u, terms, values.binning, np.full(self.count, self.n), stream, True)


@dataclass
class Replicates(Stored):
    """The running means of the replicates. Each stage extends them all to the next power of two."""

    design: Design
    stream: Stream
    moments: Moments
    tail: Tail
    n: int = 0  # Points asked of each replicate.
    stages: int = 0  # Those pending.
    last: Estimate | None = None

    @staticmethod
    def of(design: Design, stream: Stream, count: int, outputs: int) -> "Replicates":
        return Replicates(design, stream, Moments.empty(count, outputs), Tail.empty(outputs))

    @property
    def count(self) -> int:
        return len(self.moments.count)

    def extend(self, plan: Plan, n: int) -> None:
        """Ask for `n` points of each replicate: any power of two at first, and then as many as there are."""
        plan.add(self._batch(0, self.count, self.n, n))
        self.n += n
        self.stages += 1

    def run_on(self, plan: Plan, first: int, widen: bool = True) -> None:
        """Keep two stages pending while the budget lasts, so that workers never wait for the verdict on one."""
        while self.stages < 2 and self.n < 2**47:
            n = self.n or min(floor_pow2(first), floor_pow2(plan.remaining // self.count))
            if n * self.count > plan.remaining:
                break
            self.extend(plan, n)
        # What cannot pay for a doubling buys replicates.
        if not self.stages and 0 < self.n <= plan.remaining and widen:
            more = plan.remaining // self.n
            plan.add(self._batch(self.count, more, 0, self.n))
            grown = Moments.empty(self.count + more, plan.outputs)
            grown.absorb(self.moments)
            self.moments, self.stages = grown, 1

    @property
    def n_needed(self) -> int:
        """The points that the first pending stage still lacks."""
        return (self.count * self.n >> self.stages - 1) - self.tail.count

    def next_stages(self, plan: Plan, most: int) -> list[PointBatch]:
        """Up to so many doublings after those pending, as far as the budget allows."""
        starts = [self.n << k for k in range(most)]
        return [self._batch(0, self.count, n, n) for n in starts if 0 < (2 * n - self.n) * self.count <= plan.remaining]

    def complete(self, plan: Plan) -> None:
        """With nothing pending, ask for the points that bring every replicate to the next power of two."""
        counts, first = self.moments.count.tolist(), 0
        self.n = ceil_pow2(max(counts)) if any(counts) else 0
        self.stages = int(min(counts) < self.n)
        for start, equals in itertools.groupby(counts):
            count = len(list(equals))
            while start < self.n:
                length = start & -start or self.n  # A range must begin at a multiple of its length.
                plan.add(self._batch(first, count, start, length))
                start += length
            first += count

    def _batch(self, first: int, count: int, start: int, n: int) -> ReplicateBatch:
        return ReplicateBatch(design=self.design, stream=self.stream, first=first, count=count, start=start, n=n)

    def tell(self, batch: ReplicateBatch, sums: Sums) -> Estimate | None:
        """Take a batch. Returns an estimate at the end of a stage."""
        self.moments.absorb(sums.moments, batch.first)
        self.tail = self.tail.merge(sums.tail)
        if self.n_needed > 0:
            return None
        self.stages -= 1
        self.last = self._estimate()
        return self.last

    def _estimate(self) -> Estimate:
        means, exponent = self.moments.mean, self.moments.exponent
        value = means[0] + (means - means[0]).mean(axis=0)
        error = np.sqrt(squared(means - value).sum(axis=0) / (self.count - 1) / self.count)
        tail = self.tail.times(1 / self.tail.count)
        # Replicates of a step agree exactly, though each may be off by a point. Nor can rounding be averaged away.
        error = np.maximum(error, 2.0**-50 * self.deviation())
        bias = np.maximum(heavy_tails.unseen_terms(tail), _tied(means)) * tail.top.at(exponent)[0]
        if self.last is not None:  # Few replicates often agree by luck, but no doubling gains more than this.
            error = np.maximum(error, Scaled(self.last.standard_error, self.last.exponent).at(exponent) / 3)
        between = correlation(products(means - value)) if has_correlations(means) else None
        return Estimate(value, error, exponent, self.count - 1, tail=tail, bias=bias, correlation=between)

    def deviation(self) -> Array:
        """The standard deviation of one corrected value, in the units of the moments."""
        means = self.moments.mean
        return np.sqrt(self.moments.variance.mean(axis=0) + squared(means - means[0]).mean(axis=0))


def _tied(means: Array) -> Array:
    return (means == means[0]).all(axis=0)


def replicates_for(budget: int, least: int) -> int:
    """From `least` to twice as many, so that a power of two of points in each nearly fills the budget."""
    return budget // floor_pow2(budget // least)
