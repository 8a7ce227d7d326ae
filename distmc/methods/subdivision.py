"""Abdul Rahman's global subdivision: split the regions with the largest errors.

Under the best allocation of n points, a stratified estimate's standard error is Σ V σ / √n. So regions queue by V σ,
and the largest are halved along the axes where the samples say that this lowers σ most. Each round's partition is fixed
before its points are drawn, which keeps the round unbiased.
"""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distmc import checks
from distmc.batches import stepwise
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.batches.strata import LEAST, RecentSamples, RegionStatistics, StrataSolver, region_statistics
from distmc.errors import InputError
from distmc.methods.base import Method
from distmc.problem.integrand import Problem
from distmc.regions import queue
from distmc.regions.partition import Partition
from distmc.regions.splitting import split_gains
from distmc.stored import Array, Ints

MAX_REGIONS = 2**20
LEVELS = 10  # How often a region may be divided in one round.


@dataclass(frozen=True, kw_only=True)
class Subdivision(Method):
    """Stratified sampling on regions that are divided where the error is largest.

    Args:
        axes_per_split: The s of s-division. A region is halved along this many axes at once, into 2**s parts.
        max_regions: Division stops here, and later rounds only add points.
        points_per_region: Follow Abdul Rahman to the letter: every region gets so many points, and each step divides
            only the one with the largest error. Fresh points then give the estimate. It is slower than the default.

    >>> method = distmc.Subdivision(axes_per_split=2)
    >>> result = distmc.integrate(lambda x: (x**2).sum(axis=1) < 1, [-1, -1], [1, 1], method=method, rng=1)
    >>> round(result.estimate, 1), result.regions.num_rows % 3
    (3.1, 1)
    """

    name: ClassVar[str] = "subdivision"
    surveys: ClassVar[bool] = True
    scores: ClassVar[bool] = True
    proves: ClassVar[bool] = True
    axes_per_split: int = 1
    max_regions: int = 2**14
    points_per_region: int | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "axes_per_split", checks.whole("axes_per_split", self.axes_per_split, most=10))
        object.__setattr__(self, "max_regions", checks.whole("max_regions", self.max_regions, most=MAX_REGIONS))
        object.__setattr__(self, "points_per_region", stepwise.checked(self.points_per_region))

    def check(self, problem: Problem, max_evals: int) -> None:
        if self.axes_per_split > problem.domain.dim:
            raise InputError(f"axes_per_split is {self.axes_per_split}, but there are {problem.domain.dim} axes")
        self.require(max_evals, max(2 * (self.points_per_region or 0), 16))

    def learner(self, plan: Plan) -> Solver:
        return replace(self, points_per_region=None).start(plan)

    def start(self, plan: Plan) -> Solver:
        most = min(self.max_regions, 2**24 // (plan.dim + plan.outputs))
        if self.points_per_region is not None:
            return stepwise.StepwiseSolver.of(plan, self.points_per_region, self.axes_per_split, most, one_a_step=True)
        whole = Partition.grid(np.ones(plan.dim, np.int64))
        return SubdivisionSolver(whole, axes_per_split=self.axes_per_split, max_regions=most)


@dataclass(kw_only=True)
class SubdivisionSolver(StrataSolver):
    axes_per_split: int
    max_regions: int

    @property
    def weight_power(self) -> float:
        return 1.5  # Later rounds have better partitions, as well as more points.

    def refine(self, plan: Plan, recent: RecentSamples, y: Array, size: int) -> Ints:
        node, parts = recent.node, 2**self.axes_per_split
        enough = 4 * parts + 2 * plan.dim  # Points to judge the axes by, and then to keep the parts measured.
        most, judged = min(self.max_regions, size // (2 * LEAST)), 0
        for level in range(LEVELS):
            statistics, before = region_statistics(self.partition, y, node), len(self.partition.child)
            share = size * statistics.error / max(statistics.error.sum(), 1e-300)
            ready = (share >= 2 * enough) & (statistics.count >= enough) & (statistics.variance > 0)
            ready[:judged] = False  # The same samples would say the same again.
            room = (most - len(self.partition.leaves)) // (parts - 1)
            coarse, ratios = self.coarse_neighbours(
                statistics, plan.stream.generator("faces", self.n_rounds, level), room
            )
            ready[coarse] = False
            waiting = queue.largest(statistics.error * ready, room - len(coarse))
            merits = self.merits(recent.u, y, node, waiting, statistics.count[waiting])
            self.divide(plan, np.concatenate([coarse, waiting]), np.concatenate([ratios, merits]))
            if len(self.partition.child) == before:
                break
            node, judged = self.partition.descend(recent.u, node), before
        return node

    def merits(self, u: Array, y: Array, node: Ints, regions: Ints, count: Array) -> Array:
        """For each region and axis, what a cut would gain beyond noise. If nothing, it just gets more points."""
        place = np.full(len(self.partition.child), -1)
        place[regions] = np.arange(len(regions))
        rows = np.flatnonzero(place[node] >= 0)
        lower, width = self.partition.lower[regions], self.partition.width[regions]
        gains = split_gains(u.T[:, rows].T, y[rows], place[node[rows]], lower, width)
        noise = (0.5 + 0.5 * math.log(width.shape[1])) / count[:, None]
        # Among axes that the samples cannot tell apart, take the longest.
        return gains + noise * (2 * width / width.max(axis=1, keepdims=True) - 2.5)

    def coarse_neighbours(
        self, statistics: RegionStatistics, rng: np.random.Generator, most: int
    ) -> tuple[Ints, Array]:
        """Large regions that look quiet beside small rough ones, and how much wider they are on each axis.

        A peak or an edge that reaches a face goes on behind it, where sparse samples would never meet it.
        """
        partition, volume = self.partition, self.partition.volume
        error = volume * np.sqrt(statistics.variance)
        rough = np.flatnonzero(error > 0.3 * error.sum() / max(np.count_nonzero(error), 1))
        rough, behind = partition.neighbours(rough, rng)
        suspect = (statistics.variance[behind] < 1e-3 * statistics.variance[rough]) & (
            volume[behind] > 4 * volume[rough]
        )
        coarse, first = np.unique(behind[suspect], return_index=True)
        coarse, rough = coarse[: max(most, 0)], rough[suspect][first][: max(most, 0)]
        return coarse, partition.width[coarse] / partition.width[rough]

    def divide(self, plan: Plan, regions: Ints, merits: Array) -> None:
        """Divide each region along its best axes, if the very best has a positive merit."""
        divisible = plan.problem.domain.divisible(self.partition.lower[regions], self.partition.width[regions])
        merits = np.where(divisible, merits, -np.inf)
        axes = np.argsort(-merits, axis=1, kind="stable")[:, : self.axes_per_split]
        best = np.take_along_axis(merits, axes, axis=1)
        worthwhile = (best[:, 0] > 0) & np.isfinite(best[:, -1])
        regions, axes = regions[worthwhile], axes[worthwhile]
        for step in range(self.axes_per_split):
            before = len(self.partition.child)
            self.partition = self.partition.halve(regions, axes[:, step])
            regions, axes = np.arange(before, len(self.partition.child)), np.repeat(axes, 2, axis=0)
