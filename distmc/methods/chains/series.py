"""Independent passes, which grow until the tolerance is met or the budget is spent."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.methods.chains.passes import FEWEST, Pass
from distmc.methods.chains.population import TrialPoints
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stopping.pooling import pool


@dataclass
class PassSeries(Solver):
    current: Pass
    done: list[tuple[int, Estimate]] = field(default_factory=list)
    posteriors: list[Posterior] = field(default_factory=list)
    last: Estimate | None = None
    facts: dict[str, Any] = field(default_factory=dict)
    n_passes: int = 0

    @property
    def largest(self) -> int:
        return max((size for size, _ in self.done), default=0)

    def ask(self, plan: Plan) -> None:
        if plan.pending:
            return
        old = self.current
        if old.estimate is not None:
            assert self.last is not None
            total = sum(size for size, _ in self.done) or old.size
            wanted = max(1.2 * plan.goal.evals_needed(self.last, total) - total, total / 2, plan.min_round, FEWEST)
            affordable = plan.remaining / (1.1 * old.cost / old.size)
            affordable *= min(affordable / old.size, 1) ** 0.4  # Fewer chains fit worse proposals, and cost more each.
            size = int(min(wanted, 16 * total, affordable, max(2**21 // (plan.dim + plan.outputs), 1024)))
            if size < max(total // 8, self.largest // 4 + 1, FEWEST) and (size < old.size or not old.finished):
                return
            self.current = old.successor(size, plan.stream.child("pass", self.n_passes))
        if plan.remaining:
            self.current.start(plan)

    def tell(self, plan: Plan, batch: TrialPoints, summary: Any) -> Estimate | None:
        run = self.current
        run.tell(plan, batch, summary)
        if run.estimate is None:
            return None
        self.n_passes += 1
        if not run.finished and self.done:
            return None
        self.done += [(run.size, run.estimate)] * run.finished
        earlier = self.posteriors[-3:] if len(self.done) > 1 else []
        self.posteriors = [*earlier, run.posterior] if run.posterior else earlier
        # A pass far smaller than the largest adds little, and has the worst proposals.
        sizes, estimates = zip(
            *[item for item in self.done if 4 * item[0] > self.largest] or [(1, run.estimate)], strict=True
        )
        combined = pool(estimates, np.array(sizes, float))
        if len(sizes) > 1:  # Chains can share an error that neither shows within a pass.
            gaps = np.array([Scaled(e.value, e.exponent).at(combined.exponent) - combined.value for e in estimates])
            scatter = np.sqrt(np.average(np.abs(gaps) ** 2, axis=0, weights=sizes) / (len(sizes) - 1))
            combined = replace(combined, standard_error=np.maximum(combined.standard_error, scatter))
        self.last = replace(combined, doubts=combined.doubts + run.estimate.doubts, cautions=run.estimate.cautions)
        self.facts = run.details() | {"passes": self.n_passes, "chains": run.size}
        return self.last

    def portable(self, plan: Plan) -> Work:
        done = {"estimates": self.done, "pooled": self.last, "posteriors": self.posteriors, "n_passes": self.n_passes}
        return {"pass": self.current, "n_unused": self.current.n_unjudged} | done

    def restore(self, plan: Plan, work: Work) -> None:
        self.done, self.last, self.posteriors = work["estimates"], work["pooled"], work["posteriors"]
        self.current, self.n_passes = work["pass"], work["n_passes"]
        self.current.resume(plan, plan.stream.child("resumed pass"))

    def posterior(self) -> Posterior | None:
        return Posterior.pooled(self.posteriors)

    def details(self) -> dict[str, Any]:
        return self.facts
