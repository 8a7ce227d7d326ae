"""A last look before a run converges: does the integrand rise towards a face too fast to have an integral?

Samples that stop short of a pole give a finite sum with a small spread, so no error bar can tell. Along a ray that
approaches k faces at once, the integral diverges if f grows as the distance to the power -k, or faster.
"""

import math
from dataclasses import dataclass

import numpy as np

from distmc.statistics.highest import HighestPoint
from distmc.statistics.scaled import LN2, Scaled
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored

DIVERGES = (
    "towards a face or corner of the domain the integrand rises as 1/x does, or faster, so the integral is probably "
    "infinite. Check the integrand and the limits"
)
STEEP = math.log(20)  # How far above its mean the integrand must have been seen.
STEPS = np.array([0.25, 0.5, 1.0])
DEEPEST, SHALLOWEST = 32 * LN2, 8 * LN2


@dataclass(frozen=True)
class Rays(Stored):
    """From the highest point seen, a few points on each of several rays to the nearest faces, edges and corner."""

    u: Array  # (rays, steps, d)
    n_faces: Array
    depth: Array  # Minus the logarithm of the factor by which a ray's last point has come closer.
    output: int
    log_start: float  # The integrand's size where the rays begin.
    gap: float  # From there to the nearest face.

    @staticmethod
    def beyond(highest: HighestPoint, estimate: Estimate, margins: Array) -> "Rays | None":
        """None if the integrand has given no cause to look. Rays stop at the domain's `margins`."""
        log_mean = Scaled(np.abs(estimate.value) + estimate.standard_error, estimate.exponent).log()
        rise = highest.log_size - np.maximum(log_mean[: len(highest.log_size)], -1e300)
        output = int(rise.argmax())
        start = highest.u[output]
        gap = np.maximum(np.minimum(start, 1 - start), 1e-300)
        if rise[output] < STEEP or gap.min() > 0.05:
            return None
        floor = np.where(start < 0.5, *margins)
        rank = np.argsort(np.argsort(gap, kind="stable"))
        moved = np.unique([rank == 0, rank == 1, rank < 2, rank < 3, gap < 0.1, rank >= 0], axis=0)
        depth = np.minimum(np.where(moved, np.log(gap / floor), np.inf).min(axis=1), DEEPEST)
        usable = moved.any(axis=1) & (depth > SHALLOWEST)
        if not usable.any():
            return None
        moved, depth = moved[usable], depth[usable]
        closer = gap * np.exp(-np.outer(depth, STEPS))[:, :, None]
        u = np.where(moved[:, None], np.where(start < 0.5, closer, 1 - closer), start)
        return Rays(u, moved.sum(axis=1), depth, output, highest.log_size[output], float(gap.min()))

    def diverge(self, logs: Array) -> bool:
        """Whether ln |f|, given as (rays, steps), rises too fast along any."""
        return any(map(self._diverges, logs, self.n_faces, self.depth))

    def _diverges(self, logs: Array, n_faces: int, depth: float) -> bool:
        """Only a steady power counts, which neither the flank of a peak nor rounding noise gives."""
        usable = np.isfinite(logs)
        powers = np.diff([self.log_start, *logs[usable]]) / np.diff([0, *STEPS[usable]]) / depth
        return len(powers) > 1 and bool(powers[-1] > n_faces - 0.02 and np.ptp(powers) < 0.15 * n_faces)
