"""Limits that depend on earlier variables."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem.answers import show
from distmc.problem.domain import ALMOST_ONE, Box, Domain, reference_points, unbounded
from distmc.stored import Array


def region(a: Any, b: Any, vectorized: bool) -> Domain:
    a, b = checks.unitless("a", a), checks.unitless("b", b)
    limits = [limit for side in (a, b) for limit in (side if isinstance(side, Sequence) else [side])]
    return Iterated(a, b, vectorized) if any(map(callable, limits)) else Box(a, b)


class Iterated(Domain):
    """A limit that is a function gets the earlier variables, as (n, j) or as one point, and gives a finite number."""

    has_jacobian = True
    by_row = False  # Whether limits that take many points are given one at a time.

    def __init__(self, a: Any, b: Any, vectorized: bool) -> None:
        sides = [
            list(side) if isinstance(side, Sequence | np.ndarray) and not isinstance(side, str) else side
            for side in (a, b)
        ]
        numbers = [
            [0 if callable(x) else x for x in s] if isinstance(s, list) else 0 if callable(s) else s for s in sides
        ]
        box = Box(*numbers)
        self.dim, self.vectorized, self.limits = box.dim, vectorized, []
        for side, fixed in zip(sides, (box.a, box.b), strict=True):
            given = side if isinstance(side, list) else [side] * self.dim
            self.limits.append(
                [limit if callable(limit) else float(value) for limit, value in zip(given, fixed, strict=True)]
            )
        if callable(self.limits[0][0]) or callable(self.limits[1][0]):
            raise InputError("the first variable has no earlier ones, so its limits in a and b must be numbers")
        # What a result records of the functions.
        self.landmarks = [[float(f"{x:.9g}") for x in self.map(np.full((1, self.dim), t))[0][0]] for t in (0.31, 0.83)]

    def for_lone_points(self) -> Domain:
        same = copy.copy(self)
        same.by_row = self.vectorized
        return same

    def limit(self, side: int, axis: int, earlier: Array) -> Any:
        limit = self.limits[side][axis]
        if not callable(limit):
            return limit
        if self.by_row and len(earlier) > 1:
            return np.concatenate([self.limit(side, axis, row) for row in earlier[:, None]])
        name = f"{'ab'[side]}[{axis}]"
        try:
            given = limit(earlier.copy()) if self.vectorized else [limit(point.copy()) for point in earlier]
            values = np.asarray(checks.unitless(name, given), float)
        except Exception as error:
            error.add_note(f"{name} is given the earlier variables, shaped {earlier.shape[not self.vectorized :]}")
            raise
        if values.shape not in ((), (len(earlier),), (len(earlier), 1)) or (
            not values.ndim and self.varies(limit, earlier, values)
        ):
            raise InputError(f"{name} must map earlier variables (n, {axis}) to n limits: write x[:, 0] for the first")
        values = np.broadcast_to(values.ravel(), len(earlier))
        if not np.isfinite(values).all():
            row = int(np.isfinite(values).argmin())
            raise InputError(
                f"{name} returned {values[row]} at x = {show(earlier[row])}: an infinite limit must be a number"
            )
        return values

    def varies(self, limit: Any, earlier: Array, value: Array) -> bool:
        """Whether a single number for many points was a reduction over them, and no constant."""
        return any(limit(earlier[row : row + 1].copy()) != value for row in (0, len(earlier) - 1))

    def map(self, u: Array) -> tuple[Array, Array | None]:
        """Where limits are reversed, the logarithm of the Jacobian is complex."""
        x, log_slope, sign = np.empty(u.shape, order="F"), np.zeros(len(u)), np.ones(len(u))
        for axis, t in enumerate(np.clip(u.T, 2.0**-200, ALMOST_ONE)):
            a, b = (self.limit(side, axis, x[:, :axis]) for side in (0, 1))
            low, high = np.minimum(a, b), np.maximum(a, b)
            if np.isfinite(low).all() and np.isfinite(high).all():
                inside, slope = low + t * (high - low), high - low
            else:
                inside, slope = unbounded(t, low, high)
            x[:, axis] = np.clip(inside, np.nextafter(low, high), np.nextafter(high, low))
            with np.errstate(divide="ignore"):
                log_slope, sign = log_slope + np.log(slope * (a != b)), np.where(b < a, -sign, sign)
        return x, log_slope + 1j * np.pi * (sign < 0) if (sign < 0).any() else log_slope

    def without_code(self) -> Domain:
        bare = copy.copy(self)
        del bare.limits
        return bare

    def characteristics(self) -> dict[str, Array]:
        return {"a limit": self.map(reference_points(self.dim))[0]}

    def describe(self) -> dict[str, Any]:
        return {"dim": self.dim, "landmarks": self.landmarks}
