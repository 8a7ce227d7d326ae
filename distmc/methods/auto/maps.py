"""The samplers that `auto` trains, all on the same weighted points."""

from dataclasses import dataclass, field

import numpy as np

from distmc.samplers import mixture_fit, triangular
from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import Blend, PointSet, Sampler, Uniform
from distmc.samplers.mixture import Gaussians, Mixture
from distmc.samplers.radial import refit_blend
from distmc.samplers.rotated import Rotated, leading_direction
from distmc.samplers.triangular import Triangular
from distmc.statistics.weights import effective_size, normalised, temper_weights
from distmc.stored import Array, Stored

UNIFORM, AXES, ROTATED, GAUSSIAN, MIXTURE = "no map", "per-axis map", "rotated map", "gaussian", "gaussian mixture"
RADIAL, TRIANGULAR = "radial map", "triangular map"
MOST_GAUSSIAN_DIM = 64
MOST_COMPONENTS = 48


@dataclass
class Maps(Stored):
    dim: int
    axes: AxisMap
    rotated: Rotated | None = None
    radial: Blend | None = None
    triangular: Triangular | None = None
    gaussians: dict[str, Gaussians] = field(default_factory=dict)
    dropped: list[str] = field(default_factory=list)
    settled: bool = False  # Whether the samples now cover the integrand, and not just the way to it.
    climbing: int = 0  # How many settled rounds to wait yet for components that have not reached their peaks.

    @staticmethod
    def of(dim: int) -> "Maps":
        maps = Maps(dim, AxisMap.flat(dim))
        if dim <= MOST_GAUSSIAN_DIM:
            maps.gaussians[GAUSSIAN] = Gaussians.standard(dim)
        return maps

    def samplers(self, dropped_too: bool = False) -> dict[str, Sampler]:
        found: dict[str, Sampler] = {UNIFORM: Uniform(self.dim), AXES: self.axes}
        if self.rotated is not None:
            found[ROTATED] = self.rotated
        if self.radial is not None:
            found[RADIAL] = self.radial
        if self.triangular is not None:
            found[TRIANGULAR] = self.triangular
        found |= {name: Mixture.of(g) for name, g in self.gaussians.items()}
        return {name: sampler for name, sampler in found.items() if dropped_too or name not in self.dropped}

    def refit(self, cloud: PointSet, log_w: Array, thorough: bool, rng: np.random.Generator) -> None:
        """Only a `thorough` fit tries the special shapes, whose pilots a small budget cannot spare."""
        n = len(log_w)
        w, power = temper_weights(log_w, max(0.03 * n, min(30 + 2 * self.dim, 0.2 * n)))
        self.settled = power > mixture_fit.ARRIVED and effective_size(w) > min(20, 0.05 * n)
        rows = np.flatnonzero(w > 1e-3 / n)
        u, share = cloud.u.T[:, rows].T, w[rows] / w[rows].sum()
        if AXES not in self.dropped:
            self.axes = self.axes.refit(u, share)
        if (
            thorough
            and self.settled
            and not self.climbing
            and effective_size(w) > 3 * mixture_fit.points_needed(self.dim)
        ):
            if RADIAL not in self.dropped and 1 < self.dim <= MOST_GAUSSIAN_DIM:
                self.radial = refit_blend(self.radial, u, share, rng)
            if TRIANGULAR not in self.dropped and 1 < self.dim <= triangular.MOST_DIM:
                self.triangular = Triangular.fit(u, share)
        if ROTATED not in self.dropped and self.dim > 1:
            self.refit_rotation(cloud, w)
        if any(name not in self.dropped for name in (GAUSSIAN, MIXTURE)) and self.gaussians:
            self.refit_gaussians(cloud.z, log_w, rng)

    def refit_rotation(self, cloud: PointSet, w: Array) -> None:
        direction, information = leading_direction(cloud.z, w, self.rotated.direction if self.rotated else None)
        # Worth a try only if it stands clear of the noise, and is not along one axis anyway.
        if information * effective_size(w) < 3 * self.dim or np.abs(direction).max() > 0.97:
            self.rotated = None
            return
        turned = Rotated(direction, self.rotated.first if self.rotated else AxisMap.flat(1))
        along = turned.along(cloud)
        self.rotated = Rotated(direction, turned.first.refit(along, w).refit(along, w))

    def refit_gaussians(self, z: Array, log_w: Array, rng: np.random.Generator) -> None:
        if GAUSSIAN not in self.dropped:
            self.gaussians[GAUSSIAN], _ = mixture_fit.refit(self.gaussians[GAUSSIAN], z, log_w)
        if MIXTURE in self.dropped:
            return
        mixture, w = self.gaussians.get(MIXTURE), normalised(log_w)
        count = min(int(effective_size(w) / (3 * mixture_fit.points_needed(self.dim))), MOST_COMPONENTS)
        if self.climbing and mixture is not None:
            mixture = mixture_fit.merge_twins(mixture)
        elif self.settled and count > 1:
            if mixture is None:
                mixture = mixture_fit.clustered(z, log_w, count, rng)
            elif count > len(mixture):
                mixture, _ = mixture_fit.refit(mixture_fit.grow(mixture, z, log_w, count), z, log_w, steps=2)
        if mixture is not None:
            self.gaussians[MIXTURE], arrived = mixture_fit.refit(mixture, z, log_w, keep_near=self.climbing > 0)
            self.climbing = 0 if arrived else max(self.climbing - self.settled, 0)

    def climb(self, mixture: Gaussians) -> None:
        self.gaussians[MIXTURE], self.climbing, self.radial = mixture, 3, None

    def seed(self, z: Array) -> None:
        """Start again around a point whose weight was far too large."""
        self.dropped, self.radial = [], None
        if self.gaussians:
            self.climb(mixture_fit.seed(self.gaussians.get(MIXTURE) or self.gaussians[GAUSSIAN], z))
        self.settled = False
