"""A product of one density for each axis, as in VEGAS, but continuous, so that it keeps quasi-random points' edge."""

from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.samplers.base import Points, PointSet, Sampler
from distmc.statistics.weights import effective_size, log_product
from distmc.stored import Array, Ints

BINS, CELLS = 64, 1024
LEVELS = np.sin(np.linspace(0, np.pi / 2, BINS + 1)) ** 2  # The quantiles of the knots, dense towards the ends.


def _search(table: Array, x: Array) -> Ints:
    """For x of shape (d, n), the bin in each row of the table, as an index into the flattened table."""
    flat, first = table.ravel(), np.arange(0, table.size, BINS + 1)[:, None]
    if x.shape[1] < CELLS:
        return _bisect(flat, np.repeat(first, x.shape[1], axis=1), x)
    # Most cells of an even grid hold one entry at most, so their points need only one comparison.
    offsets = np.arange(len(table))[:, None] * (CELLS + 2)
    cells = (table[:, 1:-1] * CELLS).astype(np.intp) + offsets + 1
    counts = np.bincount(cells.ravel(), minlength=len(table) * (CELLS + 2)).reshape(len(table), -1)
    guide = np.where(np.roll(counts, -1, axis=1) > 1, -1, np.cumsum(counts, axis=1) + first)
    index = guide.take((x * CELLS).astype(np.intp) + offsets, mode="clip")
    crowded = np.nonzero(index < 0)
    ends = np.where(np.arange(flat.size) % (BINS + 1) < BINS - 1, np.roll(flat, -1), np.inf)
    index += ends.take(index) <= x
    index[crowded] = _bisect(flat, first[crowded[0], 0], x[crowded])
    return index


def _bisect(flat: Array, index: Ints, x: Array) -> Ints:
    step = BINS
    while step := step // 2:
        index += (flat[step:].take(index) <= x) * step
    return index


@cache
def _modes() -> tuple[Array, Array]:
    """Polynomials at the knots that are orthonormal under the density, and each knot's share of it."""
    share = np.convolve(np.diff(LEVELS), [0.5, 0.5])
    basis = np.linalg.qr(np.sqrt(share)[:, None] * np.polynomial.chebyshev.chebvander(2 * LEVELS - 1, BINS))[0]
    return basis / np.sqrt(share)[:, None], share


