"""What the proved rules have in common."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Target(Stored):
    """The (ε, δ) request, for draws in [0, 1].

    The wanted quantity is `mean - zero`: `zero` is where the value 0 lies on the scale of the draws.
    """

    rtol: float
    atol: float
    delta: float
    zero: float = 0.0
    horizon: int = field(default=2**62, compare=False)  # The most draws that there can be.

    def allowed(self, mean: Any) -> Any:
        """The half-width around this estimate that meets the tolerance for every value inside it."""
        return np.maximum((self.atol + self.rtol * np.abs(mean - self.zero)) / (1 + self.rtol), self.atol)


class Rule(Stored):
    """Consumes independent, identically distributed draws in [0, 1], in order, until it has an answer."""

    from_zero: ClassVar[bool] = False  # A draw of 0 must stand for the value 0.
    anytime: ClassVar[bool] = False  # Whether it has an interval however the run ends.
    most_outputs: ClassVar[int] = 2**62  # For it to be chosen by default.
    target: Target
    n_draws: int  # Exactly how many it has used.

    def __init__(self, target: Target) -> None:
        raise NotImplementedError

    @staticmethod
    def refusal(rtol: float, atol: float, signed: bool) -> str | None:
        """Why the rule cannot serve this request, if it cannot."""
        raise NotImplementedError

    @staticmethod
    def cost(target: Target, mean: float, variance: float) -> float:
        """About how many draws it would take."""
        raise NotImplementedError

    def retarget(self, target: Target) -> bool:
        """Go on towards this target, if the guarantee allows it."""
        return target == self.target

    def feed(self, draws: Array, rng: np.random.Generator) -> None:
        """Take the next draws. Those after the last one that the rule needs are ignored."""
        raise NotImplementedError

    @property
    def done(self) -> bool:
        raise NotImplementedError

    def answer(self) -> tuple[float, float, float] | None:
        """The estimate of the mean and a proved interval, if there is one yet."""
        raise NotImplementedError

    def was_lucky(self, n_left: int) -> bool:
        """Whether a run whose mean lies in the interval might well have used up the draws that this one has left."""
        return False

    def standard_error(self, deviation: float) -> float:
        """That of the answer, given the standard deviation of one draw."""
        return deviation / self.n_draws**0.5


class RelativeRule(Rule):
    """A rule whose estimate is within a factor 1 ± ε of the true mean."""

    from_zero: ClassVar[bool] = True
    estimate: float | None

    @staticmethod
    def refusal(rtol: float, atol: float, signed: bool) -> str | None:
        if atol:
            return "bounds the relative error only, so it takes no atol"
        if signed:
            return "needs values that are never negative, so a value_range that does not start below 0, and no Controls"
        return None if 0 < rtol < 1 else "needs rtol between 0 and 1"

    @property
    def done(self) -> bool:
        return self.estimate is not None

    def answer(self) -> tuple[float, float, float] | None:
        if self.estimate is None:
            return None
        return self.estimate, self.estimate / (1 + self.target.rtol), self.estimate / (1 - self.target.rtol)
