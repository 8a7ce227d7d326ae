"""Samplers: maps from uniform numbers to weighted points of the unit cube."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from distmc.stored import Array, Stored


class Points(NamedTuple):
    """Points of shape (n, d), and minus the logarithm of their density unless that is 0."""

    u: Array
    log_weight: Array | None = None


class Sampler(Stored):
    @property
    def inputs(self) -> int:
        """How many uniform numbers make one point."""
        raise NotImplementedError

    def draw(self, v: Array) -> Points:
        """Map uniform numbers of shape (n, inputs) to points."""
        raise NotImplementedError


@dataclass(frozen=True)
class Uniform(Sampler):
    dim: int

    @property
    def inputs(self) -> int:
        return self.dim

    def draw(self, v: Array) -> Points:
        return Points(v)


@dataclass(frozen=True)
class RegionSampler(Sampler):
    """Picks one of the boxes that tile the cube, then a uniform point in it."""

    lower: Array
    width: Array
    probability: Array

    @property
    def inputs(self) -> int:
        return self.lower.shape[1] + 1

    def draw(self, v: Array) -> Points:
        region = np.searchsorted(np.cumsum(self.probability)[:-1], v[:, 0], side="right")
        u = (self.lower.T[:, region] + self.width.T[:, region] * v.T[1:]).T
        return Points(u, (np.log(self.width).sum(axis=1) - np.log(self.probability))[region])
