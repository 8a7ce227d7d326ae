"""A change of variable that gives a thin layer at a limit, or a scale far from 1, a fair share of its axis."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from distmc.problem.domain import ALMOST_ONE, TINY, Box, Domain
from distmc.stored import Array, Stored

UNIFORM = 0.4  # Of a finite axis. Stored points rest on this map, so it never changes.
TABLE, NEWTON_STEPS = np.linspace(0, 1, 2049), 3  # From that table, so many steps reach rounding.


@dataclass(frozen=True)
class Stretch(Stored):
    """On a finite axis, the widths of the layers at its two ends. On an infinite one, its least and greatest scale.

    Between those and 1, every factor of ten gets the same share.
    """

    axis: int
    low: float = 1.0
    high: float = 1.0

    def finite(self, t: Array) -> tuple[Array, Array]:
        """A place from 0 to 1, and the slope. A share of the points stays uniform, for whatever else the axis holds."""

        def mixed(s: Array) -> tuple[Array, Array, Array, Array]:
            place, slope = self.logarithmic(s)
            return place, slope, UNIFORM * place + (1 - UNIFORM) * s, UNIFORM * slope + 1 - UNIFORM

        s = np.interp(t, mixed(TABLE)[2], TABLE)
        for _step in range(NEWTON_STEPS):
            *_, level, rate = mixed(s)
            s = np.clip(s - (level - t) / rate, 0, 1)
        place, slope, _, rate = mixed(s)
        return place, slope / rate

    def logarithmic(self, t: Array) -> tuple[Array, Array]:
        first, last = math.log(self.low / (1 + self.high)), math.log((1 + self.low) / self.high)
        z, total = first + t * (last - first), 1 + self.low + self.high
        up, down = special.expit(z), special.expit(-z)
        above = -total * up * special.expit(-first) * np.expm1(-t * (last - first))
        below = -total * down * special.expit(last) * np.expm1((t - 1) * (last - first))
        return np.where(above < 0.5, above, 1 - below), total * up * down * (last - first)

    def infinite(self, t: Array, low: float, high: float) -> tuple[Array, Array]:
        """A place between these limits, and the slope."""
        t, rate = np.clip(t, 2.0**-53, ALMOST_ONE), math.log1p(self.high / self.low)
        start, signed = (low, t) if math.isfinite(low) else (high, t - 1) if math.isfinite(high) else (0.0, 2 * t - 1)
        near = np.abs(signed)
        distance = self.low * np.expm1(rate * near) / (1 - near)
        slope = (self.low * rate * np.exp(rate * near) + distance) / (1 - near)
        return start + np.copysign(distance, signed), slope * (1 if math.isfinite(low) or math.isfinite(high) else 2)


def infinite_axes(domain: Domain) -> list[int]:
    return domain.infinite.tolist() if isinstance(domain, Box) else []


def placed(domain: Domain, u: Array, far: dict[int, tuple[Array, Array]]) -> tuple[Array, Array]:
    """The domain's map, but on some infinite axes these places with these slopes, which u is too coarse to reach."""
    u = u.copy("F")
    u[:, list(far)] = 0.5
    x, log_jacobian = domain.map(u)
    log_jacobian = np.zeros(len(u)) if log_jacobian is None else log_jacobian
    for axis, (places, slopes) in far.items():
        assert isinstance(domain, Box)
        x[:, axis] = np.clip(places, domain.inner_low[axis], domain.inner_high[axis])
        log_jacobian = log_jacobian + np.log(slopes / 4)  # The domain's own slope in the middle.
    return x, log_jacobian


class Stretched(Domain):
    has_jacobian = True

    def __init__(self, inner: Domain, stretches: tuple[Stretch, ...]) -> None:
        self.inner, self.dim, self.volume = inner, inner.dim, inner.volume
        self.measure = f"{inner.measure}, as it was stretched near its limits"
        self.far = [each for each in stretches if each.axis in infinite_axes(inner)]
        self.near = [each for each in stretches if each not in self.far]

    def within(self, u: Array) -> tuple[Array, Array]:
        """Points of the inner domain's cube, and the logarithm of the slope."""
        v, log_slope = u.copy("F"), np.zeros(len(u))
        for each in self.near:
            v[:, each.axis], slope = each.finite(u[:, each.axis])
            log_slope += np.log(slope)
        return v, log_slope

    def corner(self) -> Array | None:
        """A point within a layer that is thin on three axes or more. Even stretched, that is a narrow peak."""
        u = np.full((1, self.dim), 0.5)
        for each in self.near:
            u[0, each.axis] = np.interp(
                2 * each.low if each.low < 1 else 1 - 2 * each.high, each.finite(TABLE)[0], TABLE
            )
        return u if len(self.near) > 2 else None

    def beyond(self, u: Array) -> dict[int, tuple[Array, Array]]:
        box: Any = self.inner
        return {s.axis: s.infinite(u[:, s.axis], box.low[s.axis], box.high[s.axis]) for s in self.far}

    def map(self, u: Array) -> tuple[Array, Array | None]:
        v, log_slope = self.within(u)
        x, log_jacobian = placed(self.inner, v, self.beyond(u))
        return x, log_jacobian + log_slope

    def corners(self, u: Array) -> Array:
        corners, is_end = self.inner.corners(np.where((u <= 0) | (u >= 1), u, self.within(u)[0])), (u <= 0) | (u >= 1)
        for axis, (places, _) in self.beyond(u).items():
            corners[:, axis] = np.where(is_end[:, axis], corners[:, axis], places)
        return corners

    def resolution(self) -> Array:
        steps = self.inner.resolution().copy()
        for each in self.near:
            steps[each.axis] = min(steps[each.axis] / max(each.finite(np.zeros(1))[1][0], TINY), 2.0**-24)
        for each in self.far:
            steps[each.axis] = max(steps[each.axis], 2.0**-53)
        return steps

    def log_boundary_volume(self, u: Array) -> Array | None:
        v, log_slope = self.within(u)
        corner = self.inner.log_boundary_volume(v)
        return None if corner is None else corner - log_slope

    def tail_chances(self, u: Array) -> Array:
        return self.inner.tail_chances(self.within(u)[0])

    def describe(self) -> dict[str, Any]:
        return self.inner.describe()
