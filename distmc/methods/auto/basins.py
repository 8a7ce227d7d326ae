"""Telling peaks apart: two high points belong to different ones if the integrand dips between them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from distmc.batches.batch import PointBatch
from distmc.batches.replicates import Samples
from distmc.methods.auto.store import Evaluations
from distmc.samplers.base import Points, normal
from distmc.samplers.mixture import Gaussians
from distmc.statistics.values import Values
from distmc.stored import Array, Ints


def _nearest_higher(u: Array) -> Ints:
    """For points in falling order of height, each one's nearest among those before it. The first is left out."""
    squares = (u * u).sum(axis=1) - 2 * u @ u.T
    squares[np.triu_indices(len(u))] = np.inf
    return squares.argmin(axis=1)[1:]


@dataclass(frozen=True, kw_only=True)
class Valleys(PointBatch):
    """A point on the way from each high point to its nearest higher one."""

    top: Samples
    log_scale: Array | None

    @classmethod
    def among(cls, samples: Evaluations, count: int, log_scale: Array | None) -> Self:
        rows = np.argsort(-samples.log_size, kind="stable")[: min(count, int((samples.log_size > -np.inf).sum()))]
        return cls(top=Samples(samples.u[rows], samples.log_size[rows]), log_scale=log_scale, tag="valleys")

    @property
    def size(self) -> int:
        return len(self.top.u) - 1

    def points(self) -> Points:
        u = self.top.u
        return Points(np.asfortranarray(0.55 * u[1:] + 0.45 * u[_nearest_higher(u)]))

    def reduce(self, points: Points, values: Values) -> Array:
        """The points that head a basin, the highest first."""
        between = Samples.of(points.u, values, self.log_scale).log_size
        return self.top.u[np.concatenate([[True], between < self.top.log_size[1:] - 0.1])]


def around(heads: Array, n_explored: int) -> Gaussians:
    """A round component at the head of each basin, narrow enough to keep to it."""
    z = normal(heads)
    gaps = np.linalg.norm(z[:, None] - z, axis=2) + np.diag(np.full(len(z), np.inf))
    spacing = n_explored ** (-1 / z.shape[1])
    g = Gaussians.round(z, np.clip(0.5 * gaps.min(axis=1) / np.sqrt(z.shape[1]), 0.3 * spacing, spacing))
    # Near a face, a small step in the cube is a long one in normal quantiles.
    return replace(g, spread=np.maximum(np.minimum(g.spread * np.exp(np.minimum(z * z / 2, 50)), 0.4), g.spread))
