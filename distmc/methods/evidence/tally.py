"""What is known under one proposal: its draws' mean weight, which is the estimate, and what chains hold against it."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmc.statistics.moments import Moments, summarise
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import Tail
from distmc.statistics.weights import log_sum, normalised
from distmc.stored import Array, Stored

BEYOND = math.log(2)  # Over the largest weight drawn.


@dataclass
class Tally(Stored):
    moments: Moments = field(default_factory=lambda: Moments.empty(1, 1))
    tail: Tail = field(default_factory=lambda: Tail.empty(1))
    samples: Posterior | None = None
    states: list[Array] = field(default_factory=list)  # Of each walk: ln of their weights, and of the umbrella.

    @property
    def size(self) -> int:
        return self.tail.count

    @property
    def log_z(self) -> float:
        return float(Scaled(self.moments.mean[0], self.moments.exponent).log()[0])

    @property
    def efficiency(self) -> float:
        """Effective samples for each draw."""
        mean, variance = self.moments.mean[0, 0], self.moments.variance[0, 0]
        return float(mean**2 / (mean**2 + variance)) if mean else 0.0

    @property
    def noise(self) -> float:
        """The standard error of `log_z`."""
        return math.sqrt((1 / max(self.efficiency, 1e-12) - 1) / max(self.size, 1))

    @property
    def largest_share(self) -> float:
        """That of the heaviest draw in the estimate, beyond a usual one's."""
        return math.exp(float(self.tail.top.log()[0, 0]) - self.log_z) / self.size if self.samples else 0.0

    @property
    def unreached(self) -> float:
        """The share of the posterior at weights beyond any that was drawn, as the chains see it."""
        if not self.states or self.samples is None:
            return 0.0
        log_w, log_umbrella = np.hstack(self.states)
        log_largest = self.log_z + math.log1p(self.largest_share * self.size)
        return float(normalised(-log_umbrella) @ (log_w > log_largest + BEYOND))

    def add(self, log_w: Array, samples: Posterior | None, wanted: int, rng: np.random.Generator) -> None:
        if samples is not None and self.samples is not None:
            shares = normalised(np.array([self.log_z + math.log(self.size), log_sum(log_w)]))
            samples = Posterior.pooled([self.samples, samples], shares.tolist())
        self.samples = samples.thinned(rng, wanted) if samples else self.samples
        moments, tail = summarise(Scaled.exp(log_w[:, None]))
        self.moments.absorb(moments)
        self.tail = self.tail.merge(tail)
