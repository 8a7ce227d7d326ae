"""A look around the points that the user named, at every scale, since a hint says where a peak is but not how wide."""

import numpy as np

from distmc.batches.plan import Plan, floor_pow2
from distmc.batches.replicates import Design, ReplicateBatch, Samples
from distmc.samplers.base import PointSet, normal
from distmc.samplers.mixture import Gaussians, Mixture
from distmc.statistics.posterior import Posterior
from distmc.statistics.weights import temper_weights
from distmc.stored import Array

SPREADS = 0.4 ** np.arange(1, 19)


def _centres(hints: Array) -> Array:
    return normal(np.clip(hints, 1e-4, 1 - 1e-4))


def look(plan: Plan, hints: Array) -> ReplicateBatch:
    centres = _centres(hints)
    sampler = Mixture.of(Gaussians.round(np.repeat(centres, len(SPREADS), axis=0), np.tile(SPREADS, len(centres))))
    n = floor_pow2(min(2048 * len(hints), plan.remaining // 8))
    return ReplicateBatch(
        design=Design(sampler), stream=plan.stream.child("hints"), first=0, count=1, start=0, n=n, keep=1, tag="hints"
    )


def found(batch: ReplicateBatch, samples: Samples, hints: Array) -> Posterior | None:
    """Weighted points that give every hint an equal share, so that a low peak is not lost to a high one."""
    cloud = PointSet(samples.u)
    log_w, w = samples.log_size - batch.design.sampler.log_density(cloud), np.zeros(len(samples.u))
    nearest = np.array([((cloud.z.T - centre) ** 2).sum(axis=1) for centre in _centres(hints)]).argmin(axis=0)
    for hint in np.unique(nearest[log_w > -np.inf]):
        w[nearest == hint] = temper_weights(log_w[nearest == hint], 60)[0]
    rows = w > 1e-12
    return Posterior(np.ascontiguousarray(samples.u[rows]), w[rows] / w[rows].sum()) if rows.any() else None
