"""The batches that every run has, whatever its method: the first calls of f, and the last look for a pole."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from distmc.batches.batch import Batch, PointBatch, Reply
from distmc.batches.plan import Plan
from distmc.errors import RunError
from distmc.problem import probe
from distmc.problem.caller import NO_POINTS_FAULT
from distmc.problem.integrand import Problem
from distmc.problem.sampler import SamplerProblem
from distmc.samplers.base import Points
from distmc.statistics.values import Values
from distmc.stopping.divergence import Rays
from distmc.stored import Array

MOST_SCREENED = 160  # Evaluations. If a tenth of the domain works, the search for it fails once in millions.


@dataclass(frozen=True, kw_only=True)
class Probe(Batch):
    """Its summary is f's signature, or None if a point failed. It runs on a worker, since f may work only there."""

    u: Array | None = None  # Points that are known to work.

    @property
    def size(self) -> int:
        return probe.MOST_POINTS

    def run(self, problem: Problem) -> Reply:
        if isinstance(problem, SamplerProblem):
            signature, n_evals, known_values = problem.probe()
            return Reply(signature, n_evals, known_values=known_values)
        u = probe.trial_points(problem.domain.dim)
        try:
            return Reply(*probe.probe(problem, u if self.u is None else np.resize(self.u, u.shape)))
        except Exception as error:
            if isinstance(error, NO_POINTS_FAULT) or not problem.skips_failures:
                raise
            return self.failed()

    def failed(self) -> Reply:
        return Reply(None, 1)


@dataclass(frozen=True, kw_only=True)
class Screen(PointBatch):
    """After a probe has failed. Its summary is those of its points at which f works."""

    adaptive: ClassVar[bool] = False
    forgiving: ClassVar[bool] = True
    u: Array

    @staticmethod
    def following(plan: Plan, first_failure: str) -> "Screen":
        """The first has the probe's own points, so that a crash is traced to one of them."""
        u = probe.trial_points(plan.dim)
        if plan.spent > 1:
            u = plan.stream.uniform(min(max(plan.spent, len(u)), 31), plan.dim, "screen", plan.spent)
        if plan.spent + len(u) + probe.MOST_POINTS > min(plan.max_evals, MOST_SCREENED):
            cause = f": {first_failure}" if first_failure else ", or killed its worker"
            raise RunError(f"{plan.problem.name} failed too often in its first {plan.spent} points{cause}")
        return Screen(u=u)

    @property
    def size(self) -> int:
        return len(self.u)

    def points(self) -> Points:
        return Points(self.u)

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        unknown = replace(problem, any_shape=True)
        answers, _ = unknown.answers(u)
        failed, first = unknown.failures(u, answers)
        return Values(np.zeros((len(u), 1)), failed=failed, first_failure=first)

    def reduce(self, points: Points, values: Values) -> Array:
        return self.u if values.failed is None else self.u[~values.failed]


@dataclass(frozen=True, kw_only=True)
class PoleCheck(PointBatch):
    """Its summary is whether the integral diverges along the rays."""

    adaptive: ClassVar[bool] = False
    rays: Rays

    @property
    def size(self) -> int:
        return self.rays.u[..., 0].size

    def points(self) -> Points:
        return Points(self.rays.u.reshape(self.size, -1))

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        # These points press closer than samples do, so f's arithmetic may fail at them.
        lenient = replace(problem, zero_nonfinite=True, value_range=None, fingerprinted=False)
        lenient = replace(lenient, skips_failures=True, traces_failures=False)
        with np.errstate(all="ignore"):
            return lenient.evaluate(u)

    def reduce(self, points: Points, values: Values) -> bool:
        return self.rays.diverge(values.log_sizes[:, self.rays.output].reshape(len(self.rays.u), -1))
