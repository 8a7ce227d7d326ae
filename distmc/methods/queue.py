"""The region queue: which regions a round refines."""

from dataclasses import replace

import numpy as np

from distmc.methods.base import Plan, Regions
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Ints


def largest(errors: Array, most: int) -> Ints:
    """The indices of up to `most` regions with a positive error, largest first. Ties go to the older region."""
    waiting = np.flatnonzero(errors > 0)
    return waiting[np.argsort(-errors[waiting], kind="stable")[: max(most, 0)]]


def allow_for_unresolved(plan: Plan, regions: Regions, estimate: Estimate) -> Estimate:
    """Count what lies in regions too narrow to divide as error: rounding makes even 1/x look integrable there."""
    stuck = ~plan.problem.domain.divisible(regions.lower, regions.width).all(axis=1)
    if not stuck.any():
        return estimate
    parts = np.abs(regions.value.at(estimate.exponent))
    unresolved, doubts = parts[stuck].sum(axis=0), estimate.doubts
    if (unresolved > 1e-3 * parts.sum(axis=0)).any():
        doubts += (
            "a part of the integral lies closer to a singularity than float64 can resolve. "
            "Check that the integral is finite, and move the singularity to 0 or remove it by a change of variable",
        )
    return replace(estimate, bias=estimate.bias + unresolved, doubts=doubts)
