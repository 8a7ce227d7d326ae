"""`auto` for evidence: a pass of tempering finds the posterior, and `integrate`'s machinery then measures it."""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.methods.auto.solver import Auto, AutoSolver
from distmc.methods.base import Method
from distmc.methods.chains.passes import FEWEST, first_size
from distmc.methods.chains.population import Trials
from distmc.methods.chains.tempering import Climb
from distmc.problem.integrand import Problem
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate

SHARE = 0.3  # Of the budget, for the chains.
MISSED = "tempering found more evidence than importance sampling did, so a peak may be missing. Raise max_evals"


@dataclass(frozen=True, kw_only=True)
class AutoEvidence(Method):
    name: ClassVar[str] = "auto"

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, 8 * FEWEST)

    def start(self, plan: Plan) -> Solver:
        size = min(first_size(plan), max(512, plan.min_round, plan.dim**2 * 3 // 2))
        steps = int(SHARE * plan.max_evals / size / (4 + 4 * math.sqrt(plan.dim)))
        climb = Climb(size=size, stream=plan.stream.child("scout"), movement=1.0, most_steps=min(max(steps, 2), 30))
        return Scout(climb, replace(Auto().start(plan), wants_posterior=True))


@dataclass
class Scout(Solver):
    climb: Climb
    auto: AutoSolver

    def ask(self, plan: Plan) -> None:
        if self.climb.estimate is not None:
            self.auto.ask(plan)
        elif not plan.pending:
            self.climb.start(self.allowance(plan))

    def allowance(self, plan: Plan) -> Plan:
        return replace(plan, max_evals=max(plan.max_evals // 2, plan.spent + plan.pending))

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if isinstance(batch, Trials):
            self.climb.tell(self.allowance(plan), batch, summary)
            if self.climb.estimate is None:
                return None
            self.auto.head_start, self.auto.began = self.climb.posterior, plan.spent
            return replace(self.climb.estimate, stage="exploring", verdict=False)
        estimate, scouted = self.auto.tell(plan, batch, summary), self.climb.estimate
        assert scouted is not None
        if estimate is None or estimate.verdict is False:
            return None
        # Importance sampling is unbiased, so only a shortfall is a sign of trouble.
        gap = float(_log(scouted)[0] - _log(estimate)[0]) if scouted.value.any() else 0.0
        if gap > 0.2 + 5 * (_spread(scouted) + _spread(estimate)):
            if self.auto.winner is not None:
                self.auto.restart(plan, self.auto.winner, estimate)
            if self.auto.winner is None:
                return replace(estimate, doubts=(MISSED,))
            return replace(estimate, cautions=(MISSED,))
        return estimate

    def posterior(self) -> Posterior | None:
        found = [p for p in (Posterior.pooled(self.auto.posteriors), self.climb.posterior) if p is not None]
        return found[0] if found and found[0].size > 200 else max(found, key=lambda p: p.size, default=None)

    def details(self) -> dict[str, Any]:
        scouted = self.climb.estimate
        return self.auto.details() | ({"tempering_log_z": float(_log(scouted)[0])} if scouted else {})


def _log(estimate: Estimate) -> np.ndarray:
    return Scaled(estimate.value, estimate.exponent).log()


def _spread(estimate: Estimate) -> float:
    return min(float(estimate.standard_error[0]) / max(abs(float(estimate.value[0])), 1e-300), 1.0)
