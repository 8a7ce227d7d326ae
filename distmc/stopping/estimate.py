"""What a method knows of the integral at one moment."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from distmc.statistics.moments import Moments, correlation
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import Tail
from distmc.stopping import heavy_tails
from distmc.stored import Array, Stored

FEWEST = 1000  # Fewer values than this say too little about their own spread, unless the method knows better.
ROUNDINGS = 4  # That are taken to add up in one value of f.
FINEST, CANCELLED = 1e-11, 1e-3  # Of the integral of |f|: an error at which rounding sets in; a value near zero.
UNRESOLVED = (
    "a part of the integral lies closer to a singularity, or further out in a tail, than floating point can resolve. "
    "Check that the integral is finite. Then move the singularity to 0, rescale an infinite axis, or widen the "
    "distribution or prior"
)


@dataclass(frozen=True)
class Estimate(Stored):
    """The mean over the unit cube. Arrays have one entry an output, in units of 2**exponent."""

    value: Array
    standard_error: Array
    exponent: Array
    dof: float
    stage: str = "sampling"
    tail: Tail | None = None  # The largest terms of the sum that `value` is.
    is_bounded: bool = False  # Whether the points have reached the top of f. A long tail is then no sign of a pole.
    bias: Array | float = 0.0  # A bound on the error that no spread shows.
    bounds: tuple[Array, Array] | None = None  # A proved interval.
    verdict: bool | None = None  # Set when the method, and not Student's rule, says whether to stop.
    doubts: tuple[str, ...] = ()  # Reasons not to trust it. A run does not converge while there are any.
    cautions: tuple[str, ...] = ()  # Warnings that more points would not lift.
    fewest: int = FEWEST  # Evaluations, before it may converge.
    correlation: Array | None = None  # Between the outputs' errors, if it is known.
    rounding: Array | float = 0.0  # An error so small cannot be told from the rounding of f's values.
    cancels: Array | bool = False  # Whether the value is far below the integral of |f|.

    @staticmethod
    def of_mean(moments: Moments, tail: Tail) -> "Estimate":
        """From one group of independent, identically distributed values."""
        n = int(moments.count[0])
        error = np.sqrt(moments.variance[0] / n)
        estimate = Estimate(moments.mean[0].copy(), error, moments.exponent, n - 1, tail=tail.times(1 / n))
        return replace(estimate, correlation=correlation(tail.products)).allowing_tail()

    @staticmethod
    def deterministic(value: Scaled, error: Array, confidence: float) -> "Estimate":
        """From a rule whose error is meant as a bound. Its standard error is the one that gives that error."""
        return Estimate(value.data, error / -special.ndtri((1 - confidence) / 2), value.exponent, 1e15)

    def allowing_boundary(self, log_part: Array | float, first: "Estimate") -> "Estimate":
        """Count as error a part of the integral that lies within rounding of a face."""
        if np.max(log_part) == -np.inf:
            return self
        part = Scaled.exp(np.broadcast_to(log_part, (1, len(self.value)))).at(self.exponent)[0]
        # An integral that cancels to 0 is no measure of what is large, but the run's first, rough error is.
        rough = Scaled(first.standard_error, first.exponent).at(self.exponent)
        large = (
            part > 1e-4 * (np.abs(self.value) + self.standard_error + np.where(np.isfinite(rough), rough, 0))
        ).any()
        return replace(self, bias=self.bias + 0.1 * part, doubts=self.doubts + (UNRESOLVED,) * bool(large))

    def allowing_rounding(self, size: Scaled | None, epsilon: Array | float) -> "Estimate":
        """`size` is about the mean of |f|. Rounding in single precision is partly the same at every point."""
        if size is None or self.bounds is not None:
            return self
        sizes = np.maximum(size.at(self.exponent), np.abs(self.value))
        bias = ROUNDINGS * epsilon * sizes
        rounding, cancels = np.maximum(2 * bias, FINEST * sizes), np.abs(self.value) < CANCELLED * sizes
        return replace(self, bias=self.bias + bias, rounding=rounding, cancels=cancels)

    def allowing_tail(self) -> "Estimate":
        """With the allowance for a heavy tail as bias.

        It is at least one largest term, or one standard error if that is less: under any skew, a sample that is short
        of large values is both low and precise.
        """
        assert self.tail is not None
        for_skew = np.minimum(self.tail.top.at(self.exponent)[0], self.standard_error)
        return replace(self, bias=np.maximum(for_skew, heavy_tails.allowance(self.tail, self.exponent)))
