"""Mixtures of full-covariance Gaussians over the normal quantiles of the cube."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distmc.samplers.base import Points, PointSet, Sampler, normal, pick
from distmc.stored import Array, Stored

WIDE_SHARE, UNIFORM_SHARE = 1 / 16, 1 / 32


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
        squares = np.empty((len(self), z.shape[1]))
        for k in range(len(self)):
            s = self.whiten(k, z)
            np.einsum("ij,ij->j", s, s, out=squares[k])
        return squares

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
        g, part = self.gaussians, pick(self.probability, v[:, 0])
        z = normal(v.T[1:])
        order = np.argsort(part.astype(np.int16), kind="stable")
        for j, rows in enumerate(np.split(order, np.cumsum(np.bincount(part)))[: 2 * len(g)]):
            k = j % len(g)
            z[:, rows] = g.mean[k, :, None] + (g.axes[k] * g.spread[k] * (self.widen if j > k else 1)) @ z[:, rows]
        log_weight = -self._log_density(z)
        void = _in_corner(z) & (part < 2 * len(g))
        z[:, void], log_weight[void] = 0.123, -np.inf
        return Points(special.ndtr(z).T, log_weight)

    def log_density(self, cloud: PointSet) -> Array:
        return self._log_density(cloud.z)

    def _log_density(self, z: Array) -> Array:
        g, dim = self.gaussians, len(z)
        heights = (np.log(self.probability[:-1]).reshape(2, -1) - g.log_volume)[..., None]
        squares = g.distances(z)
        narrow = heights[0] - 0.5 * squares
        wide = heights[1] - dim * np.log(self.widen) - 0.5 / self.widen**2 * squares
        top = np.maximum(narrow.max(axis=0), wide.max(axis=0))
        # Clipped, since exp is slow where it underflows.
        total = np.exp(np.maximum(narrow - top, -60)).sum(axis=0) + np.exp(np.maximum(wide - top, -60)).sum(axis=0)
        logs = np.where(_in_corner(z), -np.inf, np.log(total) + top + 0.5 * np.einsum("ij,ij->j", z, z))
        return np.logaddexp(logs, np.log(self.probability[-1]))


def _in_corner(z: Array) -> Array:
    """Within 2e-8 of a corner, where an expression such as 1 - cos(x) rounds to 0. Only the uniform part goes there."""
    return (np.abs(z).min(axis=0) > 5.5) & (len(z) > 1)
