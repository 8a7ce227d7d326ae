"""What a result says of the part of the domain where the function failed."""

from typing import Any

import numpy as np

from distmc.batches.plan import Plan
from distmc.problem.limit_state import LimitState
from distmc.results import scale
from distmc.statistics.failures import Failures, Share
from distmc.statistics.scaled import Scaled


def widened(plan: Plan, interval: tuple[Any, Any], share: Share) -> tuple[Any, Any]:
    """The interval for the whole domain, whatever the failed part holds. Without bounds on that it stays as it is."""
    problem, (low, high), most = plan.problem, interval, share.upper(plan.goal.confidence)
    if isinstance(problem, LimitState):
        return low, min(high + most, 1.0)
    if problem.value_range is None or not most:
        return interval
    size = scale.value(plan, Scaled(np.array([most]), np.zeros(1))).item()
    if problem.log:
        least, greatest = problem.value_range
        high = np.logaddexp(high, size + greatest + np.log1p(-np.exp(least - greatest)))
        return low, high if np.ndim(high) else float(high)
    down, up = sorted(size * (end - problem.neutral) for end in problem.value_range)
    return low + down, high + up


def warning(plan: Plan, failures: Failures, share: Share) -> str:
    problem = plan.problem
    whole = "the probability" if problem.signature.state_floor else problem.domain.measure
    whole = "the prior" if problem.is_likelihood else whole
    part = f"about {100 * share.value:.2g}% of {whole}" if share.value else f"too little of {whole} to measure"
    part = f"an unknown part of {whole}" if np.isnan(share.value) else part
    if isinstance(problem, LimitState):
        effect = "The estimate leaves that part out, and the interval's upper end counts it in"
    elif problem.value_range is not None:
        effect = f"The estimate counts that part as {problem.neutral:g}, and the interval allows for all of value_range"
    else:
        effect = "The estimate and its error are for the rest alone"
    count = f"{failures.count:,} of {plan.spent:,} points failed"
    return f"{count}, which stand for {part}. {effect}. First, {failures.first}"
