"""`auto` for evidence: a pass of tempering finds the posterior, and `integrate`'s `auto` then measures it.

Z is the mean of L / q under any density q that covers the posterior. The tempered population is where q's training
starts, and tempering's own ln Z is a check that q has missed no peak.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.exploring import Exploring
from distmc.methods.auto.solver import AutoSolver
from distmc.methods.auto.stage import Purpose
from distmc.methods.base import Method
from distmc.methods.chains.passes import FEWEST, first_size
from distmc.methods.chains.population import TrialPoints
from distmc.methods.chains.tempering import TemperingPass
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
        tempering = TemperingPass(
            size=size, stream=plan.stream.child("scout"), movement=1.0, most_steps=min(max(steps, 2), 30)
        )
        return AutoEvidenceSolver(tempering, AutoSolver.of(plan, Purpose(posterior=True)))


@dataclass
class AutoEvidenceSolver(Solver):
    tempering: TemperingPass
    auto: AutoSolver

    def ask(self, plan: Plan) -> None:
        if self.tempering.estimate is not None:
            self.auto.ask(plan)
        elif not plan.pending:
            self.tempering.start(self.allowance(plan))

    def allowance(self, plan: Plan) -> Plan:
        return replace(plan, max_evals=max(plan.max_evals // 2, plan.spent + plan.pending))

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if isinstance(batch, TrialPoints):
            self.tempering.tell(self.allowance(plan), batch, summary)
            if self.tempering.estimate is None:
                return None
            self.auto.stage, self.auto.known.began = Exploring(self.auto.purpose, self.tempering.posterior), plan.spent
            return replace(self.tempering.estimate, stage="exploring", verdict=False)
        estimate, tempered = self.auto.tell(plan, batch, summary), self.tempering.estimate
        assert tempered is not None
        if estimate is None or estimate.verdict is False:
            return None
        # Importance sampling is unbiased, so only a shortfall is a sign of trouble.
        gap = float(_log(tempered)[0] - _log(estimate)[0]) if tempered.value.any() else 0.0
        if gap > 0.2 + 5 * (_spread(tempered) + _spread(estimate)):
            if self.auto.restart(plan) or not isinstance(self.auto.stage, Estimating):
                return replace(estimate, doubts=(MISSED,))
            return replace(estimate, cautions=(MISSED,))
        return estimate

    def portable(self, plan: Plan) -> Work:
        work = self.auto.portable(plan)
        return work | {"pass": self.tempering, "n_unused": work["n_unused"] + self.tempering.n_unjudged}

    def restore(self, plan: Plan, work: Work) -> None:
        self.tempering = work["pass"]
        self.tempering.resume(self.allowance(plan), plan.stream.child("resumed pass"))
        if self.tempering.estimate is not None:
            self.auto.restore(plan, work)

    def posterior(self) -> Posterior | None:
        found = [p for p in (self.auto.posterior(), self.tempering.posterior) if p is not None]
        return found[0] if found and found[0].size > 200 else max(found, key=lambda p: p.size, default=None)

    def details(self) -> dict[str, Any]:
        tempered = self.tempering.estimate
        return self.auto.details() | ({"tempering_log_z": float(_log(tempered)[0])} if tempered else {})


def _log(estimate: Estimate) -> np.ndarray:
    return Scaled(estimate.value, estimate.exponent).log()


def _spread(estimate: Estimate) -> float:
    return min(float(estimate.standard_error[0]) / max(abs(float(estimate.value[0])), 1e-300), 1.0)
