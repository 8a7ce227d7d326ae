"""Advice on options, from how a run's time went. Time may never steer the run itself: that would change its bits."""

import logging
import math

from distmc.problem.integrand import DEAR
from distmc.problem.sampler import SamplerProblem
from distmc.results.result import Result
from distmc.runtime.coordinator import Report
from distmc.runtime.job import MOST_ROUND_SHARE, Job

logger = logging.getLogger("distmc")
LONG_RUN = 30.0  # Seconds.
LONG_WAIT = 5.0  # Seconds. In a shorter run the workers' own start makes them seem idle.
WITHOUT_ROUNDS = ("plain", "qmc", "riemann", "exact")  # Methods on which `min_round` has no effect.
MOSTLY_IDLE = 0.5  # The share of their time that the workers were busy, below which that is said.


def give(job: Job, result: Result, last: Report) -> None:
    """Log it, since the result's own warnings must not depend on where the run took place."""
    if not DEAR < last.usual < math.inf:
        return
    busy = result.n_evals * last.usual / max(last.capacity * last.elapsed, 1e-9)
    if last.capacity > 1 and last.elapsed > LONG_WAIT and busy < MOSTLY_IDLE:
        remedy = _remedy(job, last.usual, last.capacity)
        logger.warning("the %d workers were busy %.0f%% of the time. %s", last.capacity, 100 * busy, remedy)
    unstated = job.method.name == "auto" and job.options.eval_cost is None and not job.rules
    if unstated and result.elapsed > LONG_RUN and job.options.max_evals > 10 * result.n_evals:
        logger.warning(
            "an evaluation took about %.2g s. Given eval_cost=%.2g, auto would think longer and need fewer",
            last.usual,
            last.usual,
        )


def _remedy(job: Job, seconds: float, n_workers: int) -> str:
    """The options that would have given so many workers enough to do, if a point takes these seconds."""
    if isinstance(job.problem, SamplerProblem):
        return "A smaller batch_size would give more of them work"
    problem, options, changes = job.problem.costing(seconds), job.options, []
    if problem.call_multiple < job.problem.call_multiple:
        changes.append(f"eval_cost={seconds:.2g}")
    # With calls of several points, two for each worker even out their lengths.
    width = n_workers if problem.is_pointwise else 2 * n_workers * problem.call_multiple
    width = min(width, int(MOST_ROUND_SHARE * options.max_evals))
    if job.method.name not in WITHOUT_ROUNDS and width > options.min_round:
        changes.append(f"min_round={width}")
    if not changes:
        return "The run is too short for so many: fewer would have done"
    return f"With {' and '.join(changes)}, more of them would have had work"
