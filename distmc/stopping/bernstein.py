"""The empirical-Bernstein confidence sequence of Waudby-Smith and Ramdas, valid whenever one stops.

For bets λ in [0, 1) and guesses m in [0, 1] that depend on earlier draws only, exp Σ (λ (X - μ) - (X - m)² ψ(λ)) is a
supermartingale, where ψ(λ) = -ln(1 - λ) - λ. Ville's inequality bounds it at all times at once, and so for 1 - X.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distmc.stopping.rule import Rule, Target
from distmc.stored import Array


def _psi(bet: float) -> float:
    return -math.log1p(-bet) - bet


def _bet(width: float, variance: float) -> float:
    """The one that reaches this half-width soonest."""
    return min(width / (variance + width), 0.95)


@dataclass
class Bernstein(Rule):
    anytime: ClassVar[bool] = True
    target: Target
    n_draws: int = 0
    total: float = 0.0
    misses: float = 0.0  # Σ (X - m)²
    stake: float = 0.0  # Σ λ
    staked: float = 0.0  # Σ λ X
    penalty: float = 0.0  # Σ (X - m)² ψ(λ)
    met: bool = False

    @staticmethod
    def refusal(rtol: float, atol: float, signed: bool) -> str | None:
        return None

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        width = max(target.allowed(mean), 1e-100)
        bet = _bet(width, variance)
        return math.log(2 / target.delta) / max(bet * width - variance * _psi(bet), bet * width / 2)

    def retarget(self, target: Target) -> bool:
        if target.delta != self.target.delta:
            return False
        self.target, self.met = target, self.met and target == self.target
        return True

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        log_odds = math.log(2 / self.target.delta)
        while len(draws) and not self.met:
            # The guess and the bet stand still while the run grows by a quarter.
            x, draws = np.split(draws, [max(self.n_draws // 4, 8)])
            guess, variance = (self.total + 0.5) / (self.n_draws + 1), (self.misses + 0.05) / (self.n_draws + 1)
            horizon = max(self.target.horizon, 1)
            reachable = math.sqrt(2 * variance * log_odds / horizon) + log_odds / horizon
            bet = _bet(max(self.target.allowed(guess), reachable), variance)
            totals, misses = np.cumsum(x), np.cumsum((x - guess) ** 2)
            stakes = self.stake + bet * np.arange(1, len(x) + 1)
            staked, penalties = self.staked + bet * totals, self.penalty + _psi(bet) * misses
            met = (log_odds + penalties) / stakes <= self.target.allowed(staked / stakes)
            last = int(met.argmax()) if met.any() else len(x) - 1
            self.n_draws, self.met = self.n_draws + last + 1, bool(met[last])
            self.total, self.misses = self.total + float(totals[last]), self.misses + float(misses[last])
            self.stake, self.staked, self.penalty = float(stakes[last]), float(staked[last]), float(penalties[last])

    @property
    def done(self) -> bool:
        return self.met

    def answer(self) -> tuple[float, float, float]:
        centre, width = self.staked / self.stake, (math.log(2 / self.target.delta) + self.penalty) / self.stake
        return centre, max(centre - width, 0), min(centre + width, 1)
