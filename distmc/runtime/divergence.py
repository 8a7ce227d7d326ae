"""A last look before a run converges: does the integrand rise towards a face too fast to have an integral?

Samples that stop short of a pole give a finite sum with a small spread, so no error bar can tell.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmc.methods.base import Batch, Reply
from distmc.problem.domain import FEWEST_FLOATS, Domain
from distmc.problem.integrand import Problem
from distmc.sampling.scaled import LN2, Scaled
from distmc.sampling.summit import Summit
from distmc.stopping.estimate import Estimate
from distmc.stored import Array

DIVERGES = (
    "towards a face or corner of the domain the integrand rises as 1/x does, or faster, so the integral is probably "
    "infinite. Check the integrand and the limits"
)
STEEP = math.log(20)  # How far above its mean the integrand must have been seen.
STEPS = np.array([0.25, 0.5, 1.0])
DEEPEST, SHALLOWEST = 32 * LN2, 8 * LN2


@dataclass(frozen=True, kw_only=True)
class Rays(Batch):
    """From the highest point seen, a few points on each of several rays to the nearest faces, edges and corner."""

    u: Array  # (rays, steps, d)
    n_faces: Array
    depth: Array  # Minus the logarithm of the factor by which a ray's last point has come closer.
    output: int
    log_summit: float

    @staticmethod
    def beyond(summit: Summit, estimate: Estimate, domain: Domain) -> "Rays | None":
        """None if the integrand has given no cause to look."""
        log_mean = Scaled(np.abs(estimate.value) + estimate.standard_error, estimate.exponent).log()
        rise = summit.log_size - np.maximum(log_mean[: len(summit.log_size)], -1e300)
        output = int(rise.argmax())
        start = summit.u[output]
        gap = np.maximum(np.minimum(start, 1 - start), 1e-300)
        if rise[output] < STEEP or gap.min() > 0.05:
            return None
        floor = FEWEST_FLOATS * np.where(start < 0.5, domain.resolution(), 2.0**-53)
        rank = np.argsort(np.argsort(gap, kind="stable"))
        moved = np.unique([rank == 0, rank == 1, rank < 2, rank < 3, gap < 0.1, rank >= 0], axis=0)
        depth = np.minimum(np.where(moved, np.log(gap / floor), np.inf).min(axis=1), DEEPEST)
        usable = moved.any(axis=1) & (depth > SHALLOWEST)
        if not usable.any():
            return None
        moved, depth = moved[usable], depth[usable]
        closer = gap * np.exp(-np.outer(depth, STEPS))[:, :, None]
        u = np.where(moved[:, None], np.where(start < 0.5, closer, 1 - closer), start)
        return Rays(u=u, n_faces=moved.sum(axis=1), depth=depth, output=output, log_summit=summit.log_size[output])

    @property
    def size(self) -> int:
        return len(self.u) * len(STEPS)

    def run(self, problem: Problem) -> Reply:
        """Whether it diverges. These points press closer than samples do, so f's arithmetic may fail at them."""
        lenient = replace(problem, zero_nonfinite=True, value_range=None)
        try:
            with np.errstate(all="ignore"):
                logs = lenient.evaluate(self.u.reshape(self.size, -1)).log_sizes()[:, self.output]
        except (ArithmeticError, ValueError):
            return Reply(False, self.size)
        return Reply(any(map(self.diverges, logs.reshape(len(self.u), -1), self.n_faces, self.depth)), self.size)

    def diverges(self, logs: Array, n_faces: int, depth: float) -> bool:
        """Only a steady power counts, which neither the flank of a peak nor rounding noise gives."""
        usable = np.isfinite(logs)
        powers = np.diff([self.log_summit, *logs[usable]]) / np.diff([0, *STEPS[usable]]) / depth
        return len(powers) > 1 and bool(powers[-1] > n_faces - 0.02 and np.ptp(powers) < 0.15 * n_faces)
