"""The Tootsie Pop Algorithm for a likelihood, with Markov chains in the place of exact draws.

The sets are A(β) = {(θ, y): 0 ≤ y ≤ (L(θ) / max L)**β}, which shrink as β goes from 0 to 1. The number of nested sets
that a run meets on the way is Poisson, with mean ln(μ(A(0)) / μ(A(1))). GBAS measures A(0), the likelihood's support.
"""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.methods.base import Method
from distmc.methods.chains.kernels import Walk
from distmc.methods.chains.passes import FEWEST, Pass, first_size
from distmc.methods.chains.population import Population, Summary, TrialPoints
from distmc.methods.chains.series import PassSeries
from distmc.methods.chains.tempering import TemperingPass
from distmc.problem.integrand import Problem
from distmc.samplers.mixture import Gaussians
from distmc.sequences.streams import Stream
from distmc.statistics.weights import normalised, resample
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored


@dataclass(frozen=True, kw_only=True)
class Tpa(Method):
    name: ClassVar[str] = "tpa"

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, 2 * FEWEST)

    def start(self, plan: Plan) -> Solver:
        return PassSeries(TpaPass(size=first_size(plan, share=1 / 3), stream=plan.stream.child("pilot")))


@dataclass(frozen=True)
class Ladder(Stored):
    """For each rung of a tempering ladder: its power, points to start from and a proposal."""

    powers: Array
    populations: list[Population]
    kernels: list[Gaussians]
    log_peak: float
    variance: float  # Of the survey's ln Z.

    def starts(self, beta: Array, rng: np.random.Generator) -> Population:
        """One nearly exact draw for each β, resampled from the rung below it. A run's own last draw is on its rim."""
        rung, parts = np.searchsorted(self.powers, beta, side="right") - 1, []
        for j in np.unique(rung):
            for group in np.array_split(beta[rung == j], min(4, (rung == j).sum())):
                w = normalised((group.mean() - self.powers[j]) * self.populations[j].log_size)
                parts.append(self.populations[j][rng.permutation(resample(w, len(group), rng))])
        return Population.concatenate(parts)


@dataclass(kw_only=True)
class LadderPass(TemperingPass):
    """A pass of tempering that finds the likelihood's peak, and how to draw at each β."""

    populations: list[Population] = field(default_factory=list)

    def rise(self, plan: Plan, paths: list[list[Population]]) -> None:
        points = Population.concatenate([step for path in paths for step in path])
        self.populations.append(points[:: max(len(points) * plan.dim // 2**18, 1) | 1])
        super().rise(plan, paths)

    def runs(self, estimate: Estimate) -> "TpaRuns":
        dim, rungs = self.populations[0].z.shape[1], np.array([0.0, *self.ladder[: len(self.populations) - 1]])
        kernels = [Gaussians.standard(dim), *self.kernels]
        variance = float(estimate.standard_error[0] / estimate.value[0]) ** 2
        survey = Ladder(rungs, self.populations, kernels, self.log_peak + 0.1, variance)
        steps = min(max(round(self.cost / self.size / len(rungs)), 2), 10)
        return TpaRuns(size=self.size // 3, stream=self.stream.child("runs"), survey=survey, most_steps=steps)


@dataclass(kw_only=True)
class TpaPass(Pass):
    """A survey, then runs. The first such pass is Huber's first phase: its counts tell how many runs the next needs."""

    stage: Pass | None = None

    def successor(self, size: int, stream: Stream) -> Pass:
        return TpaPass(size=size, stream=stream)

    def start(self, plan: Plan) -> None:
        self.stage = LadderPass(size=self.size, stream=self.stream)
        self.stage.start(plan)

    def resume(self, plan: Plan, stream: Stream) -> None:
        self.stream = stream
        if self.stage is not None:
            self.stage.resume(plan, stream)

    @property
    def n_unjudged(self) -> int:
        return self.stage.n_unjudged if self.stage else 0

    def tell(self, plan: Plan, batch: TrialPoints, summary: Summary) -> None:
        stage = self.stage
        assert stage is not None
        stage.tell(plan, batch, summary)
        self.cost += batch.size
        if stage.estimate is None:
            return
        if isinstance(stage, LadderPass):
            self.posterior = stage.posterior
            if stage.populations and stage.finished and plan.remaining > self.size:
                self.stage = stage.runs(stage.estimate)
                self.stage.start(plan)
                return
        self.estimate, self.finished = stage.estimate, stage.finished
        if isinstance(stage, LadderPass):
            stage.populations = []

    def details(self) -> dict[str, Any]:
        return self.stage.details() if self.stage else {}


@dataclass(kw_only=True)
class TpaRuns(Pass):
    movement: float = math.inf  # The number of steps is fixed, since the last runs are too few to judge it by.
    survey: Ladder
    beta: Array = field(default_factory=lambda: np.zeros(0))
    counts: list[int] = field(default_factory=list)  # Of the runs that have ended.
    n_levels: int = 0

    def measure_support(self, hits: int) -> None:
        self.log_support = math.log(max(hits - 1, 1) / self.rng().gamma(self.n_drawn))
        self.support_variance = 1 / max(hits - 2, 1)

    def begin(self, plan: Plan, points: Population) -> None:
        self.beta = np.zeros(self.size)
        self.pop(plan, points[np.arange(self.size) % len(points)])

    def next_level(self, plan: Plan) -> None:
        self.beta = np.concatenate([np.ravel(walk.beta) for walk in self.walks])
        self.pop(plan, Population.concatenate([walk.chains for walk in self.walks]))

    def pop(self, plan: Plan, draws: Population) -> None:
        """Move each run to the smallest set that holds its draw."""
        self.beta = self.beta + self.rng().exponential(size=len(draws)) / np.maximum(
            self.survey.log_peak - draws.log_size, 1e-300
        )
        going = self.beta < 1
        self.counts += [self.n_levels] * int((~going).sum())
        self.beta, self.n_levels, walks = np.sort(self.beta[going]), self.n_levels + 1, []
        if len(self.beta):
            starts, rungs = self.survey.starts(self.beta, self.rng()), np.append(self.survey.powers, 1)
            which = np.searchsorted((rungs[1:] + 2 * rungs[:-1]) / 3, self.beta)
            for half, tuning in enumerate(self.tunings[: len(starts)]):
                r = slice(half, None, 2)
                walks.append(Walk(starts[r], self.beta[r], self.floor, self.survey.kernels, which[r], tuning))
        if walks and self.walk(plan, walks):
            return
        self.finished, counts = not walks, np.array(self.counts + [self.n_levels] * len(self.beta))
        variance = max(counts.mean(), counts.var(), 1 / self.size) / self.size
        # With this base, the estimate is unbiased for Z.
        log_z = self.survey.log_peak + counts.sum() * math.log1p(-1 / self.size)
        self.conclude(
            plan, log_z, np.ones(1), np.array([variance + self.survey.variance / 2]), draws, np.zeros(len(draws))
        )

    @property
    def autocorrelation_time(self) -> float:
        return 1.0  # Every draw starts afresh from the survey, whose own error is counted instead.

    def details(self) -> dict[str, Any]:
        return {"runs": self.size, "mean_count": float(np.mean(self.counts or [0]))}
