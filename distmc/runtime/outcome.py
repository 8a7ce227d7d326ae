"""From a run's state to its result, with the warnings that it has earned."""

import json
import platform
from functools import cache
from importlib import metadata

import numpy as np

from distmc._version import __version__
from distmc.problem.distributions import Distributions
from distmc.problem.limit_state import LimitState
from distmc.results import scale, tables
from distmc.results.result import Result
from distmc.runtime.run import Run
from distmc.stopping.estimate import Estimate


@cache
def _versions() -> dict[str, str]:
    packages = {name: metadata.version(name) for name in ("numpy", "scipy", "pyarrow", "ray")}
    return {"distmc": __version__, "python": platform.python_version()} | packages


def conclude(run: Run, status: str, with_samples: bool = True) -> Result:
    """Posterior samples are left in the unit cube, since only the driver has the prior."""
    job, plan, state = run.job, run.plan, run.state
    unknown = np.full(plan.outputs, np.nan)
    estimate = state.estimate or Estimate(unknown, unknown, np.zeros(plan.outputs), 0)
    details = state.solver.details() if state.solver else {}
    stop = details.pop("rule", job.stop)
    regions = tables.regions(plan, estimate, state.solver.regions() if state.solver else None)
    if (earlier := state.continuation) is not None:
        if not state.history or state.history[-1][0] <= earlier.n_evals:
            details, regions = json.loads(earlier.details), tables.regions_from(earlier.regions)
        details["continued"] = {"release": earlier.release, "n_evals": earlier.n_evals, "n_unused": earlier.n_unused}
    figures = scale.figures(plan, estimate)
    if job.problem.is_likelihood:
        figures |= {"log_z": figures["estimate"], "log_z_error": figures["standard_error"]}
        if with_samples and state.solver and (posterior := state.solver.posterior()):
            figures |= {
                "samples": posterior.u,
                "log_weights": np.log(posterior.w),
                "effective_sample_size": posterior.size,
                "log_likelihoods": posterior.log_l,
                "derived": posterior.derived and posterior.derived.by_name(),
            }
    return Result(
        **figures,
        guaranteed=estimate.bounds is not None and status != "failed",
        status=status,
        warnings=tuple(_warnings(run, status)),
        n_evals=plan.spent,
        n_extra_evals=max(state.n_returned - plan.spent, 0),
        seed=job.options.rng,
        method=job.method.name,
        stop=stop,
        log=job.problem.log,
        confidence=job.options.confidence,
        regions=regions,
        history=tables.history(state.history),
        details=details,
        options=job.options.describe() | job.problem.domain.describe() | {"method": job.method.describe()},
        versions=dict(_versions()),
    )


def _warnings(run: Run, status: str) -> list[str]:
    plan, estimate, found = run.plan, run.state.estimate, []
    if status == "no_signal":
        found.append(_no_signal(run))
    elif status in ("max_evals", "max_time") and estimate is None:
        found.append(f"{status} was reached before there was any estimate: raise it")
    elif status in ("max_evals", "max_time") and estimate is not None:
        lacks_samples = run.state.solver is not None and run.state.solver.lacks_samples(plan)
        if not (plan.goal.spends_budget or run.is_futile or (lacks_samples and plan.goal.shortfall(estimate) <= 1)):
            found.append(f"the tolerance was not met within {status}: {_remedy(run, estimate, status)}")
        if lacks_samples:
            found.append(f"effective_sample_size={plan.n_samples:,} was not reached within {status}: raise that")
    if estimate is not None and not estimate.verdict:
        found += dict.fromkeys([*plan.goal.doubts(estimate), *estimate.cautions])
    if run.state.n_nonfinite:
        found.append(f"{run.state.n_nonfinite:,} of {plan.spent:,} values were not finite and were counted as zero")
    if (earlier := run.state.continuation) and earlier.n_unused and plan.spent > earlier.n_evals:
        found.append(
            f"{earlier.n_unused:,} evaluations in the checkpoint could not be used: other code (distmc "
            f"{earlier.release}) wrote it in the middle of a step. To lose none, continue with the code that wrote it"
        )
    return found


def _no_signal(run: Run) -> str:
    problem, n = run.job.problem, run.plan.spent
    if isinstance(problem, LimitState):
        return (
            f"g did not cross the threshold at any of {n:,} points, even far out in the tails. The event may be "
            "impossible, or a small set that g's values do not lead to. If g is true or false, pass above=0.5"
        )
    if problem.is_likelihood:
        return (
            f"ln L was -inf at all {n:,} points. Return a logarithm that does not underflow, narrow the prior, or pass "
            "points at which the likelihood is not zero"
        )
    if isinstance(problem.domain, Distributions):
        return (
            f"all {n:,} values were zero, which may hide a rare event. For its probability use distmc.probability, "
            "which follows a function's values to the event. Otherwise pass a proposal, or log=True if values underflow"
        )
    return (
        f"all {n:,} values were zero, which may hide a rare event or a narrow peak. Shrink the box around it, pass "
        "log=True if the values underflow, or set rtol=0 to search until max_evals"
    )


def _remedy(run: Run, estimate: Estimate, cap: str) -> str:
    goal = run.plan.goal
    shortfalls = goal.shortfalls(estimate)
    worst = int(shortfalls.argmax())
    if run.state.diverges:
        return "it cannot be, if the integral is infinite"
    may_vanish = not (run.job.problem.is_likelihood or isinstance(run.job.problem, LimitState) or goal.atol.data.any())
    if may_vanish and abs(estimate.value[worst]) < 2 * goal.error(estimate)[worst]:
        return f"the integral may be zero, which no rtol can reach. Pass atol, or raise {cap}"
    if run.job.rules:
        return f"the proved rule had not finished. Raise {cap} or loosen the tolerance"
    if shortfalls[worst] <= 1:
        return f"the error bar is small enough, but rests on too little to be trusted. Raise {cap}"
    needed = goal.evals_needed(estimate, run.plan.spent)
    return (
        f"the error is {shortfalls[worst]:.3g} times too large. "
        f"Raise {cap} (up to {needed:.1g} evaluations may be needed) or loosen the tolerance"
    )
