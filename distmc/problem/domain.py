"""Domains: maps from the unit cube to the points that the user's function takes."""

import copy
import math
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.statistics.scaled import Scaled
from distmc.stored import Array

MAX_DIM = 20_000
FEWEST_FLOATS, FEWEST_SINGLES = 2**12, 8
TINY, ALMOST_ONE = 2.0**-1000, 1 - 2.0**-53
SINGLE_REACH = 1e36  # Within float32's range, as is its inverse.


class Domain:
    """The integral is `volume` times the mean, over the unit cube, of f(x) times the Jacobian."""

    dim: int
    volume = Scaled(np.ones(1), np.zeros(1))
    has_jacobian = False
    measure = "the domain"  # What a part of the cube is a share of.
    state_floor = 0.0  # The share of its axis that each rare state of a discrete variable should get, if there are any.

    def map(self, u: Array) -> tuple[Array, Array | None]:
        """A new array of points, and the logarithm of the Jacobian unless that is 0."""
        raise NotImplementedError

    def in_single_precision(self) -> "Domain":
        """The same for a function that rounds its points to float32."""
        return self

    def with_state_floor(self, floor: float) -> "Domain":
        """The same, with each rare state drawn at least so often, and weighed down to match."""
        return self

    def single_step(self) -> float:
        """The largest part of an axis that lies between two numbers of float32, if that is known."""
        return 0.0

    def corners(self, u: Array) -> Array:
        """Corners of regions as a result shows them."""
        return u

    def resolution(self) -> Array:
        """The step on each axis of the cube below which float64 cannot tell points apart, next to 0."""
        return np.full(self.dim, 2.0**-53)

    def margins(self) -> Array:
        """The distances (2, d) from the lower and the upper faces within which rounding shapes the integrand."""
        return FEWEST_FLOATS * np.array([self.resolution(), np.full(self.dim, 2.0**-53)])

    def floats(self, lower: Array, width: Array, axis: Array | slice = slice(None)) -> Array:
        """About how many different points each box of the cube has along each axis."""
        return width / np.maximum(self.resolution()[axis], 2.0**-53 * (lower + width))

    def divisible(self, lower: Array, width: Array, axis: Array | slice = slice(None), inner: float = 2**31) -> Array:
        """On which axes each box may be cut. Off the faces it must stay wide, or a sample would hit a singularity."""
        at_face = (lower == 0) | (lower + width >= 1)
        return self.floats(lower, width, axis) > np.where(at_face, FEWEST_FLOATS, inner)

    def unresolved(self, lower: Array, width: Array) -> Array:
        """Which boxes are so narrow that rounding shapes the integrand in them."""
        return self.floats(lower, width).min(axis=1) <= FEWEST_FLOATS

    def log_boundary_volume(self, u: Array) -> Array | None:
        """For points so near a face that rounding shapes the integrand, ln of the volume from each to its corner."""
        low, high = self.margins()
        high = 1 - high
        if (u.max(axis=0) < high).all() and (u.min(axis=0) > low).all():
            return None
        corner = np.log(np.maximum(2 * np.minimum(u, 1 - u), self.resolution())).sum(axis=1)
        return np.where(((u <= low) | (u >= high)).any(axis=1), corner, -np.inf)

    def tail_chances(self, u: Array) -> Array:
        """For each point, about the chance of a draw as far out in the tails. It is 1 if the domain has no tails."""
        return np.ones(len(u))

    def check(self, u: Array) -> None:
        """Try the user's functions, if the domain has any, on a few points."""

    def discrete_axes(self) -> Array:
        """For each variable, whether it takes only separate values, such as whole numbers."""
        return np.zeros(self.dim, bool)

    def unreached(self) -> Array:
        """Some points that count towards the answer but are never drawn. The function must be 0 there."""
        return np.zeros((0, self.dim))

    def for_lone_points(self) -> "Domain":
        """The same, such that a point's bits do not depend on how many are mapped with it."""
        return self

    def without_code(self) -> "Domain":
        """A stand-in that holds none of the user's functions, and so need not `map`."""
        return self

    def describe(self) -> dict[str, Any]:
        """What a result records of this domain, as JSON."""
        raise NotImplementedError

    def characteristics(self) -> dict[str, Array]:
        """For each of the user's functions and distributions in it, numbers that tell it from another."""
        return {}


def reference_points(dim: int) -> Array:
    """Eight points of the cube in general position. Stored checkpoints hold values at them, so they never change."""
    return 0.02 + 0.96 * (np.outer(np.sqrt([2, 3, 5, 7, 11, 13, 17, 19]), np.arange(1, dim + 1)) % 1)


