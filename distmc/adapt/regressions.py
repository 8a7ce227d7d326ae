"""Regressions on scattered points: flexible ones that are compared on held-out points, and a quadratic trend.

A new flexible regression is one file in `surrogates/`, and one line in `REGRESSIONS`.
"""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from distmc.batches.fitting import Map, map_here
from distmc.samplers.base import PointSet
from distmc.stored import Array
from distmc.surrogates import exponential, gaussian_process, sparse_polynomial
from distmc.surrogates.exponential import Exponential
from distmc.surrogates.regression import Allowance, Regression

REGRESSIONS: dict[str, Callable[[PointSet, Array, Allowance], Regression | None]] = {
    "polynomial": partial(sparse_polynomial.fit, normal=False),
    "polynomial of normal variables": partial(sparse_polynomial.fit, normal=True),
    "gaussian process": partial(gaussian_process.fit, normal=False),
    "gaussian process of normal variables": partial(gaussian_process.fit, normal=True),
}
OF_LOGARITHMS = ", of logarithms"  # After a regression's name: the exponential of its fit to ln y.
LOG_NORMAL = "polynomial of normal variables" + OF_LOGARITHMS  # Always tried, as it is exact for a log-normal y.

MOST_PAIRED_DIM = 12  # Beyond it the products of two variables are too many terms for a trend.
POINTS_A_TERM = 4  # With fewer, a trend bends towards the very outliers that its residuals should show.
REWEIGHTINGS = 8  # Enough for least absolute deviations to settle.


def root_mean_square(residuals: Array) -> float:
    return float(np.sqrt(np.mean(np.abs(residuals) ** 2)))


class Regressions:
    """The regressions of real or complex values y (n, k) on points of the unit cube, each fitted when first needed.

    A fit that the allowance limits uses the first points, so those should be spread evenly.
    """

    def __init__(self, points: PointSet, y: Array, allowance: Allowance) -> None:
        self.points = points
        self.y = y.astype(complex if np.iscomplexobj(y) else float, copy=False)
        self.allowance = allowance
        self.scale = y.std(axis=0)  # The unit of each column in the fits.
        self._divisor = np.where(self.scale > 0, self.scale, 1)
        self._fits: dict[str, Regression | None] = {}

    def fit(self, name: str) -> Regression | None:
        """The regression of this name, in units of `scale`. None if the points or the allowance are too few for it."""
        if name not in self._fits:
            self._fits[name] = self._fitted(name) if self.scale.any() else None
        return self._fits[name]

    def _fitted(self, name: str) -> Regression | None:
        y = self.y / self._divisor
        if not name.endswith(OF_LOGARITHMS):
            columns = np.ascontiguousarray(y - y.mean(axis=0)).view(float)  # A complex one becomes two.
            return REGRESSIONS[name](self.points, columns, self.allowance)
        if y.shape[1] > 1 or np.iscomplexobj(y) or y.min() <= 0 or not np.log(y).std():
            return None
        return exponential.fit(self.points, y, self.allowance, REGRESSIONS[name.removesuffix(OF_LOGARITHMS)])

    def predict(self, name: str | None, points: PointSet) -> Array:
        """That regression's values (n, k) at other points, in y's own units. With none, they are y's mean."""
        regression = None if name is None else self.fit(name)
        if regression is None:
            return np.tile(self.y.mean(axis=0), (len(points.u), 1))
        values = np.ascontiguousarray(regression.centred(points) + regression.mean).view(self.y.dtype) * self.scale
        return values if isinstance(regression, Exponential) else values + self.y.mean(axis=0)

    def errors(
        self, points: PointSet, y: Array, norm: Callable[[Array], float] = root_mean_square, map_fits: Map = map_here
    ) -> dict[str | None, float]:
        """The `norm` of each regression's residuals at held-out points, by name, from the best down.

        The name None stands for no regression. Of the fits to logarithms, only the two likeliest are tried.
        """
        errors: dict[str | None, float] = {None: self._trial(None, points, y, norm)[1]}

        def compare(*names: str) -> None:
            trials = map_fits(Regressions._trial, [(self, name, points, y, norm) for name in names])
            for name, (regression, error) in zip(names, trials, strict=True):
                self._fits[name] = regression
                if regression is not None:
                    errors[name] = error

        compare(*REGRESSIONS, LOG_NORMAL)
        likeliest = min((name for name in REGRESSIONS if name in errors), key=errors.__getitem__, default=None)
        if likeliest is not None and likeliest + OF_LOGARITHMS != LOG_NORMAL:
            compare(likeliest + OF_LOGARITHMS)
        return dict(sorted(errors.items(), key=lambda pair: np.nan_to_num(pair[1], nan=np.inf)))

    def _trial(
        self, name: str | None, points: PointSet, y: Array, norm: Callable[[Array], float]
    ) -> tuple[Regression | None, float]:
        with np.errstate(over="ignore", invalid="ignore"):  # A held-out value may dwarf all the training values.
            regression = None if name is None else self.fit(name)
            return regression, norm((y - self.predict(name, points)) / self._divisor)


