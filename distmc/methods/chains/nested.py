"""Skilling's nested sampling, with the lower half of the live points replaced in each round.

Z = ∫ L dX, where X(λ) is the prior mass with L > λ. Each round raises λ to the median of the n live points, so X
shrinks by the share that survives, and each point that dies adds L X / n. Chains above λ then replace the dead.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from scipy import special

from distmc import checks
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.methods.base import Method
from distmc.methods.chains.kernels import Walk
from distmc.methods.chains.passes import FEWEST, Pass, first_size
from distmc.methods.chains.population import Population
from distmc.methods.chains.series import PassSeries
from distmc.problem.integrand import Problem
from distmc.samplers.mixture_fit import points_needed
from distmc.sequences.streams import Stream
from distmc.statistics.weights import effective_size, log_sum, normalised, resample
from distmc.stored import Array

RANKS = "new live points rank unevenly among the old ones, so the constrained sampler may be biased"


@dataclass(frozen=True, kw_only=True)
class Nested(Method):
    """Nested sampling, for `evidence`. It copes with a likelihood whose tempered versions jump between places.

    Args:
        live_points: Those of the first pass; by default about 1,000. Later passes take as many as the tolerance needs.

    >>> method = distmc.Nested(live_points=500)
    >>> result = distmc.evidence(lambda x: -(x**2).sum(axis=1), lambda u: 8 * u - 4, 2, method=method, rng=1)
    >>> round(result.log_z)
    -3
    """

    name: ClassVar[str] = "nested"
    live_points: int | None = None

    def __post_init__(self) -> None:
        if self.live_points is not None:
            object.__setattr__(self, "live_points", checks.whole("live_points", self.live_points, FEWEST, 2**20))

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, 2 * (self.live_points or FEWEST))

    def start(self, plan: Plan) -> Solver:
        size = self.live_points or first_size(plan, share=max(4 / plan.dim, 1 / 3))
        return PassSeries(NestedPass(size=size, stream=plan.stream.child("pilot")))


@dataclass(kw_only=True)
class NestedPass(Pass):
    """The prior mass shrinks by the share of the points that survive. Ties die together, so plateaus count right."""

    survivors: list[Population] = field(default_factory=list)
    log_mass: float = 0.0
    dead: list[tuple[Population, Array]] = field(default_factory=list)
    levels: list[tuple[float, float, float, int]] = field(default_factory=list)  # ln Σw and ln Σw² of the dead; kept; n
    rank_scores: list[float] = field(default_factory=list)

    def successor(self, size: int, stream: Stream) -> Pass:
        return NestedPass(size=size, stream=stream)

    def begin(self, plan: Plan, points: Population) -> None:
        # Copies that have not moved only add variance. In many dimensions they spoil the proposals too.
        self.movement = min(0.8 + 0.1 * plan.dim, 2.5)
        self.shrink(plan, [points[0::2], points[1::2]])

    def next_level(self, plan: Plan) -> None:
        old = np.sort(np.concatenate([half.log_size for half in self.survivors]))
        new = np.concatenate([walk.chains.log_size for walk in self.walks])
        ranks = (np.searchsorted(old, new) + np.searchsorted(old, new, side="right")) / (2 * len(old))
        self.rank_scores.append(float(ranks.mean() - 0.5) / math.sqrt((1 / len(old) + 1 / len(new)) / 12))
        self.shrink(
            plan, [Population.concatenate([s, walk.chains]) for s, walk in zip(self.survivors, self.walks, strict=True)]
        )

    def shrink(self, plan: Plan, halves: list[Population]) -> None:
        live = Population.concatenate(halves)
        heights, n, paths = live.log_size, len(live), [walk.path for walk in self.walks] or [[], []]
        level = float(np.partition(heights, (n - 1) // 2)[(n - 1) // 2])
        if level == heights.max():  # The top is a plateau: only what is below it can go.
            level = float(heights[heights < level].max(initial=-np.inf))
        above = heights > level
        log_w = heights + self.log_mass - math.log(n)
        log_z = float(log_sum(np.array([*(row[0] for row in self.levels), log_sum(log_w)])))
        # It may stop once the live points alone measure what is left of Z, however much that is.
        rest, spread = math.exp(float(log_sum(log_w)) - log_z), n / effective_size(normalised(heights)) - 1
        ends = bool(above.all()) or (rest < 0.4 and spread < 3) or rest < 1e-3
        self.survivors = [half[half.log_size > level] for half in halves]
        if min(map(len, self.survivors)) < 2:
            self.survivors = [live[above]] * 2
        if ends or plan.remaining < self.size:
            self.finished = ends or rest**2 * spread < 0.01 * n * min(1, 20 / max(spread, 1))
            self.end(plan, live, log_w, log_z, rest**2 * spread / n)
            return
        self.record(live, above, log_w)
        # Once the live points are nearly level, later rounds only look for a higher peak. Mixing adds little there.
        usual = math.ceil((self.cost - self.n_drawn) / (self.size / 2 * len(self.levels)))
        self.most_steps = 2 + 4 * plan.dim if spread > 2 or rest > 0.9 else max(usual, 2)
        # The points that the chains passed through are as good as the survivors for fitting proposals.
        seen = [Population.concatenate([half, *path]) for half, path in zip(self.survivors, paths, strict=True)]
        seen = [points[np.unique(points.z[:, 0], return_index=True)[1]] for points in seen]
        seen = [points[points.log_size > level] for points in seen]
        proposals, walks = self.proposals(seen, [np.full(len(points), 1 / len(points)) for points in seen]), []
        for half, proposal, tuning in zip(self.survivors, proposals, self.tunings, strict=True):
            count = max(self.size // 2 - len(half), self.size // 16)
            starts = half[resample(np.ones(len(half)), count, self.rng())]
            walks.append(Walk(starts, 0.0, level, [proposal], np.zeros(count, np.int64), tuning, keeps_path=True))
        self.walk(plan, walks)

    def record(self, live: Population, above: Array, log_w: Array) -> None:
        dying, log_dying = live[~above], log_w[~above]
        log_sum_dying = float(log_sum(log_dying))
        self.levels.append((log_sum_dying, float(log_sum(2 * log_dying)), float(above.mean()), len(live)))
        self.log_mass += math.log(above.mean())
        total = float(log_sum(np.array([row[0] for row in self.levels])))
        self.dead = [*(d for d in self.dead if log_sum(d[1]) > total - 12), (dying, log_dying)]

    def end(self, plan: Plan, live: Population, log_w: Array, log_z: float, variance: float) -> None:
        """Conclude. In the variance, a point counts its own term if it died, and its share of the rest if not."""
        beyond = math.exp(float(log_sum(log_w)) - log_z)
        for log_own, log_squares, kept, n in reversed(self.levels):
            own = math.exp(log_own - log_z)
            variance += max(math.exp(log_squares - 2 * log_z) + beyond**2 / (kept * n) - (own + beyond) ** 2 / n, 0)
            beyond += own
        points = Population.concatenate([*(dying for dying, _ in self.dead), live])
        log_w, self.dead = np.concatenate([*(w for _, w in self.dead), log_w]), []
        # Only the new half of the points is affected by poor mixing.
        variance = variance * self.autocorrelation_time**0.6 + self.bias(plan) ** 2
        self.conclude(plan, log_z, np.ones(1), np.array([variance]), points, log_w)

    def bias(self, plan: Plan) -> float:
        """The bias of ln Z from unmoved points, which spoil the next proposals. It was measured on Gaussians."""
        unmoved = float(np.exp(-np.array(self.movements)).sum()) / 2
        return 0.2 * unmoved * min(points_needed(plan.dim) / self.size, 0.5)

    def rank_p_value(self) -> float:
        return float(2 * special.ndtr(-abs(sum(self.rank_scores)) / math.sqrt(max(len(self.rank_scores), 1))))

    def cautions(self) -> tuple[str, ...]:
        return (RANKS,) if self.rank_p_value() < 1e-3 else ()

    def details(self) -> dict[str, Any]:
        return {"levels": len(self.levels), "insertion_rank_p_value": self.rank_p_value()}
