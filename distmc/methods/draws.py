"""Batches of independent, identically distributed draws."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from distmc.methods.base import RangeBatch, floor_pow2
from distmc.sampling.moments import Moments, summarise
from distmc.sampling.samplers import Points, Sampler
from distmc.sampling.scaled import Scaled
from distmc.sampling.streams import Stream
from distmc.sampling.tail import Tail
from distmc.sampling.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stored import Stored


@dataclass(frozen=True, kw_only=True)
class Draws(RangeBatch):
    adaptive: ClassVar[bool] = False
    stream: Stream
    sampler: Sampler
    keep: bool = False  # Return the weighted values too.
    thin: tuple[float, float] | None = None  # Turn each value into one end of this range, keeping its mean.
    every: int | None = None  # The size of a batch, if the user has fixed it.

    def split(self, block: int) -> tuple[Self, Self | None]:
        # Batches grow with the run, so that the unused tail of the last one is a small part of it.
        return self.cut(self.start + (self.every or min(max(floor_pow2(self.start / 4), 256), block)))

    def points(self) -> Points:
        return self.sampler.draw(self.stream.uniform(self.size, self.sampler.inputs, self.start))

    def reduce(self, points: Points, values: Values) -> tuple[Moments, Tail, Scaled | None]:
        if self.thin is not None:
            low, high = self.thin
            height = self.stream.generator("height", self.start).random((self.size, 1))
            level = high + np.log1p(height * np.expm1(low - high)) if values.log else low + (high - low) * height
            values = Values(np.where(values.raw > level, high, low), values.log, values.log_jacobian)
        weighted = values.scaled(points.log_weight)
        return *summarise(weighted), weighted if self.keep else None


@dataclass
class RunningMean(Stored):
    """The mean of all the draws so far."""

    moments: Moments
    tail: Tail
    reported: int = 0

    @staticmethod
    def empty(outputs: int) -> "RunningMean":
        return RunningMean(Moments.empty(1, outputs), Tail.empty(outputs))

    def add(self, moments: Moments, tail: Tail, last: bool) -> Estimate | None:
        """Take a batch. Returns an estimate at every 5% of growth, which keeps the history short."""
        self.moments.absorb(moments)
        self.tail = self.tail.merge(tail)
        if not last and self.tail.count < 1.05 * self.reported:
            return None
        self.reported = self.tail.count
        return Estimate.of_mean(self.moments, self.tail)
