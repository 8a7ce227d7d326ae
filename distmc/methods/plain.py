"""The sample mean, and hit-or-miss."""

from dataclasses import dataclass
from typing import Any, ClassVar

from distmc.errors import InputError
from distmc.methods.base import Batch, Method, Plan, Solver
from distmc.methods.draws import Draws, RunningMean
from distmc.problem.integrand import Problem
from distmc.sampling.samplers import Uniform
from distmc.stopping.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class Plain(Method):
    """The mean of f at independent uniform points.

    Args:
        hit_or_miss: Count the points of a box of height `value_range` that fall under f, instead of averaging f.
            This never lowers the error.

    >>> result = distmc.integrate(lambda x: x[:, 0], 0, 1, method=distmc.Plain(), rtol=0.01, rng=1)
    >>> round(result.estimate, 1)
    0.5
    """

    name: ClassVar[str] = "plain"
    proves: ClassVar[bool] = True
    hit_or_miss: bool = False

    def check(self, problem: Problem, max_evals: int) -> None:
        if self.hit_or_miss and problem.value_range is None:
            raise InputError("hit_or_miss needs the height of its box: pass value_range=(low, high)")
        super().check(problem, max_evals)

    def start(self, plan: Plan) -> Solver:
        return PlainSolver(RunningMean.empty(plan.outputs), plan.problem.value_range if self.hit_or_miss else None)


@dataclass
class PlainSolver(Solver):
    mean: RunningMean
    thin: tuple[float, float] | None
    asked: int = 0

    def ask(self, plan: Plan) -> None:
        if n := plan.remaining:
            stream, start = plan.stream.child("plain"), self.asked
            plan.add(Draws(start=start, stop=start + n, stream=stream, sampler=Uniform(plan.dim), thin=self.thin))
            self.asked += n

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        moments, tail, _ = summary
        return self.mean.add(moments, tail, last=not plan.pending)
