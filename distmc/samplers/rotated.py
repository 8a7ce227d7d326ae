"""A sampler for integrands that vary mostly along one combination of normal variables."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import Points, PointSet, Sampler, normal
from distmc.stored import Array


@dataclass(frozen=True)
class Rotated(Sampler):
    """Normal variables, turned so that the first lies along the direction that matters most, which gets a map."""

    direction: Array
    first: AxisMap

    @property
    def inputs(self) -> int:
        return len(self.direction)

    def draw(self, v: Array) -> Points:
        level, height = self.first.quantile(v.T[:1])
        z = normal(v.T)
        sign = -1.0 if self.direction[0] > 0 else 1.0
        z[0] = sign * normal(level[0])
        mirror = -sign * self.direction
        mirror[0] += 1  # Householder's reflection takes the first axis to `sign * direction`.
        z -= np.outer(2 * mirror / (mirror @ mirror), mirror @ z)
        return Points(special.ndtr(z).T, -np.log(height[0]))

    def along(self, cloud: PointSet) -> Array:
        return special.ndtr(self.direction @ cloud.z)[:, None]

    def log_density(self, cloud: PointSet) -> Array:
        return self.first.log_density(PointSet(self.along(cloud)))


def leading_direction(z: Array, w: Array, start: Array | None) -> tuple[Array, float]:
    """The direction along which weighted points (d, n) are least like standard normal ones, and how unlike.

    Fisher scoring for a shifted and stretched normal law along it.
    """
    direction = z @ w + 1e-100 if start is None else start
    for _ in range(4):
        direction = direction / np.linalg.norm(direction)
        t = direction @ z
        mean = w @ t
        score = t - (t - mean) / max(w @ (t - mean) ** 2, 1e-12)
        information = max(float(w @ score**2), 1e-100)
        pull = z @ (w * score)
        direction = direction + (pull - direction * (direction @ pull)) / information
    return direction / np.linalg.norm(direction), information