class Trend(NamedTuple):
    """A linear fit of y to p terms and a constant."""

    slopes: Array  # The terms' coefficients: (p,), or (p, k) for k columns of y.
    residuals: Array  # y less the trend, in y's shape.
    dof: int  # The points less the coefficients.


def quadratic_terms(x: Array, curvature: Literal["radial", "squares", "products"]) -> Array:
    """The terms (n, p) of a quadratic in the points x (n, d), without the constant. The first d are x itself.

    The others are |x|² alone, each coordinate's square, or every product of two coordinates. Beyond
    `MOST_PAIRED_DIM` dimensions, "products" gives only the squares.
    """
    if curvature == "radial":
        return np.column_stack([x, (x * x).sum(axis=1)])
    if curvature == "squares" or x.shape[1] > MOST_PAIRED_DIM:
        return np.hstack([x, x * x])
    first, second = np.triu_indices(x.shape[1])
    return np.hstack([x, x[:, first] * x[:, second]])


def fit_trend(terms: Array, y: Array, robust: bool = False, points_a_term: float = POINTS_A_TERM) -> Trend | None:
    """The least-squares fit of y, (n,) or (n, k), to the terms (n, p) and a constant. None if the points are too few.

    A `robust` fit has the least absolute deviations instead, and so follows the majority of the points.
    """
    n, n_terms = terms.shape[0], terms.shape[1] + 1
    if n <= n_terms or n < points_a_term * n_terms:
        return None
    design = np.column_stack([np.ones(n), terms - terms.mean(axis=0)])
    y = y - y.mean(axis=0)  # The ridge would otherwise leave a share of a large mean in the residuals.
    if robust:
        columns = [_least_deviations(design, column) for column in y.reshape(n, -1).T]
        coefficients = np.column_stack(columns).reshape(n_terms, *y.shape[1:])
    else:
        coefficients = _least_squares(design, y)
    return Trend(coefficients[1:], y - design @ coefficients, n - n_terms)


def _least_squares(design: Array, y: Array) -> Array:
    """By the normal equations, with a slight ridge in case the terms are not independent."""
    gram = design.T @ design
    return np.linalg.solve(gram + np.diag(1e-10 * gram.diagonal() + 1e-300), design.T @ y)


def _least_deviations(design: Array, y: Array) -> Array:
    """By iteratively reweighted least squares. The median residual keeps the weights of close points finite."""
    coefficients = _least_squares(design, y)
    for _ in range(REWEIGHTINGS):
        misses = np.abs(y - design @ coefficients)
        floor = np.median(misses) + 1e-9 * misses.max() + 1e-300
        roots = np.sqrt(floor / (misses + floor))
        coefficients = _least_squares(design * roots[:, None], y * roots)
    return coefficients
