"""The exact sum over a grid that fits the budget: Σ w(k) over every cell, in row-major order."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from distmc.batches.batch import Batch, RangeBatch
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.methods.base import Method
from distmc.samplers.base import Points
from distmc.statistics.scaled import EMPTY, Scaled
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Enumeration(Method):
    name: ClassVar[str] = "exact"
    shape: tuple[int, ...]

    def require(self, max_evals: int, least: int) -> None:
        """It is chosen only when it fits."""

    def start(self, plan: Plan) -> Solver:
        plan.add(Cells(start=0, stop=math.prod(self.shape), shape=self.shape))
        return EnumerationSolver(self.shape, Scaled(np.zeros(plan.outputs), np.full(plan.outputs, EMPTY)))


@dataclass(frozen=True, kw_only=True)
class Cells(RangeBatch):
    """The middles of a grid's cells, in row-major order."""

    shape: tuple[int, ...]

    def points(self) -> Points:
        index, u = np.arange(self.start, self.stop), np.empty((len(self.shape), self.size))
        for axis in reversed(range(len(self.shape))):
            index, u[axis] = np.divmod(index, self.shape[axis])
        return Points((u.T + 0.5) / self.shape)

    def reduce(self, points: Points, values: Values) -> Any:
        scaled = values.scaled()
        return Scaled(np.asfortranarray(scaled.data).sum(axis=0), scaled.exponent)


@dataclass
class EnumerationSolver(Solver):
    shape: tuple[int, ...]
    total: Scaled

    def ask(self, plan: Plan) -> None:
        """All was asked for at the start."""

    def tell(self, plan: Plan, batch: Batch, summary: Scaled) -> Estimate | None:
        self.total = self.total.plus(summary)
        if plan.pending:
            return None
        value = self.total.data
        return Estimate(
            value, np.zeros(plan.outputs), self.total.exponent, np.inf, "exact", bounds=(value, value), verdict=True
        )

    def portable(self, plan: Plan) -> Work:
        return {"total": self.total, "cells_left": plan.pending}

    def restore(self, plan: Plan, work: Work) -> None:
        self.total, n_cells = work["total"], math.prod(self.shape)
        if work["cells_left"]:
            plan.add(Cells(start=n_cells - work["cells_left"], stop=n_cells, shape=self.shape))
