"""What a method knows of the integral at one moment."""

from dataclasses import dataclass

import numpy as np

from distmc.sampling.moments import Moments
from distmc.sampling.tail import Tail
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Estimate(Stored):
    """The mean over the unit cube. Arrays have one entry an output, in units of 2**exponent."""

    value: Array
    standard_error: Array
    exponent: Array
    dof: float
    stage: str = "sampling"
    tail: Tail | None = None  # The largest terms of the sum that `value` is.
    bias: Array | float = 0.0  # A bound on the error that no spread shows.
    bounds: tuple[Array, Array] | None = None  # A proved interval.
    verdict: bool | None = None  # Set when the method, and not Student's rule, says whether to stop.
    doubts: tuple[str, ...] = ()  # Reasons not to trust it. A run does not converge while there are any.

    @staticmethod
    def of_mean(moments: Moments, tail: Tail) -> "Estimate":
        """From one group of independent, identically distributed values."""
        n = int(moments.count[0])
        error = np.sqrt(moments.variance[0] / n)
        return Estimate(moments.mean[0].copy(), error, moments.exponent, n - 1, tail=tail.times(1 / n))
