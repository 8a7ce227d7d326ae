"""Batches of points in the space of normal variables, at which a limit state's margin is wanted."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from scipy import special

from distmc.batches.batch import PointBatch, RangeBatch
from distmc.batches.plan import ceil_pow2
from distmc.problem.distributions import Distributions
from distmc.problem.domain import Domain
from distmc.samplers.base import Points, normal
from distmc.samplers.shifted import ShiftMixture
from distmc.sequences import quasirandom
from distmc.sequences.streams import Stream
from distmc.statistics.moments import Moments
from distmc.statistics.scaled import Scaled
from distmc.statistics.tail import Tail
from distmc.statistics.values import Values
from distmc.stored import Array

REACH = 8.1  # Of a normal variable. Beyond it float64 cannot tell the upper tail's probability from 1.


def to_cube(z: Array) -> Array:
    return special.ndtr(z.clip(-REACH, REACH))


def log_state_weights(domain: Domain, z: Array) -> Array:
    """ln of the factor by which each point's probability differs from its normal density's, for its rare states."""
    rare = domain.rare if isinstance(domain, Distributions) else None
    return np.zeros(len(z)) if rare is None else rare.draw(to_cube(z))[2]


class Drawn(NamedTuple):
    """Some of a batch's points with their margins, and the summary of all its weighted hits."""

    z: Array
    margins: Array
    moments: Moments
    tail: Tail
    heaviest: Array  # The hit with the largest weight, as (1, d), or none.
    heaviest_margin: Array
    failed: Array  # The points at which g did.


@dataclass(frozen=True, kw_only=True)
class ShiftedDraws(RangeBatch):
    """Scrambled Sobol' points through a mixture. A batch must begin at a multiple of a power of two that holds it."""

    adaptive: ClassVar[bool] = False
    is_drawn: ClassVar[bool] = True
    mixture: ShiftMixture
    stream: Stream
    n_kept: int  # The first so many points of the range come back.

    def points(self) -> Points:
        inputs = len(self.mixture.parts[0].mean) + 1
        v = quasirandom.draw("sobol", self.stream, range(1), inputs, self.start, ceil_pow2(self.size))[: self.size]
        z = self.mixture.place(v[:, 0], normal(v[:, 1:]))
        return Points(to_cube(z), -self.mixture.log_ratio(z))

    def reduce(self, points: Points, values: Values) -> tuple:
        assert points.log_weight is not None
        margins, kept = values.raw[:, 0], slice(max(self.n_kept - self.start, 0))
        log_weight = points.log_weight + (0 if values.log_jacobian is None else values.log_jacobian)
        log_terms = np.where(margins < 0, log_weight, -np.inf)
        top = log_terms.argmax(axis=0, keepdims=True)[: int((margins < 0).any())]
        terms = Scaled.exp(log_terms[:, None])
        moments = Moments.about(np.zeros(1), terms, np.array([self.size]))
        heaviest, failed = normal(points.u[top]), normal(points.u[slice(0) if values.failed is None else values.failed])
        return normal(points.u[kept]), margins[kept], moments, Tail.of(terms), heaviest, margins[top], failed


@dataclass(frozen=True, kw_only=True)
class Margins(PointBatch):
    """Its summary is the margins at given points. They may lie so far out that g fails: those count as far off."""

    adaptive: ClassVar[bool] = False
    forgiving: ClassVar[bool] = True
    z: Array

    @property
    def size(self) -> int:
        return len(self.z)

    def points(self) -> Points:
        return Points(to_cube(self.z))

    def reduce(self, points: Points, values: Values) -> Array:
        return values.raw[:, 0]
