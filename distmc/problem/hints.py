"""Peaks and breaks that the user knows of."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from distmc import checks
from distmc.errors import InputError
from distmc.problem.answers import show
from distmc.problem.domain import Box, Domain
from distmc.sequences.streams import Stream
from distmc.stored import Array

MOST_POINTS = 48
POWER = 4
NEAR = 1e-5  # Of a prior's spread.


def locate(domain: Domain, points: Any) -> Array:
    """The points in the unit cube, as (k, d)."""
    if not isinstance(domain, Box):
        raise InputError("points needs limits that are numbers")
    x = _rows(points, domain.dim)
    if not (np.isfinite(x) & (domain.low <= x) & (x <= domain.high)).all():
        raise InputError("points must be finite, and lie between a and b")
    return domain.unmap(x)


def locate_in_prior(prior: Domain, points: Any) -> Array:
    """The same for parameters, by a search on the prior's transform, which has no inverse."""
    from scipy.optimize import least_squares

    def parameters(z: Array) -> Array:
        return prior.map(special.ndtr(z))[0]

    spread = np.ptp(parameters(0.5 * Stream(0).generator("spread").standard_normal((16, prior.dim))), axis=0)
    found = []
    for point in _rows(points, len(spread)):
        if not np.isfinite(point).all():
            raise InputError("points must be finite")
        unit = np.clip(np.abs(point), 1e-6 * spread, spread) + 1e-300

        def misses(z: Array, point: Array = point, unit: Array = unit) -> Array:
            return np.arcsinh(((parameters(z[None])[0] - point) / unit).clip(-1e100, 1e100))

        def is_near(z: Array, point: Array = point) -> bool:
            return bool((np.abs(parameters(z[None])[0] - point) <= NEAR * spread + 1e-12 * np.abs(point)).all())

        if not (len(point) == prior.dim and is_near(z := _bisected(parameters, point))):
            z = least_squares(misses, np.full(prior.dim, 0.1), bounds=(-8, 8), xtol=1e-14, ftol=1e-14, gtol=1e-14).x
        if not is_near(z):
            raise InputError(f"points must lie within the prior, but {show(point)} does not")
        found.append(special.ndtr(z))
    return np.reshape(found, (-1, prior.dim))


def _bisected(parameters: Callable[[Array], Array], point: Array) -> Array:
    """If each parameter rises with its own axis alone. A discrete one is found in the middle of its step."""
    low, high = np.full((2, 2, len(point)), [[[-8.0]], [[8.0]]])
    for _ in range(54):
        x = parameters(middle := (low + high) / 2)
        below = np.array([x[0] < point, x[1] <= point])
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return special.ndtri(special.ndtr(low).mean(axis=0))


def _rows(points: Any, width: int) -> Array:
    points = checks.unitless("points", points)
    try:
        x = np.array(points, dtype=np.float64, ndmin=1)
    except (TypeError, ValueError):
        raise InputError(f"points must be an array of numbers, not {points!r}") from None
    x = x[:, None] if width == 1 and x.ndim == 1 else np.atleast_2d(x)
    if x.ndim != 2 or x.shape[1] != width or len(x) > MOST_POINTS:
        raise InputError(f"points must have shape (k, {width}) with k up to {MOST_POINTS}, not {x.shape}")
    return x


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

    def in_single_precision(self) -> Domain:
        same = copy.copy(self)
        same.box = self.box.in_single_precision()
        return same

    def single_step(self) -> float:
        return self.box.single_step()

    def corners(self, u: Array) -> Array:
        return self.box.corners(np.where((u <= 0) | (u >= 1), u, self.gather(u)[0]))

    def describe(self) -> dict[str, Any]:
        return self.box.describe()
