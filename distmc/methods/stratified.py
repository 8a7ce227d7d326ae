"""A fixed grid of strata, with points allocated by their variances.

The estimate is Σ V mean(f) over the strata. With n points in all, shared in proportion to V σ, its variance is
(Σ V σ)² / n, which is never above plain sampling's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from distmc import checks
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.batches.strata import LEAST, StrataSolver
from distmc.errors import InputError
from distmc.methods.base import Method
from distmc.problem.integrand import Problem
from distmc.regions.partition import Partition

MAX_STRATA = 2**20


@dataclass(frozen=True, kw_only=True)
class Stratified(Method):
    """Equal cells on some axes. A pilot round samples them evenly; later rounds go by the variances seen so far.

    Args:
        axes: The axes to divide, counted from 0. By default the first ones, up to eight.
        cells: The number of cells along each of them. By default there are up to 256 strata in all.

    >>> method = distmc.Stratified(axes=[0], cells=32)
    >>> distmc.integrate(lambda x: x[:, 0] ** 2, [0, 0], [1, 1], method=method, rng=1).regions.num_rows
    32
    """

    name: ClassVar[str] = "stratified"
    surveys: ClassVar[bool] = True
    scores: ClassVar[bool] = True
    proves: ClassVar[bool] = True
    axes: Sequence[int] | None = None
    cells: int | None = None

    def __post_init__(self) -> None:
        if self.cells is not None:
            object.__setattr__(self, "cells", checks.whole("cells", self.cells, most=MAX_STRATA))
        if self.axes is not None:
            axes = tuple(checks.whole("each of axes", axis, least=0) for axis in np.ravel(self.axes).tolist())
            if not axes or len(set(axes)) < len(axes):
                raise InputError(f"axes must name at least one axis, and each only once, not {self.axes!r}")
            object.__setattr__(self, "axes", axes)

    def grid(self, dim: int, max_evals: int) -> dict[int, int]:
        """The number of cells on each divided axis."""
        most = min(256, max(max_evals // 128, 2))
        axes = self.axes or range(min(dim, 8 if self.cells else most.bit_length() - 1))
        return dict.fromkeys(axes, self.cells or max(int(most ** (1 / len(axes)) + 1e-9), 2))

    def check(self, problem: Problem, max_evals: int) -> None:
        dim = problem.domain.dim
        if self.axes and max(self.axes) >= dim:
            raise InputError(f"axes names axis {max(self.axes)}, but the axes run from 0 to {dim - 1}")
        grid = self.grid(dim, max_evals)
        strata = max(grid.values()) ** len(grid)
        if strata > MAX_STRATA or strata * dim > 2**26:
            raise InputError(f"the grid has {strata:,} strata, too many to keep: choose fewer axes or cells")
        self.require(max_evals, 4 * LEAST * strata)

    def start(self, plan: Plan) -> Solver:
        grid = self.grid(plan.dim, plan.max_evals)
        return StrataSolver(Partition.grid(np.array([grid.get(axis, 1) for axis in range(plan.dim)])))
