"""A few points with the function's values there, by which a checkpoint knows its integrand."""

from dataclasses import dataclass, field

import numpy as np

from distmc.batches.batch import PointBatch
from distmc.errors import InputError
from distmc.problem.integrand import show
from distmc.samplers.base import Points
from distmc.statistics.values import Values
from distmc.stored import Array, Stored

MOST = 16


@dataclass
class Fingerprint(Stored):
    """Evenly spread over the run, so that they include points that were drawn to the integrand's features."""

    seen: list[tuple[Array, Array]] = field(default_factory=list)
    n_offered: int = 0
    stride: int = 1

    def offer(self, known_values: tuple[Array, Array] | None) -> None:
        if known_values is None:
            return
        if self.n_offered % self.stride == 0:
            self.seen.append(known_values)
        self.n_offered += 1
        if len(self.seen) > MOST // 2:
            self.seen, self.stride = self.seen[::2], 2 * self.stride

    def recheck(self) -> "Recheck":
        u, raw = zip(*self.seen, strict=True)
        return Recheck(u=np.concatenate(u), raw=np.concatenate(raw))


@dataclass(frozen=True, kw_only=True)
class Recheck(PointBatch):
    u: Array
    raw: Array

    @property
    def size(self) -> int:
        return len(self.u)

    def points(self) -> Points:
        return Points(self.u)

    def reduce(self, points: Points, values: Values) -> Array:
        return values.raw

    def verify(self, raw: Array, name: str, path: object) -> None:
        """Rounding may differ with the machine and the length of the call. Anything more is another function."""
        with np.errstate(invalid="ignore"):
            size = np.abs(self.raw)
            spread = np.abs(self.raw - self.raw[0]).max(axis=0)
            same = (raw == self.raw) | (np.abs(raw - self.raw) <= 1e-6 * np.fmin(size, spread) + 1e-12 * size)
        same &= np.isinf(raw) == np.isinf(self.raw)
        if not same.all():
            row, column = np.argwhere(~same)[0]
            raise InputError(
                f"{path} belongs to another function: at {show(self.u[row])} of the unit cube, {name} was "
                f"{self.raw[row, column]} and is now {raw[row, column]}. Name another file, or pass force_resume=True"
            )
