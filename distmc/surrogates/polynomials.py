"""Interpolation on a panel, in Legendre polynomials of its own coordinate from 0 to 1."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Stored


class Surrogate(Stored):
    """A function near the integrand whose integral is known, to serve as a control variate."""

    integral: Scaled  # (outputs,)
    bias: Array  # In the same units: its likely error on parts too small for samples to find.

    def evaluate(self, u: Array) -> Array:
        """Values (n, outputs), in the units of `integral`."""
        raise NotImplementedError


@dataclass(frozen=True)
class CheckedRule(Surrogate):
    """A surrogate whose integral is far better than its values. Random points need only check it, not correct it."""

    integral: Scaled
    bias: Array
    error: Array  # Of the integral and in its units, going by the nodes alone.
    n_nodes: int


@cache
def nodes(order: int, axis: int = 0) -> Array:
    """Lobatto's nodes, which see an edge that only grazes the panel, pulled just inside it.

    Each axis is pulled differently, so no node falls on the middle or a diagonal, where singularities often lie.
    Checkpoints hold values at these nodes, so they must stay as they are.
    """
    inner = legendre.Legendre.basis(order - 1).deriv().roots()
    low, high = 1e-4 * (1 + 0.37 * axis), 1e-4 * (1.21 + 0.53 * axis)
    return low + (1 - low - high) * (np.concatenate([[-1], np.sort(inner.real), [1]]) + 1) / 2


def basis(t: Array, order: int) -> Array:
    """The polynomials at positions t, as (order, n)."""
    x = 2 * t - 1
    out = np.empty((order, len(t)))
    out[0], out[1] = 1, x
    for k in range(2, order):
        out[k] = (2 - 1 / k) * x * out[k - 1] - (1 - 1 / k) * out[k - 2]
    return out


@cache
def analysis(order: int, axis: int = 0) -> Array:
    """The matrix that turns values at the nodes into coefficients. The first coefficient is the mean."""
    return np.linalg.inv(basis(nodes(order, axis), order).T)
