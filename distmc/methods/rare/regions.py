"""The separate regions of an event: each one's share of the probability, and its likeliest point."""

from typing import Any

import numpy as np

from distmc.methods.rare.climbers import Climber
from distmc.statistics.weights import normalised
from distmc.stored import Array

RAY = np.append(0, np.linspace(0.7, 1, 13))  # Of the way to a climber's mean, which lies just beyond the boundary.
ONE_SLOPE = 2.5  # The distance within which a likelier point takes over a climber.


def rays(climbers: list[Climber]) -> Array:
    return np.concatenate([np.outer(RAY, climber.shift.mean) for climber in climbers])


def listed(climbers: list[Climber], hits: Array) -> list[dict[str, Any]]:
    """From the largest on. A likeliest point is the one of the `hits`, as (n, d), that is nearest to the origin."""
    means = np.array([c.shift.mean for c in climbers])
    if not len(hits):
        return []
    lengths, owner = np.linalg.norm(hits, axis=1), (2 * hits @ means.T - (means**2).sum(axis=1)).argmax(axis=1)
    shares = normalised(np.array([climber.log_mass for climber in climbers]))
    nearest = {k: np.where(owner == k, lengths, np.inf).argmin() for k in np.unique(owner).tolist()}
    heads: dict[int, int] = {}
    for k in sorted(nearest, key=lambda k: lengths[nearest[k]]):
        gaps = {other: float(np.linalg.norm(hits[nearest[k]] - hits[nearest[other]])) for other in heads}
        closest = min(gaps, key=gaps.__getitem__, default=k)
        heads[k] = heads[closest] if gaps and gaps[closest] < ONE_SLOPE else k
    totals = np.bincount(list(heads.values()), shares[list(heads)])
    return [
        {"share": totals[k] / totals.sum(), "distance": lengths[nearest[k]], "normal_point": hits[nearest[k]]}
        for k in sorted(set(heads.values()), key=lambda k: -totals[k])
    ]