def _limit(name: str, limit: Any) -> Array:
    limit = checks.unitless(name, limit)
    try:
        if np.iscomplexobj(limit) or np.asarray(limit).dtype.kind in "SUmM":
            raise TypeError
        values = np.array(limit, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a real number or a sequence of them, not {limit!r}") from None
    if values.ndim > 1 or values.size == 0:
        raise InputError(f"{name} must hold one limit for each axis, but its shape is {values.shape}")
    if np.isnan(values).any():
        raise InputError(f"{name} must not hold NaN or None, but it is {limit!r}")
    return values


def check_dim(dim: int) -> int:
    if dim > MAX_DIM:
        raise InputError(f"{dim:,} dimensions were asked for, and the most is {MAX_DIM:,}")
    return dim


class Box(Domain):
    """A box whose limits may be infinite, reversed or equal."""

    single_margins: Array | float = 0.0

    def __init__(self, a: Any, b: Any) -> None:
        a, b = _limit("a", a), _limit("b", b)
        if a.ndim and b.ndim and len(a) != len(b):
            raise InputError(f"a has {len(a)} limits and b has {len(b)}: give each one for every axis, or a scalar")
        self.a, self.b = np.broadcast_arrays(np.atleast_1d(a), np.atleast_1d(b))
        self.dim = check_dim(len(self.a))
        self.low, self.high = np.minimum(self.a, self.b), np.maximum(self.a, self.b)
        finite = np.isfinite(self.low) & np.isfinite(self.high)
        self.infinite = np.flatnonzero(~finite)
        self.has_jacobian = len(self.infinite) > 0
        self.origin = np.where(finite, self.low, 0.0)
        with np.errstate(over="ignore"):
            self.width = np.where(finite, self.high, 1.0) - self.origin
        if np.isinf(self.width).any():
            raise InputError("b - a overflows float64: use an infinite limit instead")
        # The integrand is never called on a face, nor so near 0 that a power of x overflows.
        self.inner_low = np.nextafter(self.low, self.high) + (self.low == 0) * TINY * self.width
        self.inner_high = np.nextafter(self.high, self.low) - (self.high == 0) * TINY * self.width
        self.is_unit = not self.origin.any() and (self.width == 1).all()
        mantissa, exponent = 1.0, 0
        for width in np.where(self.a == self.b, 0.0, np.where(self.a < self.b, self.width, -self.width)):
            part, power = math.frexp(width)
            mantissa, carry = math.frexp(mantissa * part)
            exponent += power + carry
        self.volume = Scaled(np.array([mantissa]), np.array([float(exponent)]))

    def map(self, u: Array) -> tuple[Array, Array | None]:
        if self.is_unit and not self.has_jacobian:
            return np.clip(u, TINY, ALMOST_ONE), None
        x = u * self.width
        x += self.origin
        log_jacobian = np.zeros(len(u)) if self.has_jacobian else None
        for axis in self.infinite:
            t = np.clip(u[:, axis], 2.0**-200, ALMOST_ONE)
            x[:, axis], slope = unbounded(t, self.low[axis], self.high[axis])
            log_jacobian += np.log(slope)
        return np.clip(x, self.inner_low, self.inner_high, out=x), log_jacobian

    def in_single_precision(self) -> Domain:
        same, ends = copy.copy(self), np.clip([self.low, self.high], -SINGLE_REACH, SINGLE_REACH)
        gaps = np.maximum(2.0**-23 * np.abs(ends), 1 / SINGLE_REACH)
        gaps *= gaps.sum(axis=0) < (ends[1] - ends[0]) / FEWEST_FLOATS  # In a narrower box they would take too much.
        same.inner_low, same.inner_high = ends[0] + gaps[0], ends[1] - gaps[1]
        same.is_unit = False
        same.single_margins = (
            FEWEST_SINGLES * np.where(np.isinf([self.low, self.high]), 0, gaps) / np.maximum(self.width, TINY)
        )
        return same

    def single_step(self) -> float:
        finite = np.isfinite(self.low) & np.isfinite(self.high) & (self.width > 0)
        return float(np.max(2.0**-24 * np.maximum(-self.low, self.high)[finite] / self.width[finite], initial=0))

    def margins(self) -> Array:
        return np.maximum(super().margins(), self.single_margins)

    def unmap(self, x: Array) -> Array:
        u = (x - self.origin) / np.where(self.width > 0, self.width, 1)
        for axis in self.infinite:
            t, low, high = x[:, axis], self.low[axis], self.high[axis]
            if np.isfinite(low) or np.isfinite(high):
                u[:, axis] = 1 - 1 / (1 + t - low) if np.isfinite(low) else 1 / (1 + high - t)
            else:
                u[:, axis] = 0.5 + t / (2 * (1 + np.hypot(1, t)))
        return u

    def corners(self, u: Array) -> Array:
        return np.where(u <= 0, self.low, np.where(u >= 1, self.high, self.map(u)[0]))

    def resolution(self) -> Array:
        reach = np.where(np.isfinite(self.low), np.abs(self.low), np.where(np.isfinite(self.high), 1.0, 0.0))
        return np.maximum(2.0**-53 * reach / self.width, 2.0**-200)

    def describe(self) -> dict[str, Any]:
        return {"a": self.a.tolist(), "b": self.b.tolist()}


def unbounded(t: Array, low: Any, high: Any) -> tuple[Array, Array]:
    """A rising map from (0, 1) onto an infinite interval, and its slope. Its tails are as heavy as Cauchy's."""
    s = 1 - t
    if np.isfinite(low).all():
        return low + t / s, 1 / s**2
    if np.isfinite(high).all():
        return high - s / t, 1 / t**2
    return (t - 0.5) / (t * s), 0.5 / s**2 + 0.5 / t**2
