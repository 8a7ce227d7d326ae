"""Batches that return their values, for rules and surrogates that place their own points."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from distmc.batches.batch import PointBatch
from distmc.samplers.base import Points
from distmc.statistics.scaled import Scaled
from distmc.statistics.values import Values
from distmc.stored import Array, Ints


@dataclass(frozen=True, kw_only=True)
class Nodes(PointBatch):
    """The summary is the values (n, outputs), or None if one of them failed or is not finite.

    That is no error, since a node may fall on a singularity that no random point would meet.
    """

    forgiving: ClassVar[bool] = True

    def reduce(self, points: Points, values: Values) -> Scaled | None:
        return None if values.n_nonfinite or values.first_failure else values.scaled()


@dataclass(frozen=True, kw_only=True)
class GivenNodes(Nodes):
    u: Array  # (n, d)

    @property
    def size(self) -> int:
        return len(self.u)

    def split(self, block: int) -> tuple[Self, Self | None]:
        if self.size <= block:
            return self, None
        return replace(self, u=self.u[:block]), replace(self, u=self.u[block:])

    def points(self) -> Points:
        return Points(self.u.copy(order="F"))


@dataclass(frozen=True, kw_only=True)
class BoxNodes(Nodes):
    """The same pattern of nodes, given as (d, nodes) in the unit box, in each of several boxes."""

    lower: Array  # (boxes, d)
    width: Array
    pattern: Array

    @property
    def size(self) -> int:
        return len(self.lower) * self.pattern.shape[1]

    def split(self, block: int) -> tuple[Self, Self | None]:
        boxes = max(block // self.pattern.shape[1], 1)
        if boxes >= len(self.lower):
            return self, None
        head, rest = (
            replace(self, lower=self.lower[r], width=self.width[r]) for r in (slice(boxes), slice(boxes, None))
        )
        return head, rest

    def points(self) -> Points:
        u = self.lower.T[:, :, None] + self.width.T[:, :, None] * self.pattern[:, None, :]
        return Points(u.reshape(len(u), -1).T)


@dataclass(frozen=True, kw_only=True)
class SplicedPoints(Nodes):
    """Points that take the axes before `axis` from one anchor, the value `at` there, and the rest from another."""

    anchors: Array  # (anchors, d)
    left: Ints  # This and the rest have an entry for each point.
    right: Ints
    axis: Ints
    at: Array

    @property
    def size(self) -> int:
        return len(self.at)

    def split(self, block: int) -> tuple[Self, Self | None]:
        return (self, None) if self.size <= block else (self.part(slice(block)), self.part(slice(block, None)))

    def part(self, rows: slice) -> Self:
        return replace(self, left=self.left[rows], right=self.right[rows], axis=self.axis[rows], at=self.at[rows])

    def points(self) -> Points:
        columns = self.anchors.T
        u = np.where(np.arange(len(columns))[:, None] < self.axis, columns[:, self.left], columns[:, self.right])
        u[self.axis, np.arange(self.size)] = self.at
        return Points(np.asfortranarray(u.T))


@dataclass(frozen=True, kw_only=True)
class Stencils(Nodes):
    """For forward differences: each point of `u`, and then that point with each axis in turn taken from `moved`."""

    u: Array
    moved: Array

    @property
    def size(self) -> int:
        return len(self.u) * (self.u.shape[1] + 1)

    def split(self, block: int) -> tuple[Self, Self | None]:
        count = max(block // (self.u.shape[1] + 1), 1)
        if count >= len(self.u):
            return self, None
        head, rest = (replace(self, u=self.u[r], moved=self.moved[r]) for r in (slice(count), slice(count, None)))
        return head, rest

    def points(self) -> Points:
        dim = self.u.shape[1]
        u = np.where(np.eye(dim + 1, dim, -1, bool), self.moved[:, None], self.u[:, None])
        return Points(np.asfortranarray(u.reshape(-1, dim)))
