"""Points as normal quantiles on their way to the likelihood, and their values on the way back."""

from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from distmc.batches.batch import PointBatch
from distmc.samplers.base import Points
from distmc.samplers.flows.mixture import to_cube
from distmc.statistics.derived import Derived
from distmc.statistics.values import Values
from distmc.stored import Array, Stored


class Evaluated(NamedTuple):
    z: Array  # (d, n)
    log_l: Array
    derived: Derived | None = None

    @property
    def heights(self) -> Array:
        """ln of the posterior density of the quantiles, but for a constant."""
        return self.log_l - np.einsum("ij,ij->j", self.z, self.z) / 2


@dataclass(frozen=True, kw_only=True)
class Quantiles(PointBatch):
    z: Array
    cut: Array
    log_ratio: Array | None = None  # For draws, ln of their density over the prior's.

    @property
    def size(self) -> int:
        return self.z.shape[1]

    def split(self, block: int) -> tuple[Self, Self | None]:
        if self.size <= block:
            return self, None
        return self.part(slice(block)), self.part(slice(block, None))

    def part(self, rows: slice) -> Self:
        return replace(self, z=self.z[:, rows], log_ratio=None if self.log_ratio is None else self.log_ratio[rows])

    def log_weights(self, points: Points) -> Array | None:
        return None if self.log_ratio is None else -self.log_ratio

    def points(self) -> Points:
        return Points(to_cube(self.z, self.cut))

    def reduce(self, points: Points, values: Values) -> tuple[Array, Derived | None]:
        return values.log_sizes[:, 0], values.derived


@dataclass(frozen=True, kw_only=True)
class Steps(Quantiles):
    """Points of climbs and chains. They press further than the posterior's mass lies, so they show no pole."""

    adaptive: ClassVar[bool] = False


@dataclass(frozen=True, kw_only=True)
class Stencil(Steps):
    forgiving: ClassVar[bool] = True


_BATCHES = {"draws": Quantiles, "steps": Steps, "stencil": Stencil}


@dataclass
class Request(Stored):
    """One step of some activity, which goes on when all of its values have arrived."""

    purpose: str
    z: Array
    cut: Array = field(default_factory=lambda: np.zeros(0))
    arrived: list[tuple[Array, Derived | None]] = field(default_factory=list)

    @property
    def n_arrived(self) -> int:
        return sum(len(log_l) for log_l, _ in self.arrived)

    def rest(self, tag: str, log_ratio: Array | None) -> Quantiles:
        whole = _BATCHES[self.purpose](z=self.z, cut=self.cut, log_ratio=log_ratio, tag=tag)
        return whole.part(slice(self.n_arrived, None))

    def take(self, summary: tuple[Array, Derived | None]) -> Evaluated | None:
        self.arrived.append(summary)
        if self.n_arrived < self.z.shape[1]:
            return None
        logs, derived = zip(*self.arrived, strict=True)
        return Evaluated(self.z, np.concatenate(logs), Derived.concatenate(derived))
