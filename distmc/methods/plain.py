"""The sample mean, and hit-or-miss.

For n independent uniform points the estimate is mean(f), with variance var(f) / n. Hit-or-miss first replaces each
value by one end of its range, at random and with the same mean.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distmc import checks
from distmc.batches.batch import Batch
from distmc.batches.draws import Draws, RunningMean
from distmc.batches.plan import Plan
from distmc.batches.solver import Proposal, Solver, Work
from distmc.batches.summaries import Sums
from distmc.errors import InputError
from distmc.methods.base import Method
from distmc.problem.integrand import Problem
from distmc.samplers.base import Uniform
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Plain(Method):
    """The mean of f at independent uniform points.

    Args:
        hit_or_miss: Count the points of a box of height `value_range` that fall under f, instead of averaging f.
            This never lowers the error.
        batch_size: The points between two looks at the stopping rule. By default 256, growing with the run.

    >>> result = distmc.integrate(lambda x: x[:, 0], 0, 1, method=distmc.Plain(), rtol=0.01, rng=1)
    >>> round(result.estimate, 1)
    0.5
    """

    name: ClassVar[str] = "plain"
    surveys: ClassVar[bool] = True
    scores: ClassVar[bool] = True
    proves: ClassVar[bool] = True
    hit_or_miss: bool = False
    batch_size: int | None = None

    def __post_init__(self) -> None:
        if self.batch_size is not None:
            object.__setattr__(self, "batch_size", checks.whole("batch_size", self.batch_size, most=2**24))

    def check(self, problem: Problem, max_evals: int) -> None:
        if self.hit_or_miss and problem.value_range is None:
            raise InputError("hit_or_miss needs the height of its box: pass value_range=(low, high)")
        super().check(problem, max_evals)

    def start(self, plan: Plan) -> Solver:
        thin, stream = plan.problem.value_range if self.hit_or_miss else None, plan.stream.child("plain")
        draws = Draws(start=0, stop=0, stream=stream, sampler=Uniform(plan.dim), thin=thin, every=self.batch_size)
        return PlainSolver(RunningMean.empty(plan.outputs), draws)


@dataclass
class PlainSolver(Solver):
    mean: RunningMean
    draws: Draws
    asked: int = 0

    def ask(self, plan: Plan) -> None:
        if n := plan.remaining:
            plan.add(replace(self.draws, start=self.asked, stop=self.asked + n))
            self.asked += n

    def tell(self, plan: Plan, batch: Batch, summary: Sums) -> Estimate | None:
        return self.mean.add(summary.moments, summary.tail, last=not plan.pending)

    def n_needed(self, plan: Plan) -> int:
        return 0

    def portable(self, plan: Plan) -> Work:
        return {"draws": self.mean}

    def restore(self, plan: Plan, work: Work) -> None:
        self.mean = work["draws"]
        self.asked = self.mean.tail.count  # So that the batches go on growing.

    def proposals(self, plan: Plan) -> list[Proposal]:
        moments = self.mean.moments
        rms = Scaled(np.sqrt(moments.variance[0] + moments.mean[0] ** 2), moments.exponent)
        top = moments.exponent.max(keepdims=True)
        return [Proposal(self.draws.sampler, 1.0, Scaled(rms.at(top).max(keepdims=True), top))]
