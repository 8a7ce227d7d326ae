"""Huber's Gamma Bernoulli Approximation Scheme."""

from bisect import bisect_left
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from distmc.stopping.rule import RelativeRule, Target
from distmc.stored import Array


def miss_probability(k: int, epsilon: float) -> float:
    """The chance that a gamma variable of shape k and rate k - 1 is outside [1/(1 + ε), 1/(1 - ε)]."""
    return float(special.gammainc(k, (k - 1) / (1 + epsilon)) + special.gammaincc(k, (k - 1) / (1 - epsilon)))


@cache
def hits_needed(epsilon: float, delta: float) -> int:
    """The smallest k that misses with probability at most δ."""
    top = 2
    while top < 2**61 and miss_probability(top, epsilon) > delta:
        top *= 2
    return bisect_left(range(top), True, lo=2, key=lambda k: miss_probability(k, epsilon) <= delta)


@dataclass
class Gbas(RelativeRule):
    """Waits for k hits. With one exponential variable a draw, (k - 1) over their sum has a known relative error."""

    target: Target
    n_draws: int = 0
    n_hits: int = 0
    estimate: float | None = None

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        return hits_needed(target.rtol, target.delta) / mean

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        if self.done:
            return
        k = hits_needed(self.target.rtol, self.target.delta)
        hits = np.flatnonzero(rng.random(len(draws)) < draws)
        if self.n_hits + len(hits) < k:
            self.n_draws += len(draws)
            self.n_hits += len(hits)
            return
        self.n_draws += int(hits[k - self.n_hits - 1]) + 1
        self.n_hits = k
        self.estimate = (k - 1) / rng.gamma(self.n_draws)  # The sum of n exponential variables, drawn at once.

    def was_lucky(self, n_left: int) -> bool:
        return self.n_draws * (1 + self.target.rtol) ** 2 > self.n_draws + n_left

    def standard_error(self, deviation: float) -> float:
        return (self.estimate or 0.0) / max(self.n_hits - 2, 1) ** 0.5
