"""Points of the chains, and the batches that evaluate them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from distmc.batches.batch import PointBatch
from distmc.samplers.base import Points
from distmc.statistics.derived import Derived
from distmc.statistics.values import Values
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored

Summary = tuple[Array, Array, Derived | None]  # ln of the magnitudes, and the signs.


@dataclass(frozen=True)
class Population(Stored):
    """Points as normal quantiles (n, d). The chains follow a size; each output is that size times its `unit`."""

    z: Array
    log_size: Array
    unit: Array
    derived: Derived | None = None

    @staticmethod
    def of(z: Array, summaries: Sequence[Summary], log_scale: Array, log_floor: float) -> "Population":
        """The size is the sum of the outputs' magnitudes, each at its own scale, plus the floor."""
        logs, signs = (np.concatenate([summary[k] for summary in summaries]) for k in (0, 1))
        logs, derived = logs - log_scale, Derived.concatenate([summary[2] for summary in summaries])
        log_size = np.logaddexp(log_sum(logs.T), log_floor)
        unit = signs * np.exp(logs - np.where(log_size > -np.inf, log_size, 0)[:, None])
        return Population(z, log_size, unit, derived)

    @staticmethod
    def concatenate(parts: Sequence["Population"]) -> "Population":
        z, log_size, unit = (np.concatenate([vars(part)[name] for part in parts]) for name in ("z", "log_size", "unit"))
        return Population(z, log_size, unit, Derived.concatenate([part.derived for part in parts]))

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, rows: Array | slice) -> "Population":
        return Population(self.z[rows], self.log_size[rows], self.unit[rows], self.derived and self.derived[rows])

    def where(self, moved: Array, other: "Population") -> "Population":
        column = moved[:, None]
        z, unit = np.where(column, other.z, self.z), np.where(column, other.unit, self.unit)
        derived = Derived.concatenate([self.derived, other.derived])
        derived = derived and derived[np.arange(len(moved)) + len(moved) * moved]
        return Population(z, np.where(moved, other.log_size, self.log_size), unit, derived)


@dataclass(frozen=True, kw_only=True)
class TrialPoints(PointBatch):
    z: Array

    @property
    def size(self) -> int:
        return len(self.z)

    def split(self, block: int) -> tuple[Self, Self | None]:
        return (
            (self, None) if self.size <= block else (replace(self, z=self.z[:block]), replace(self, z=self.z[block:]))
        )

    def points(self) -> Points:
        return Points(np.asfortranarray(special.ndtr(self.z)))

    def volumes(self, points: Points) -> Array | None:
        return points.weights() if self.tag == -1 else None  # A pass begins with draws from the prior.

    def reduce(self, points: Points, values: Values) -> Summary:
        return values.log_sizes, values.signs(), values.derived
