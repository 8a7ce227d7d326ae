"""Peaks and breaks that the user knows of."""

from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.problem.domain import Box, Domain
from distmc.stored import Array

MOST_POINTS = 48
POWER = 4


def locate(domain: Domain, points: Any) -> Array:
    """The points in the unit cube, as (k, d)."""
    if not isinstance(domain, Box):
        raise InputError("points needs limits that are numbers")
    try:
        x = np.array(points, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"points must be an array of numbers, not {points!r}") from None
    x = x[:, None] if domain.dim == 1 and x.ndim == 1 else np.atleast_2d(x)
    if x.ndim != 2 or x.shape[1] != domain.dim or len(x) > MOST_POINTS:
        raise InputError(f"points must have shape (k, {domain.dim}) with k up to {MOST_POINTS}, not {x.shape}")
    if not (np.isfinite(x) & (domain.low <= x) & (x <= domain.high)).all():
        raise InputError("points must be finite, and lie between a and b")
    return domain.unmap(x)


class CutBox(Domain):
    """A box whose axes are cut at the points, with samples crowded towards every cut.

    The Jacobian vanishes there, which also smooths a jump or a singularity.
    """

    has_jacobian = True

    def __init__(self, box: Domain, points: Array) -> None:
        self.box, self.dim, self.volume = box, box.dim, box.volume
        self.cuts = [np.unique([0, *column, 1]) for column in points.T]

    def gather(self, u: Array) -> tuple[Array, Array]:
        v, log_slope = np.empty(u.shape, order="F"), np.zeros(len(u))
        for axis, cuts in enumerate(self.cuts):
            pieces = len(cuts) - 1
            piece = np.minimum((u[:, axis] * pieces).astype(np.int64), pieces - 1)
            t, low, high = np.clip(u[:, axis] * pieces - piece, 1e-16, 1 - 1e-16), cuts[piece], cuts[piece + 1]
            up, down = t**POWER, (1 - t) ** POWER
            margin = np.minimum(2.0**-49 * high, (high - low) / 4)  # So that f is never called at a cut itself.
            inside = low + (high - low) * up / (up + down)
            v[:, axis] = np.clip(inside, low + margin * (low > 0), high - margin)
            log_slope += np.log(pieces * (high - low) * POWER * (t * (1 - t)) ** (POWER - 1) / (up + down) ** 2)
        return v, log_slope

    def map(self, u: Array) -> tuple[Array, Array | None]:
        v, log_slope = self.gather(u)
        x, log_jacobian = self.box.map(v)
        return x, log_slope if log_jacobian is None else log_slope + log_jacobian

    def log_boundary_volume(self, u: Array) -> Array | None:
        v, log_slope = self.gather(u)
        gaps = np.array(
            [np.abs(column[:, None] - cuts).min(axis=1) for column, cuts in zip(v.T, self.cuts, strict=True)]
        ).T
        near = (gaps < 2.0**-41).any(axis=1)
        return (
            np.where(near, np.log(2 * np.maximum(gaps, 2.0**-300)).sum(axis=1) - log_slope, -np.inf)
            if near.any()
            else None
        )

    def corners(self, u: Array) -> Array:
        return self.box.corners(np.where((u <= 0) | (u >= 1), u, self.gather(u)[0]))

    def describe(self) -> dict[str, Any]:
        return self.box.describe()
