"""Hoeffding's inequality, which uses the range of the values and nothing else."""

import math
from dataclasses import dataclass

import numpy as np

from distmc.stopping.rule import Rule, Target
from distmc.stored import Array

GROWTH = 1.15


def _half_width(n: float, delta: float) -> float:
    return math.sqrt(math.log(2 / delta) / (2 * n))


@dataclass
class Hoeffding(Rule):
    """An absolute tolerance fixes the number of draws. A relative one takes looks, the j-th at δ / (j (j + 1))."""

    target: Target
    n_draws: int = 0
    total: float = 0.0
    n_looks: int = 0
    half_width: float | None = None

    @staticmethod
    def refusal(rtol: float, atol: float, signed: bool) -> str | None:
        return None if rtol or atol else "needs rtol or atol above 0"

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        delta = target.delta / 300 if target.rtol else target.delta
        return (_half_width(1, delta) / max(target.allowed(mean), 1e-100)) ** 2

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        target = self.target
        widest = max(target.allowed(0), target.allowed(1))
        while len(draws) and not self.done:
            look = self.n_looks + 1
            delta = target.delta / (look * (look + 1)) if target.rtol else target.delta
            left = math.ceil((_half_width(1, delta) / widest) ** 2 * GROWTH**self.n_looks) - self.n_draws
            self.total += float(draws[:left].sum())
            self.n_draws += len(draws[:left])
            if len(draws) < left:
                return
            draws, self.n_looks, half_width = draws[left:], look, _half_width(self.n_draws, delta)
            if not target.rtol or half_width <= target.allowed(self.total / self.n_draws):
                self.half_width = half_width

    @property
    def done(self) -> bool:
        return self.half_width is not None

    def answer(self) -> tuple[float, float, float] | None:
        if self.half_width is None:
            return None
        mean = self.total / self.n_draws
        return mean, mean - self.half_width, mean + self.half_width
