"""Whether the NaNs that a run met far out in the tails could have changed its result.

They count as zero while the run goes on, since only its final estimate shows how much lies next to them.
"""

import numpy as np

from distmc.errors import InputError
from distmc.problem.limit_state import LimitState
from distmc.runtime.run import Run
from distmc.statistics.remote_nans import RemoteNans
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import is_zero
from distmc.stored import Array

NEAR = 100  # Times their tail chance. What f holds out there is taken as a bound on what they would have held.
HARMLESS = 0.1  # Of the tolerance, or of the error if that is larger.


def refusal(run: Run) -> InputError | None:
    """The error that ends the run, if they may matter."""
    nans, estimate, goal = run.state.remote_nans, run.state.estimate, run.plan.goal
    if nans is None or estimate is None or run.plan.problem.zero_nonfinite:
        return None
    allowed = HARMLESS * np.maximum(goal.tolerance(estimate), goal.error(estimate))
    if not is_zero(estimate) and (_most_missing(run, nans, estimate) <= allowed).all():
        return None
    afresh = " and start afresh, since the checkpoint counts them as zero" if run.job.options.checkpoint else ""
    return InputError(
        f"{run.plan.problem.name} returned nan at {nans.where}. That is far out in the tails, but it may matter to the "
        f'result. Pass nonfinite="zero" to count such values as zero, or mend it{afresh}'
    )


def warning(run: Run, is_judged: bool) -> list[str]:
    if (nans := run.state.remote_nans) is None:
        return []
    has_passed = is_judged and run.state.estimate is not None and not run.plan.problem.zero_nonfinite
    verdict = ": too little lies there to matter" if has_passed else ""
    return [
        f"{run.plan.problem.name} returned nan at {nans.count:,} points far out in the tails, such as {nans.where}. "
        f"They were left out{verdict}"
    ]


def _most_missing(run: Run, nans: RemoteNans, estimate: Estimate) -> Array:
    """For each output, in the estimate's units."""
    problem, size, solver = run.plan.problem, run.state.size, run.state.solver
    if isinstance(problem, LimitState):
        return Scaled(np.array([nans.chance]), np.zeros(1)).at(estimate.exponent)
    sizes = np.maximum(np.abs(estimate.value), 0 if size is None else size.at(estimate.exponent))
    if solver is not None and (posterior := solver.posterior()) is not None:
        is_near = problem.domain.tail_chances(posterior.u) < NEAR * nans.chance
        return (nans.chance + posterior.w[is_near].sum() / posterior.w.sum()) * sizes
    if estimate.tail is not None and estimate.tail.count:  # As if each were the largest of its terms.
        return nans.chance * sizes + nans.count * estimate.tail.top.at(estimate.exponent)[0]
    return np.full(len(sizes), np.inf)
