"""A multivariate normal as a linear map of independent standard normal variables."""

import math
from typing import Any

import numpy as np

from distmc.stored import Array

ACCURACY = 1e-6  # Relative, of the variance along any direction.
ROUNDING = 1e-14  # Of an eigenvalue, for each variable.


class MultivariateNormal:
    """One of SciPy's, as `mean + factor @ z`.

    The factor's columns are the principal axes, the longest first, since quasi-random points are most even there.
    """

    def __init__(self, given: Any) -> None:
        self.given = given
        root, rounding = _root(given)
        variances, axes = np.linalg.eigh(given.cov)
        self.factor = (axes * np.sqrt(np.maximum(variances, 0)))[:, ::-1]
        # Eigenvalues are good only to the rounding of the largest. Rotating a root keeps each variable's own digits.
        # Stored points rest on the eigenvectors, so those stay wherever they are right.
        if not _are_equivalent(self.factor, root, rounding):
            self.factor = root @ np.linalg.svd(root)[2].T
        self.scales, unit = _unit_rows(self.factor)
        is_singular = np.linalg.matrix_rank(unit, tol=math.sqrt(rounding)) < len(unit)
        self.whitening = None if is_singular else np.linalg.inv(unit)
        self.log_volume = np.log(self.scales * math.sqrt(2 * math.pi)).sum() + np.linalg.slogdet(unit)[1]

    def log_density(self, x: Array) -> Array:
        """SciPy's own takes a variable whose scale is far below another's for a constant."""
        if self.whitening is None:
            return self.given.logpdf(x)
        z = (x - self.given.mean) / self.scales @ self.whitening.T
        return -(z * z).sum(axis=1) / 2 - self.log_volume


def _unit_rows(matrix: Array) -> tuple[Array, Array]:
    """The lengths of its rows, with 1 for a row of zeros; and the rows over those."""
    lengths = np.linalg.norm(matrix, axis=1)
    lengths[lengths == 0] = 1
    return lengths, matrix / lengths[:, None]


def _root(given: Any) -> tuple[Array, float]:
    """A square root of the covariance, each of whose rows is accurate whatever the scales of the others.

    Also the variance below which it is only rounding, if every variable is scaled to a variance of 1.
    """
    scales = np.sqrt(np.diagonal(given.cov))
    divisors = np.where(scales > 0, scales, 1)
    correlation, rounding = given.cov / divisors / divisors[:, None], ROUNDING * len(scales)
    # A factor that the user gave has digits that its square has lost.
    if type(given.cov_object).__name__ in ("CovViaCholesky", "CovViaEigendecomposition"):
        own = given.cov_object.colorize(np.eye(len(scales))).T
        unit = own / divisors[:, None]
        if np.allclose(unit @ unit.T, correlation, rtol=0, atol=ACCURACY):
            return own, rounding**2
    variances, axes = np.linalg.eigh(correlation)
    return scales[:, None] * axes * np.sqrt(np.maximum(variances, 0)), rounding


def _are_equivalent(factor: Array, root: Array, rounding: float) -> bool:
    """Whether both give the same variance along every direction."""
    scales, unit = _unit_rows(root)
    axes, deviations, _ = np.linalg.svd(unit)
    found = axes.T @ (factor / scales[:, None])
    differences = np.abs(found @ found.T - np.diag(deviations**2))
    return bool((differences <= ACCURACY * np.outer(deviations, deviations) + rounding).all())
