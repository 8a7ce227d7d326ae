"""Gaussian-process regression with the kernel exp(-Σ ((x - x') / length)²), one length for each axis.

The fit is a sum of Gaussians, so its mean is a closed form, whether x is uniform or normal. The lengths and the noise
maximise the marginal likelihood of a subset of the points (Rasmussen and Williams, 2006, chapter 5).
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize, special

from distmc.samplers.base import PointSet
from distmc.stored import Array
from distmc.surrogates.regression import Allowance, Regression

LEAST_NOISE = 1e-13  # Of the kernel's variance. Below it, Cholesky's method fails.
MOST_POINTS, MOST_TUNING_POINTS = 4096, 768
TUNING_STEPS = 30
LENGTH_SPREAD = 2.0  # Of the logarithms, in a prior that holds them together while there are few points an axis.


@dataclass(frozen=True)
class GaussianProcess(Regression):
    normal: bool  # Whether x is the normal quantiles of the points, or the points less 1/2.
    rates: Array  # (d,): one over each length.
    centres: Array  # (d, m), times the rates.
    weights: Array  # (m, k)
    mean: Array
    mean_error: float

    @property
    def seconds_a_point(self) -> float:
        return seconds_to_evaluate(len(self.weights), len(self.rates))

    @property
    def n_features(self) -> int:
        return len(self.weights)

    def inputs(self, points: PointSet) -> Array:
        return _coordinates(points, self.normal) * self.rates[:, None]

    def predict(self, x: Array) -> Array:
        return _kernel(x, self.centres) @ self.weights


def _coordinates(points: PointSet, normal: bool) -> Array:
    return points.z if normal else points.u.T - 0.5


def _kernel(a: Array, b: Array) -> Array:
    squares = a.T @ (2 * b)
    squares -= (a * a).sum(axis=0)[:, None]
    squares -= (b * b).sum(axis=0)
    return np.exp(np.maximum(squares, -100, out=squares), out=squares)


def _factor(kernel: Array, noise: float) -> tuple[Array, float]:
    """Cholesky's lower factor, with as much more noise as it takes."""
    while True:
        matrix = kernel.copy()
        matrix.flat[:: len(matrix) + 1] += noise
        lower, failed = linalg.lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        if not failed:
            return lower, noise
        noise *= 10


def _loss(logs: Array, x: Array, y: Array) -> tuple[float, Array]:
    """Minus the log posterior of the rates and the noise, with the kernel's variance at its best, and its gradient."""
    (n, k), scaled = y.shape, x * np.exp(logs[:-1, None])
    kernel = _kernel(scaled, scaled)
    lower, noise = _factor(kernel, float(np.exp(logs[-1])))
    alpha = linalg.cho_solve((lower, True), y, check_finite=False)
    variance = max(float(np.vdot(y, alpha)) / (n * k), 1e-300)
    inverse = linalg.lapack.dpotri(lower, lower=True)[0]
    slope = inverse + inverse.T - alpha @ (alpha.T / (k * variance))
    slope.flat[:: n + 1] -= inverse.diagonal()
    by_noise = noise * np.trace(slope) / 2
    slope *= kernel
    by_rate = -2 * (scaled**2 @ slope.sum(axis=1) - np.einsum("jn,jn->j", scaled @ slope, scaled))
    gaps = (logs[:-1] - logs[:-1].mean()) / LENGTH_SPREAD
    loss = n / 2 * np.log(variance) + np.log(lower.diagonal()).sum() + gaps @ gaps / 2
    return float(loss) / n, np.append(by_rate + gaps / LENGTH_SPREAD, by_noise) / n


def _kernel_means(centres: Array, rates: Array, normal: bool) -> Array:
    rates = rates[:, None]
    if normal:
        widening = 1 + 2 * rates**2
        return np.exp(-(centres**2 / widening + np.log1p(2 * rates**2) / 2).sum(axis=0))
    # A difference of error functions cancels when the rate is small, and Gauss's rule is exact then.
    nodes, weights = np.polynomial.legendre.leggauss(12)
    gauss = np.exp(-((centres[..., None] - rates[..., None] * nodes / 2) ** 2)) @ weights / 2
    exact = np.sqrt(np.pi) / (2 * rates) * (special.erf(rates / 2 - centres) + special.erf(rates / 2 + centres))
    return np.where(rates < 1, gauss, exact).prod(axis=0)


def seconds_to_evaluate(n_centres: float, dim: int) -> float:
    return n_centres * (4e-9 + 6e-11 * dim)


def fit(points: PointSet, y: Array, allowance: Allowance, normal: bool) -> GaussianProcess | None:
    (seconds, seconds_a_point, _), dim = allowance, points.u.shape[1]
    pair = 1 + dim / 200
    m = int(min(len(y), MOST_TUNING_POINTS, (0.6 * seconds / TUNING_STEPS / (4e-8 * pair)) ** 0.5))
    n = int(min(len(y), MOST_POINTS, (0.4 * seconds / (4e-8 * pair)) ** 0.5))
    n = min(n, int(seconds_a_point / seconds_to_evaluate(1, dim)))
    if min(m, n) < min(max(len(y), 16), 32 + 2 * dim):
        return None
    m, x = min(m, n), _coordinates(PointSet(points.u[:n]), normal)
    unit = np.log(1 if normal else 12**0.5)
    start = np.append(np.full(dim, unit - np.log(2.5 * dim**0.5)), np.log(1e-3))
    bounds = [(unit - 10, unit + 4)] * dim + [(np.log(LEAST_NOISE * m**0.5), 1.0)]
    options = {"maxfun": TUNING_STEPS, "maxiter": TUNING_STEPS, "ftol": 1e-4}
    logs = optimize.minimize(_loss, start, (x[:, :m], y[:m]), "L-BFGS-B", True, bounds=bounds, options=options).x
    rates = np.exp(logs[:-1])
    centres = x[:, :n] * rates[:, None]
    lower, _ = _factor(_kernel(centres, centres), float(np.exp(logs[-1])))
    weights = linalg.cho_solve((lower, True), y[:n], check_finite=False)
    mean = _kernel_means(centres, rates, normal) @ weights
    return GaussianProcess(normal, rates, centres, weights, mean, 2.0**-51 * float(np.linalg.norm(weights)))
