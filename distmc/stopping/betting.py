"""Betting against each candidate mean, with bets that are recalculated for the count at which the run should end.

A bettor against "the mean is at most m" multiplies its wealth by 1 + λ (X - m). If that claim is true the wealth is a
supermartingale, whatever λ the earlier draws suggest, so by Ville's inequality it reaches 1/α with probability at most
α. As in STaR-Bets (Voráček and Orabona), λ follows from the wealth still lacking and the draws still left. It is the
bet that would turn normal draws into exactly 1/α or nothing, so the count nears the central limit's.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special

from distmc.stopping.bernstein import Bernstein
from distmc.stopping.rule import Rule, Target
from distmc.stored import Array

RESERVE = 0.1  # Of δ, for a confidence sequence that serves if the bets fall short or the run is cut off.
PILOT = 1 / 25  # Of the count, to place the claims by.
CLAIMS = 600  # Near the mean they then lie a fortieth of the tolerance apart.
BOLDEST = 0.9  # The part of its wealth that a bettor may stake on one draw.
STEPS = 16  # A bet stands for one in so many of the draws that are left.
AIM = 1.05  # Times the wealth that is needed, since bets shrink to nothing near their aim.
MARGIN = 1.2  # On the central limit's count. With less, more runs fall back on the reserve than that saves.
OVERTIME = 0.01  # Of the count: what a bettor takes to be left once the count has passed.


def _alpha(target: Target) -> float:
    return target.delta * (1 - RESERVE) / 2


def _reserved(target: Target) -> Target:
    return replace(target, delta=target.delta * RESERVE)


def _count(target: Target, mean: float, variance: float) -> float:
    """The draws that the spread asks for, and those that the boldest bet needs even with no spread."""
    width, alpha = max(target.allowed(mean), 1e-100), _alpha(target)
    spread = MARGIN * special.ndtri(alpha) ** 2 * variance / width**2
    return spread - math.log(alpha) * max(mean, 1 - mean) / (BOLDEST * width)


def log_gain(bet: Array, gaps: Array, x: Array, most_lost: Array) -> Array:
    """For each bet, a lower bound on Σ ln(1 + z) with z = bet (x + gap), if no z can be below -`most_lost`.

    ln(1 + z) = z - z²/2 + z³/3 - z⁴ ∫ t³/(1 + z t) dt over [0, 1], so four sums of powers of x serve all bets.
    """
    squares, n = x * x, len(x)
    s1, s2, s3, s4 = x.sum(), squares.sum(), (squares * x).sum(), (squares * squares).sum()
    first = s1 + n * gaps
    second = s2 + gaps * (2 * s1 + n * gaps)
    third = s3 + gaps * (3 * s2 + gaps * (3 * s1 + n * gaps))
    fourth = s4 + gaps * (4 * s3 + gaps * (6 * s2 + gaps * (4 * s1 + n * gaps)))
    return bet * (first - bet * (second / 2 - bet * (third / 3 - bet * fourth / (4 * (1 - most_lost)))))


@dataclass
class Betting(Rule):
    anytime: ClassVar[bool] = True
    most_outputs: ClassVar[int] = 16  # Each takes some hundredths of a second.
    target: Target
    n_draws: int = 0
    reserve: Bernstein | None = None
    mean: float = 0.0
    squares: float = 0.0  # About the mean.
    n_pilot: int = 0
    claims: Array | None = None  # Rising bounds on the mean of X, and in a second row on that of 1 - X.
    log_wealth: Array | None = None  # Over the wealth that refutes the claim.

    @staticmethod
    def refusal(rtol: float, atol: float, signed: bool) -> str | None:
        return None

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        return _count(target, mean, variance) * (1 + PILOT)

    def retarget(self, target: Target) -> bool:
        """Towards a tighter tolerance the bets are spent, and new ones cost less than the reserve would."""
        old = self.target
        if target.delta != old.delta or target.rtol < old.rtol or target.atol < old.atol:
            return False
        self.target = target
        return self.reserve is None or self.reserve.retarget(_reserved(target))

    @property
    def variance(self) -> float:
        return (self.squares + 1 / (self.n_draws + 1)) / (self.n_draws + 1)

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        target, self.reserve = self.target, self.reserve or Bernstein(_reserved(self.target))
        while len(draws) and not self.done:
            n = self.n_draws
            count = _count(target, self.mean, self.variance) if target.rtol or target.atol else target.horizon
            if self.claims is None and n >= max(PILOT * count, 8):
                self.place_claims()
            end = self.n_pilot + count if target.rtol or target.atol else count
            left = max(end - n, OVERTIME * count, 1)
            step = PILOT * count - n + 1 if self.claims is None else max(left, 4 * (n - end)) / STEPS
            x, draws = np.split(draws, [max(int(min(step, n / 2 + 8)), 1)])
            self.bet(x, left)
            self.reserve.feed(x, rng)
            self.n_draws, shift = n + len(x), float(x.mean()) - self.mean
            self.squares += float(x.var()) * len(x) + shift**2 * n * len(x) / self.n_draws
            self.mean += shift * len(x) / self.n_draws

    def place_claims(self) -> None:
        """Densely where the mean may be, and ever more thinly beyond."""
        reach = 2 * math.sqrt(self.variance / self.n_draws) + 1 / self.n_draws
        offsets = reach * np.tan(np.linspace(-np.pi / 2, np.pi / 2, CLAIMS + 2)[1:-1])
        self.claims, self.n_pilot = np.clip(np.array([[self.mean], [1 - self.mean]]) + offsets, 0, 1), self.n_draws
        self.log_wealth = np.full(self.claims.shape, math.log(_alpha(self.target)))

    def bet(self, x: Array, left: float) -> None:
        if self.claims is None or self.log_wealth is None:
            return
        sides = zip(self.claims, self.log_wealth, (1, -1), (self.mean, 1 - self.mean), strict=True)
        for all_claims, log_wealth, sign, mean in sides:
            claims, log_chance = all_claims[open_ := log_wealth < 0], log_wealth[open_] - math.log(AIM)
            bet = np.exp(-(special.ndtri_exp(log_chance) ** 2) / 2 - log_chance)
            bet = np.minimum(bet / math.sqrt(2 * math.pi * self.variance * left), BOLDEST / np.maximum(claims, 0.5))
            log_wealth[open_] += log_gain(bet, mean - claims, sign * (x - self.mean), bet * claims)

    def interval(self) -> tuple[float, float]:
        """A claim counts only if all below it are refuted too, so only the first true one can cause a miss."""
        assert self.reserve is not None
        _, low, high = self.reserve.answer()
        if self.claims is not None and self.log_wealth is not None:
            least, most = (self.claims * np.logical_and.accumulate(self.log_wealth >= 0, axis=1)).max(axis=1)
            low, high = max(low, float(least)), min(high, 1 - float(most))
        return min(low, high), max(low, high)

    def slack(self, low: float, high: float) -> float:
        """How far from the interval's middle an estimate may lie, with both ends within its tolerance."""
        spare = float(self.target.allowed((low + high) / 2)) - (high - low) / 2
        return spare / (1 + self.target.rtol / (1 + self.target.rtol))

    @property
    def done(self) -> bool:
        if self.reserve is None or not self.n_draws or not (self.target.rtol or self.target.atol):
            return False
        return self.reserve.done or self.slack(*self.interval()) > 0

    def answer(self) -> tuple[float, float, float]:
        """The mean of the draws, moved as little as the tolerance asks."""
        low, high = self.interval()
        middle, slack = (low + high) / 2, 0.999 * max(self.slack(low, high), 0) if self.done else math.inf
        return min(max(self.mean, low, middle - slack), high, middle + slack), low, high
