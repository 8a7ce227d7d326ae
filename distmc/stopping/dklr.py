"""The rule of Dagum, Karp, Luby and Ross, with GBAS as its first stage."""

import math
from dataclasses import dataclass

import numpy as np

from distmc.stopping.gbas import Gbas
from distmc.stopping.rule import RelativeRule, Target
from distmc.stored import Array


def _rough(target: Target) -> Target:
    return Target(min(0.5, math.sqrt(target.rtol)), 0.0, target.delta / 3)


def _psi(target: Target) -> float:
    root = math.sqrt(target.rtol)
    return 8 * (math.e - 2) * (1 + root) * (1 + 2 * root) * math.log(3 / target.delta) / target.rtol**2


@dataclass
class Dklr(RelativeRule):
    """A rough mean sizes a run of pairs; their variance sizes the run that gives the answer. No draw serves twice."""

    target: Target
    n_draws: int = 0
    rough: Gbas | None = None
    n_pairs: int = 0
    n_final: int = 0
    left: int = 0  # Draws until the present stage ends.
    total: float = 0.0
    unpaired: float | None = None
    estimate: float | None = None

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        epsilon = target.rtol
        later = 2 * epsilon / mean + max(variance, epsilon * mean) / mean**2
        return Gbas.cost(_rough(target), mean, variance) + _psi(target) * later

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        self.rough = self.rough or Gbas(_rough(self.target))
        if not self.rough.done:
            self.rough.feed(draws, rng)
            draws = draws[self.rough.n_draws - self.n_draws :]
            self.n_draws = self.rough.n_draws
        if self.rough.estimate is None or self.done:
            return
        mean, epsilon = self.rough.estimate, self.target.rtol
        if not self.n_pairs:
            self.n_pairs = math.ceil(_psi(self.target) * epsilon / mean)
            self.left = 2 * self.n_pairs
        if not self.n_final:
            taken, draws = self._take(draws)
            self._add_pairs(taken)
            if self.left:
                return
            rho = max(self.total / self.n_pairs, epsilon * mean)
            self.n_final = self.left = math.ceil(_psi(self.target) * rho / mean**2)
            self.total = 0.0
        self.total += float(self._take(draws)[0].sum())
        if not self.left:
            self.estimate = self.total / self.n_final

    def standard_error(self, deviation: float) -> float:
        return deviation / math.sqrt(self.n_final)

    def _take(self, draws: Array) -> tuple[Array, Array]:
        n = min(self.left, len(draws))
        self.left -= n
        self.n_draws += n
        return draws[:n], draws[n:]

    def _add_pairs(self, draws: Array) -> None:
        if self.unpaired is not None:
            draws = np.concatenate([[self.unpaired], draws])
        self.unpaired = float(draws[-1]) if len(draws) % 2 else None
        self.total += float(((draws[:-1:2] - draws[1::2]) ** 2).sum()) / 2
