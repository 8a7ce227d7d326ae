"""A tensor product of quadratic B-splines. Its integral is exact, and it never leaves its coefficients' range."""

from dataclasses import dataclass

import numpy as np

from distmc.stored import Array, Stored

DEGREE = 2
FEWEST_CELLS = DEGREE + 1


def _knots(cells: int) -> Array:
    return np.concatenate([np.zeros(DEGREE + 1), np.arange(2, cells - 1) / cells, np.ones(DEGREE + 1)])


@dataclass(frozen=True)
class Spline(Stored):
    coefficients: Array  # One axis for each variable, and last the outputs.

    @staticmethod
    def through(values: Array, low: Array, high: Array) -> "Spline":
        """From values at the middles of a grid's cells, and within these bounds."""
        from scipy.interpolate import make_interp_spline

        cells = len(values)
        for axis in range(values.ndim - 1):
            fit = make_interp_spline((np.arange(cells) + 0.5) / cells, values, DEGREE, _knots(cells), axis=axis)
            values = np.moveaxis(fit.c, 0, axis)
        return Spline(np.ascontiguousarray(np.clip(values, low, high)))

    def __call__(self, u: Array) -> Array:
        from scipy.interpolate import NdBSpline

        return NdBSpline((_knots(len(self.coefficients)),) * u.shape[1], self.coefficients, DEGREE)(u)

    def integral(self) -> Array:
        knots, total = _knots(len(self.coefficients)), self.coefficients
        areas = (knots[DEGREE + 1 :] - knots[: -DEGREE - 1]) / (DEGREE + 1)
        while total.ndim > 1:
            total = np.einsum("i,i...", areas, total)
        return total

    def extremes(self) -> tuple[Array, Array]:
        flat = self.coefficients.reshape(-1, self.coefficients.shape[-1])
        return flat.min(axis=0), flat.max(axis=0)
