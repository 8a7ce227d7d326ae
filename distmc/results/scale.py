"""From a mean over the unit cube to figures on the user's scale."""

from typing import Any

import numpy as np

from distmc.batches.plan import Plan
from distmc.problem.grid import Grid
from distmc.problem.limit_state import LimitState
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stored import Array


def value(plan: Plan, scaled: Scaled) -> Array:
    """The integral, or its logarithm."""
    if plan.problem.log and plan.problem.signature.is_complex:
        return scaled.times(plan.problem.domain.volume).log() + 1j * np.angle(scaled.data)
    if plan.problem.log:  # A correction may have taken a tiny positive value below 0.
        return Scaled(np.maximum(scaled.data, 0), scaled.exponent).times(plan.problem.domain.volume).log()
    return scaled.times(plan.problem.domain.volume).plain() + 0.0


def spread(plan: Plan, error: Array, around: Scaled) -> Array:
    """An error of the integral; of its logarithm, to first order."""
    if not plan.problem.log:
        return np.abs(value(plan, Scaled(error, around.exponent)))
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(error == 0, 0.0, error / np.abs(around.data))


def _flat_figures(plan: Plan, estimate: Estimate) -> tuple[Array, Array, Array, Array]:
    scaled = Scaled(estimate.value, estimate.exponent)
    centre = value(plan, scaled)
    with np.errstate(invalid="ignore"):
        if estimate.bounds is not None:
            if estimate.stage == "exact":
                return centre, np.zeros(len(centre)), centre, centre
            low, high = np.sort([value(plan, Scaled(end, estimate.exponent)) for end in estimate.bounds], axis=0)
            return centre, np.fmax(centre - low, high - centre), low, high
        error = spread(plan, plan.goal.error(estimate), scaled)
        if plan.problem.log:
            error = error + np.where(np.isfinite(centre), np.spacing(np.abs(centre)), 0)
        error = np.where(np.isnan(centre), np.inf, error)
        reach = error * (1 + 1j) if plan.problem.signature.is_complex else error
        low, high = centre - reach, centre + reach
        if (span := _possible(plan)) is not None:
            centre, low, high = np.clip([centre, low, high], *span)
        return centre, error, low, high


def _possible(plan: Plan) -> Array | None:
    """The least and the greatest result that there can be, if the function's values are known to be bounded."""
    problem = plan.problem
    if isinstance(problem, LimitState):
        return np.array([0.0, 1.0])
    if problem.value_range is None or (isinstance(problem.domain, Grid) and problem.domain.enumerated):
        return None
    ends = np.array(problem.value_range)[:, None]
    scaled = Scaled.exp(ends) if problem.log else Scaled.of(ends)
    return np.sort(value(plan, scaled).ravel())


def figures(plan: Plan, estimate: Estimate) -> dict[str, Any]:
    """A result's estimate, errors and interval, in the shape of f's values."""
    signature = plan.problem.signature

    def shaped(flat: Array) -> Any:
        return flat.reshape(signature.shape) if signature.shape else flat[0].item()

    centre, error, low, high = _flat_figures(plan, estimate)
    return {
        "estimate": shaped(centre.astype(complex) if signature.is_complex else centre),
        "error": shaped(error),
        "standard_error": shaped(spread(plan, estimate.standard_error, Scaled(estimate.value, estimate.exponent))),
        "interval": (shaped(low), shaped(high)),
    }


def leading_output(plan: Plan, estimate: Estimate) -> int:
    """The output that stands for all in tables: the one furthest from its tolerance."""
    return int(plan.goal.shortfalls(estimate).argmax()) if plan.outputs > 1 else 0


def real(plan: Plan, values: Array) -> Array:
    """For tables: the modulus of a complex integral, or its logarithm."""
    return np.abs(values) if np.iscomplexobj(values) and not plan.problem.log else values.real


def headline(plan: Plan, estimate: Estimate) -> tuple[float, float]:
    centre, error, _, _ = _flat_figures(plan, estimate)
    output = leading_output(plan, estimate)
    return float(real(plan, centre)[output]), float(error[output])
