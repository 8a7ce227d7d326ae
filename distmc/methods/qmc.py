"""Randomised quasi-Monte Carlo.

Each of R replicates is the mean of f over the first 2^k points of a low-discrepancy sequence, under its own random
scramble or shift. The replicates are independent and unbiased, so the estimate is their mean, with variance
var(replicates) / R. For a smooth f that error falls as 1/n or faster.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from distmc import checks
from distmc.batches.batch import PointBatch
from distmc.batches.plan import DOUBLINGS_AHEAD, Plan
from distmc.batches.replicates import Design, ReplicateBatch, Replicates, replicates_for
from distmc.batches.solver import Solver, Work
from distmc.batches.summaries import Sums
from distmc.methods.base import Method
from distmc.problem.integrand import Problem
from distmc.samplers.base import Uniform
from distmc.sequences.quasirandom import SEQUENCES
from distmc.stopping.estimate import Estimate


@dataclass(frozen=True, kw_only=True)
class QMC(Method):
    """Independent randomisations of a low-discrepancy sequence. Their spread gives the error.

    Args:
        sequence: "sobol", "halton" (van der Corput in one dimension), "additive" or "lattice".
        periodise: "tent", "smooth" or "none". By default the tent map for "additive" and "lattice", which need a
            periodic integrand. "smooth" gains far more on smooth integrands in up to about five dimensions.
        replicates: By default from 7 to 13, whichever fills `max_evals` with a power of two of points each.

    >>> method = distmc.QMC(sequence="lattice", periodise="smooth")
    >>> round(distmc.integrate(lambda x: np.exp(x.sum(axis=1)), [0, 0], 1, method=method, rtol=1e-8).estimate, 6)
    2.952492
    """

    name: ClassVar[str] = "qmc"
    surveys: ClassVar[bool] = True
    scores: ClassVar[bool] = True
    sequence: str = "sobol"
    periodise: str | None = None
    replicates: int | None = None

    def __post_init__(self) -> None:
        checks.choice("sequence", self.sequence, SEQUENCES)
        if self.periodise is not None:
            checks.choice("periodise", self.periodise, ("tent", "smooth", "none"))
        if self.replicates is not None:
            object.__setattr__(self, "replicates", checks.whole("replicates", self.replicates, 2, 4096))

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, self.replicates or 16)

    def start(self, plan: Plan) -> Solver:
        periodise = self.periodise or ("tent" if self.sequence in ("additive", "lattice") else "none")
        sampler = Uniform(plan.dim, periodise)
        count = self.replicates or replicates_for(plan.remaining, 7)
        return QMCSolver(
            Replicates.of(Design(sampler, None, self.sequence), plan.stream.child("qmc"), count, plan.outputs),
            widen=self.replicates is None,
        )


@dataclass
class QMCSolver(Solver):
    replicates: Replicates
    widen: bool

    def ask(self, plan: Plan) -> None:
        self.replicates.run_on(plan, first=32, widen=self.widen)

    def tell(self, plan: Plan, batch: ReplicateBatch, summary: Sums) -> Estimate | None:
        return self.replicates.tell(batch, summary)

    def n_needed(self, plan: Plan) -> int:
        return self.replicates.n_needed

    def likely(self, plan: Plan) -> list[PointBatch]:
        return self.replicates.next_stages(plan, DOUBLINGS_AHEAD)

    def portable(self, plan: Plan) -> Work:
        return {"replicates": self.replicates}

    def restore(self, plan: Plan, work: Work) -> None:
        self.replicates = work["replicates"]
        self.replicates.complete(plan)

    def details(self) -> dict[str, Any]:
        return {"replicates": self.replicates.count}
