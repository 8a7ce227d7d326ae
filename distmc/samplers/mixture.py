"""Mixtures of full-covariance Gaussians over the normal quantiles of the cube."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from distmc.samplers.base import Points, PointSet, Sampler, normal, pick
from distmc.stored import CACHE_NUMBERS, Array, Stored

WIDE_SHARE, UNIFORM_SHARE = 1 / 16, 1 / 32
LOG_SMALLEST = -85  # Of a term in single precision: exp is slow where it underflows.
NARROWEST_EXPANDED = 1e-4  # Below this spread an expanded square would cancel too many digits.


@dataclass(frozen=True)
class Gaussians(Stored):
    """K components: z = mean + axes @ (spread * s) for standard normal s, with the widest axis first."""

    share: Array  # (K,)
    mean: Array  # (K, d)
    axes: Array  # (K, d, d)
    spread: Array  # (K, d)

    @staticmethod
    def standard(dim: int) -> "Gaussians":
        """The uniform density on the cube."""
        return Gaussians.round(np.zeros((1, dim)), np.ones(1))

    @staticmethod
    def round(mean: Array, spread: Array) -> "Gaussians":
        count, dim = mean.shape
        return Gaussians(
            np.full(count, 1 / count), mean, np.tile(np.eye(dim), (count, 1, 1)), np.outer(spread, np.ones(dim))
        )

    def __len__(self) -> int:
        return len(self.share)

    def __getitem__(self, rows: Array) -> "Gaussians":
        return Gaussians(self.share[rows], self.mean[rows], self.axes[rows], self.spread[rows])

    def __add__(self, other: "Gaussians") -> "Gaussians":
        return Gaussians(*map(np.concatenate, zip(vars(self).values(), vars(other).values(), strict=True)))

    def whiten(self, k: int, z: Array) -> Array:
        return (self.axes[k] / self.spread[k]).T @ (z - self.mean[k, :, None])

    def distances(self, z: Array) -> Array:
        """Squared Mahalanobis distances of points (d, n), as (K, n)."""
        return np.concatenate(list(self.distances_in_parts(z)), axis=1)

    def distances_in_parts(self, z: Array) -> Iterator[Array]:
        """The same for a few points at a time, so that they stay in cache."""
        expands = len(self) > max(len(z) / 2, 2) and self.spread.min() > NARROWEST_EXPANDED
        quadratics, step = (
            self._quadratics() if expands else None,
            max(CACHE_NUMBERS // len(self), 1024 if expands else 4096),
        )
        for part in (z[:, k : k + step] for k in range(0, max(z.shape[1], 1), step)):
            yield self._whitened_squares(part) if quadratics is None else quadratics @ monomials(part)

    def _whitened_squares(self, z: Array) -> Array:
        squares = np.empty((len(self), z.shape[1]))
        for k in range(len(self)):
            s = self.whiten(k, z)
            np.einsum("ij,ij->j", s, s, out=squares[k])
        return squares

    def _quadratics(self) -> Array:
        """Each squared distance as a polynomial in z, so that one product of matrices gives them all."""
        roots = self.axes / self.spread[:, None]
        roots = np.concatenate([roots, -self.mean[:, None] @ roots], axis=1)
        rows, columns = np.triu_indices(roots.shape[1])
        return (roots @ roots.transpose(0, 2, 1))[:, rows, columns] * np.where(rows == columns, 1, 2)

    @property
    def log_volume(self) -> Array:
        return np.log(self.spread).sum(axis=1)


@dataclass(frozen=True)
class Mixture(Sampler):
    """The Gaussians, a wide twin of each for the tails, and a uniform part that bounds the weights."""

    gaussians: Gaussians
    probability: Array  # The narrow ones, the wide ones, and the uniform part.
    widen: float

    @staticmethod
    def of(gaussians: Gaussians) -> "Mixture":
        share = gaussians.share / gaussians.share.sum()
        shares = np.concatenate([(1 - WIDE_SHARE - UNIFORM_SHARE) * share, WIDE_SHARE * share, [UNIFORM_SHARE]])
        return Mixture(gaussians, shares, 1 + 1.6 / gaussians.mean.shape[1] ** 0.5)

    @property
    def inputs(self) -> int:
        return self.gaussians.mean.shape[1] + 1

    def draw(self, v: Array) -> Points:
        z, void = self._quantiles(v)
        return Points(special.ndtr(z).T, np.where(void, -np.inf, -self._log_density(z)))

    def place(self, v: Array) -> Points:
        z, void = self._quantiles(v)
        return Points(special.ndtr(z).T, np.where(void, -np.inf, 0))

    def _quantiles(self, v: Array) -> tuple[Array, Array]:
        g, part = self.gaussians, pick(self.probability, v[:, 0])
        z = normal(v.T[1:])
        order = np.argsort(part.astype(np.int16), kind="stable")
        for j, rows in enumerate(np.split(order, np.cumsum(np.bincount(part)))[: 2 * len(g)]):
            k = j % len(g)
            z[:, rows] = g.mean[k, :, None] + (g.axes[k] * g.spread[k] * (self.widen if j > k else 1)) @ z[:, rows]
        void = _in_corner(z) & (part < 2 * len(g))
        z[:, void] = 0.123
        return z, void

    def log_density(self, cloud: PointSet) -> Array:
        return self._log_density(cloud.z)

    def _log_density(self, z: Array) -> Array:
        g = self.gaussians
        heights = np.log(self.probability[:-1]).reshape(2, -1) - g.log_volume
        heights[1] -= len(z) * np.log(self.widen)
        logs, half_squares = np.empty(z.shape[1]), 0.5 * np.einsum("ij,ij->j", z, z)
        below, start = (heights - heights.max()).astype(np.float32)[..., None], 0
        for squares in g.distances_in_parts(z):
            rows = slice(start, start := start + squares.shape[1])
            logs[rows] = self._log_sum(squares, below, heights.max() + half_squares[rows].max(initial=0))
        logs = np.where(_in_corner(z), -np.inf, logs + heights.max() + half_squares)
        return np.logaddexp(logs, np.log(self.probability[-1]))

    def _log_sum(self, squares: Array, heights: Array, log_unit: float) -> Array:
        """Of the components. Single precision is several times as fast, and far finer than any mixture fits.

        A term of 1 is at most exp(`log_unit`) times the uniform density.
        """
        terms = np.empty((2, *squares.shape), np.float32)
        np.multiply(squares, -0.5, out=terms[0], casting="same_kind")
        np.multiply(terms[0], np.float32(self.widen**-2), out=terms[1])
        terms += heights
        terms, top = terms.reshape(2 * len(squares), -1), 0
        if log_unit > -LOG_SMALLEST - 25:  # Otherwise what is raised below is nothing beside the uniform part.
            terms -= (top := terms.max(axis=0))
        np.exp(np.maximum(terms, LOG_SMALLEST, out=terms), out=terms)
        return np.log(np.ones(len(terms), np.float32) @ terms, dtype=float) + top


def monomials(z: Array) -> Array:
    """The products of pairs among z's rows and 1, in the order of an upper triangle."""
    terms, start = np.empty(((len(z) + 1) * (len(z) + 2) // 2, z.shape[1]), z.dtype), 0
    for k, row in enumerate(z):
        np.multiply(row, z[k:], out=terms[start : (start := start + len(z) - k + 1) - 1])
        terms[start - 1] = row
    terms[-1] = 1
    return terms


def _in_corner(z: Array) -> Array:
    """Within 2e-8 of a corner, where an expression such as 1 - cos(x) rounds to 0. Only the uniform part goes there."""
    corner = (np.abs(z[0]) > 5.5) & (len(z) > 1)
    corner[corner] = np.abs(z[:, corner]).min(axis=0) > 5.5
    return corner
