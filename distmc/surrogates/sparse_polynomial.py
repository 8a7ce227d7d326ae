"""Sparse polynomial regression: Legendre's polynomials in uniform variables, or Hermite's in normal ones.

Every term but the constant has mean 0. Terms join in rounds, from among the neighbours of the largest ones, by how well
they match the residual (Blatman and Sudret, 2011, "Adaptive sparse polynomial chaos expansion based on least angle
regression"). The round with the least error on held-out points is kept.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from distmc.samplers.base import PointSet
from distmc.stored import Array, Ints
from distmc.surrogates.regression import Allowance, Regression

MOST_DEGREE = {False: 16, True: 6}  # Of one variable. Hermite's polynomials of high degree swing wildly in the tails.
MOST_TERMS = 2000  # The Gram matrix is factored in each round.
MOST_NUMBERS = 2**21  # The coordinates of the points. Each has a row of the table for every degree.
FEWEST_TERMS = 8  # Or one for each axis. With fewer, a fit is not worth its time.
POINTS_A_TERM = 2.5  # Least squares on random points is unstable with fewer.
HELD_OUT = 1 / 6  # The share of the points that judge the rounds.
TRIALS_A_TERM = 3  # The neighbours that are tried for each term that joins.
PATIENCE = 24  # Terms beyond twice the best round's, after which no better round is expected.
UNUSED_AXES = 1e-3  # The importance that the axes in no term share, so that they are still tried.

SECONDS_A_TERM = 3e-9  # To evaluate it at a point.
SECONDS_AN_ENTRY = 1e-7  # In a fit, for each point and each term or axis.
FIT_SECONDS = 3e-3  # The overhead of a fit.
AXIS_SECONDS = 2e-5  # What each axis adds to that.

Term = tuple[tuple[int, int], ...]  # Pairs of an axis and a degree, in order.


@dataclass(frozen=True)
class SparsePolynomial(Regression):
    normal: bool
    axes: Ints  # Those that it depends on.
    factors: Ints  # (terms, most factors): degree * len(axes) + place in axes. Degree 0 fills the rows.
    coefficients: Array  # (terms, k)
    mean: Array

    @staticmethod
    def of(terms: list[Term], coefficients: Array, normal: bool) -> "SparsePolynomial":
        """From the terms, the constant first, and their coefficients (terms, k)."""
        axes = sorted({axis for term in terms for axis, _ in term})
        factors = _factors(terms, {axis: place for place, axis in enumerate(axes)})
        return SparsePolynomial(normal, np.array(axes), factors, coefficients, coefficients[0])

    @property
    def seconds_a_point(self) -> float:
        return SECONDS_A_TERM * len(self.factors)

    @property
    def n_features(self) -> int:
        return len(self.factors) // 4 + 1

    def inputs(self, points: PointSet) -> Array:
        return _coordinates(PointSet(points.u[:, self.axes]), self.normal)

    def predict(self, x: Array) -> Array:
        table = orthonormal(x, int(self.factors.max()) // len(x), self.normal)
        return (self.coefficients.T @ _products(table, self.factors)).T


def _coordinates(points: PointSet, normal: bool) -> Array:
    return points.z.T if normal else 2 * points.u.T - 1


def orthonormal(x: Array, degree: int, normal: bool) -> Array:
    """The orthonormal polynomials of each variable, as ((degree + 1) * d, n)."""
    k = np.arange(degree + 1)
    b = np.sqrt(k) if normal else k / np.sqrt(np.abs(4 * k * k - 1))
    table = np.ones((degree + 1, *x.shape))
    for j in range(1, degree + 1):
        table[j] = (x * table[j - 1] - b[j - 1] * table[j - 2]) / b[j]
    return table.reshape(-1, x.shape[1])


def _factors(terms: list[Term], places: dict[int, int] | range) -> Ints:
    """For each term, the rows of the table whose product it is. `places` gives each axis's place in the table."""
    width = max(1, *map(len, terms))
    rows = [[degree * len(places) + places[axis] for axis, degree in term] for term in terms]
    return np.array([row + [0] * (width - len(row)) for row in rows], np.int64)


def _products(table: Array, factors: Ints) -> Array:
    products = table[factors[:, 0]]
    for column in factors.T[1:]:
        products *= table[column]
    return products


