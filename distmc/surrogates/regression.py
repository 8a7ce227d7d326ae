"""Control variates that are fitted to scattered points of the unit cube."""

from typing import NamedTuple

import numpy as np

from distmc.samplers.base import PointSet
from distmc.stored import CACHE_NUMBERS, Array, Stored


class Allowance(NamedTuple):
    """What one fit may take, by a model of its cost: for fitting, and then for each point that it is evaluated at."""

    seconds: float
    seconds_a_point: float
    rng: np.random.Generator


class Regression(Stored):
    """A fit to k columns of values, each of which had mean 0 and variance 1."""

    mean: Array  # (k,): its mean over the cube.
    mean_error: float = 0.0  # A standard error of that mean, if it comes from sampling or suffers from rounding.

    @property
    def seconds_a_point(self) -> float:
        """By the same model as an allowance."""
        raise NotImplementedError

    @property
    def n_features(self) -> int:
        raise NotImplementedError

    def inputs(self, points: PointSet) -> Array:
        """The coordinates (d, n) that it is a function of."""
        raise NotImplementedError

    def predict(self, x: Array) -> Array:
        """Its values (n, k) at such coordinates."""
        raise NotImplementedError

    def centred(self, points: PointSet) -> Array:
        """Its values (n, k) less its mean, so that subtracting them changes no integral."""
        x, step = self.inputs(points), max(CACHE_NUMBERS // self.n_features, 64)
        return np.concatenate([self.predict(x[:, i : i + step]) for i in range(0, x.shape[1], step)]) - self.mean