@dataclass(frozen=True)
class AxisMap(Sampler):
    """Piecewise-linear densities on the unit cube. Each array has shape (d, 65)."""

    knots: Array
    density: Array
    cdf: Array

    @staticmethod
    def through(knots: Array, heights: Array) -> "AxisMap":
        """The map whose densities are proportional to these heights."""
        mass = np.cumsum(np.diff(knots) * (heights[:, 1:] + heights[:, :-1]) / 2, axis=1)
        return AxisMap(knots, heights / mass[:, -1:], np.hstack([np.zeros((len(knots), 1)), mass / mass[:, -1:]]))

    @staticmethod
    def flat(dim: int) -> "AxisMap":
        return AxisMap.through(np.tile(LEVELS, (dim, 1)), np.ones((dim, BINS + 1)))

    @staticmethod
    def from_lists(given: Any) -> "AxisMap":
        """The inverse of `to_lists`."""
        try:
            knots, heights = np.array([given["knots"], given["density"]], dtype=np.float64)
            spans = knots.shape == (len(knots), BINS + 1) and (knots[:, [0, -1]] == [0, 1]).all()
            if spans and (np.diff(knots) > 0).all() and (heights > 0).all() and np.isfinite(heights).all():
                return AxisMap.through(knots, heights)
        except (TypeError, ValueError, KeyError, IndexError):
            pass
        raise InputError('map must be result.details["map"] of an earlier vegas run')

    def to_lists(self) -> dict[str, list[list[float]]]:
        return {"knots": self.knots.tolist(), "density": self.density.tolist()}

    @property
    def inputs(self) -> int:
        return len(self.knots)

    def axes_with_two_peaks(self) -> int:
        rim = np.minimum(
            np.maximum.accumulate(self.density, axis=1), np.maximum.accumulate(self.density[:, ::-1], axis=1)[:, ::-1]
        )
        return int(((self.density < rim / 2) & (rim > 1)).any(axis=1).sum())

    def _slope(self) -> Array:
        return np.hstack([np.diff(self.density) / np.diff(self.knots), np.zeros((self.inputs, 1))])

    def quantile(self, v: Array) -> tuple[Array, Array]:
        """For levels of shape (d, n), the points and the densities there."""
        index = _search(self.cdf, v)
        mass, left = v - self.cdf.take(index), self.density.take(index)
        height = np.sqrt(np.maximum(left * left + 2 * self._slope().take(index) * mass, 1e-200))
        return np.minimum(self.knots.take(index) + 2 * mass / (left + height), 1.0), height

    def draw(self, v: Array) -> Points:
        u, height = self.quantile(v.T)
        return Points(u.T, -log_product(height))

    def level(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `quantile`."""
        index = _search(self.knots, x)
        step, left = x - self.knots.take(index), self.density.take(index)
        height = np.maximum(left + self._slope().take(index) * step, 1e-100)
        return self.cdf.take(index) + step * (left + height) / 2, height

    def log_density(self, cloud: PointSet) -> Array:
        x = cloud.u.T
        index = _search(self.knots, x)
        heights = self.density.take(index) + self._slope().take(index) * (x - self.knots.take(index))
        return log_product(np.maximum(heights, 1e-100, out=heights))

    def refit(self, u: Array, w: Array, power: float = 1.0) -> "AxisMap":
        """Move towards the marginals of points weighted by w, which sums to 1. Changes within the noise are dropped."""
        index, width = _search(self.knots, u.T), np.diff(self.knots)
        right = w * (u.T - self.knots.take(index)) / np.hstack([width, width[:, :1]]).take(index)
        size = self.knots.size
        seen = np.bincount(index.ravel(), (w - right).ravel(), size) + np.bincount(
            index.ravel() + 1, right.ravel(), size
        )
        expected = np.zeros_like(self.knots)
        expected[:, :-1] += width * (2 * self.density[:, :-1] + self.density[:, 1:]) / 6
        expected[:, 1:] += width * (self.density[:, :-1] + 2 * self.density[:, 1:]) / 6
        basis, share = _modes()
        modes = ((seen.reshape(expected.shape) / expected - 1) * share) @ basis
        noise = (1 + 0.7 * np.log(self.inputs) + 1.5 * np.log1p(np.arange(BINS + 1))) / effective_size(w)
        modes *= np.maximum(1 - (noise / np.maximum(modes**2, 1e-30)) ** 2, 0)
        moved = AxisMap.through(self.knots, self.density * np.maximum(1 + modes @ basis.T, 0.15 * power) ** power)
        # A floor keeps every axis open to what the samples have missed.
        moved = AxisMap.through(self.knots, np.maximum(moved.density, 0.02 / self.inputs))
        knots, heights = moved.quantile(np.tile(LEVELS, (self.inputs, 1)))
        knots[:, 0], knots[:, -1] = 0, 1
        usable = (np.diff(knots) > 0).all(axis=1, keepdims=True)
        return AxisMap.through(np.where(usable, knots, self.knots), np.where(usable, heights, self.density))


@dataclass(frozen=True)
class Composed(Sampler):
    """An axis map, whose levels another sampler draws."""

    inner: Sampler
    outer: AxisMap

    @property
    def inputs(self) -> int:
        return self.inner.inputs

    def draw(self, v: Array) -> Points:
        levels, inner_weight = self.inner.draw(v)
        u, log_weight = self.outer.draw(levels)
        assert inner_weight is not None
        return Points(u, inner_weight + log_weight)

    def place(self, v: Array) -> Points:
        levels, log_weight = self.inner.place(v)
        return Points(self.outer.quantile(levels.T)[0].T, log_weight)

    def log_density(self, cloud: PointSet) -> Array:
        levels, heights = self.outer.level(cloud.u.T)
        return self.inner.log_density(PointSet(levels.T)) + log_product(heights)