def _neighbours(sizes: dict[Term, float], dim: int, most: int, most_degree: int) -> list[Term]:
    """About `most` terms one or two degrees above the present ones, those of large terms along important axes first."""
    terms = list(sizes)
    importance = np.full(dim, UNUSED_AXES * max(sizes.values()) / dim)
    for term, size in sizes.items():
        for axis, _ in term:
            importance[axis] += size**2
    promise = np.outer(list(sizes.values()), importance**0.25).ravel()
    found: dict[Term, None] = {}
    for index in np.argsort(-promise, kind="stable")[: 6 * most].tolist():
        place, axis = divmod(index, dim)
        parent = dict(terms[place])
        for degree in (parent.get(axis, 0) + 1, parent.get(axis, 0) + 2):  # Symmetry may zero one degree, but not two.
            term = tuple(sorted((parent | {axis: degree}).items()))
            if degree <= most_degree and term not in sizes:
                found[term] = None
        if len(found) >= most:
            break
    return list(found)


def fit(points: PointSet, y: Array, allowance: Allowance, normal: bool) -> SparsePolynomial | None:
    """The fit to y (n, k), as large as the allowance permits. None if that is too small, or no term helps."""
    dim = points.u.shape[1]
    n_entries = allowance.seconds / SECONDS_AN_ENTRY
    affordable = min(allowance.seconds_a_point / SECONDS_A_TERM, (n_entries / POINTS_A_TERM) ** 0.5)
    most = int(min(len(y) / POINTS_A_TERM, MOST_TERMS, affordable))
    if most < min(dim, FEWEST_TERMS) or allowance.seconds < FIT_SECONDS + AXIS_SECONDS * dim:
        return None
    n = int(min(len(y), max(n_entries / (most + dim), POINTS_A_TERM * most), MOST_NUMBERS // dim))
    table = orthonormal(_coordinates(PointSet(points.u[:n]), normal), MOST_DEGREE[normal], normal)
    terms, coefficients = _forward_selection(table, y[:n], dim, most, MOST_DEGREE[normal])
    return SparsePolynomial.of(terms, coefficients, normal) if len(terms) > 1 else None


def _forward_selection(table: Array, y: Array, dim: int, most: int, most_degree: int) -> tuple[list[Term], Array]:
    """The terms of the best round, the constant first, and their coefficients (terms, k) by a fit to all the points."""
    n_train = len(y) - int(HELD_OUT * len(y))
    train, held_out = slice(n_train), slice(n_train, None)
    terms: list[Term] = [()]
    rows = np.ones((1, len(y)))  # Each term's values.
    gram = np.full((1, 1), float(n_train))
    coefficients = np.zeros((1, y.shape[1]))
    residual = y
    n_best, least_error = 1, float(np.linalg.norm(y[held_out]))
    while len(terms) < min(most, 2 * n_best + PATIENCE) and least_error > 1e-13:
        sizes = dict(zip(terms, np.abs(coefficients).max(axis=1).tolist(), strict=True)) | {(): 1.0}
        count = min(max(len(terms) // 2, min(dim, most // 4), 4), most - len(terms))
        trials = _neighbours(sizes, dim, max(TRIALS_A_TERM * count, 2 * dim), most_degree)
        if not trials:
            break
        new = _products(table, _factors(trials, range(dim)))
        match = np.abs(new[:, train] @ residual[train]).max(axis=1) / np.linalg.norm(new[:, train], axis=1)
        chosen = np.argsort(-match, kind="stable")[:count]
        terms += [trials[i] for i in chosen]
        new = new[chosen]
        across = new[:, train] @ rows[:, train].T
        gram = np.block([[gram, across.T], [across, new[:, train] @ new[:, train].T]])
        rows = np.vstack([rows, new])
        coefficients = _solve(gram, rows[:, train] @ y[train])
        residual = y - rows.T @ coefficients
        if (error := float(np.linalg.norm(residual[held_out]))) < least_error:
            n_best, least_error = len(terms), error
    rows = rows[:n_best]
    return terms[:n_best], _solve(gram[:n_best, :n_best] + rows[:, held_out] @ rows[:, held_out].T, rows @ y)


def _solve(gram: Array, right: Array) -> Array:
    ridge = 1e-13 * np.trace(gram) / len(gram) * np.eye(len(gram))
    return linalg.cho_solve(linalg.cho_factor(gram + ridge, check_finite=False), right, check_finite=False)
