"""The first stage: uniform Sobol' points, which double while they see too little. An easy integral ends here.

Points with wider tails look for mass near the cube's faces, and others look around the points that the user named.
"""

from dataclasses import dataclass

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import hints, settings
from distmc.methods.auto.candidates import faces
from distmc.methods.auto.candidates.table import FACES, NO_MAP
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.stage import Stage, provisional
from distmc.methods.auto.state import AutoState, equal_lengths
from distmc.problem.distributions import Distributions
from distmc.samplers.base import Uniform
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate


@dataclass
class Exploring(Stage):
    def ask(self, plan: Plan, state: AutoState) -> bool:
        if plan.pending:
            return True
        uniform = state.latest.get(NO_MAP)
        if uniform is None:
            if plan.remaining >= settings.REPLICATES:
                begin(plan, state, settings.first_round(plan))
            return True
        state.n_surveyed = state.store.effective_size
        state.is_peaked = state.head_start is not None or state.n_surveyed < settings.PEAKED * len(state.store)
        return state.head_start is None and _look_further(plan, state, uniform)

    def take_round(self, plan: Plan, state: AutoState, estimator: Estimator) -> Estimate | None:
        take_look(plan, state, estimator)
        if estimator.name == FACES or plan.pending:
            return None
        estimate = uniform_estimate(plan, state)
        is_mild = state.store.effective_size > settings.NARROW * len(state.store) and state.head_start is None
        return provisional(estimate, "exploring", may_converge=is_mild)


def begin(plan: Plan, state: AutoState, size: int) -> None:
    """Ask for so many uniform points, and for a look around the user's points."""
    _extend(plan, state, state.new_estimator(plan, NO_MAP, Design(Uniform(plan.dim))), size)
    if not state.for_proof:
        hints.ask(plan, state)


def take_look(plan: Plan, state: AutoState, estimator: Estimator) -> None:
    """Store a round of exploration. The uniform points' estimate waits until the whole look has ended."""
    if estimator.name == hints.NAME:
        state.head_start = hints.found(plan, estimator)
        del state.running[estimator.key]
    state.add_to_store(plan, estimator)
    if estimator.name == FACES:
        state.record(plan, estimator)


def uniform_estimate(plan: Plan, state: AutoState) -> Estimate:
    """Record and return the estimate from the uniform points. The first one fixes the scales of several outputs."""
    uniform = state.newest(NO_MAP)
    assert uniform is not None
    if plan.outputs > 1 and state.log_scale is None:
        spread = uniform.raw.spread
        sizes = (np.abs(spread.value) + spread.deviation) / plan.goal.emphasis
        state.set_scales(Scaled(sizes, uniform.raw.moments.exponent))
    if not state.for_proof and state.store.effective_size > settings.NARROW * len(state.store):
        uniform.update_controls(plan, settings.overhead(plan) * uniform.size)
    return state.record(plan, uniform)


def is_blank(state: AutoState) -> bool:
    """Whether the integrand has been zero at every point."""
    return state.store.effective_size == 0 and state.head_start is None


def is_narrow(state: AutoState) -> bool:
    """Whether so few of the uniform points count that they may have missed a peak."""
    return state.n_surveyed < settings.NARROW * state.latest[NO_MAP].size


def _look_further(plan: Plan, state: AutoState, uniform: Estimator) -> bool:
    """Ask for more points if those so far see too little, and the budget allows. Returns whether it did."""
    size = uniform.size
    points = state.store.points
    # With zeros nearly everywhere, no slope leads to the other places that matter. Only more hits show them.
    is_sparse = points is None or np.count_nonzero(points.log_size > -np.inf) < settings.FEW_POINTS
    share = settings.LARGEST_STEP_SHARE if is_blank(state) else settings.LOOK_SHARE
    if not (is_sparse or is_narrow(state)) or size > share * plan.remaining:
        return False
    wide = state.latest.get(FACES)
    n_wide = size if is_sparse else min(size, settings.AMPLE_ROUND)
    if is_narrow(state) and (wide is None or wide.size < n_wide):
        n_widenings = 0
        if is_blank(state) and isinstance(plan.problem.domain, Distributions):  # After many zeros, look further out.
            n_widenings = (2 * size // settings.WIDEST_LOOK).bit_length()
        if wide is None or n_widenings:
            wide = state.new_estimator(plan, FACES, Design(faces.widened(plan.dim, n_widenings)))
        _extend(plan, state, wide, size)
        return True
    if is_sparse or size < settings.widest_look(plan):
        _extend(plan, state, uniform, 2 * size)
        return True
    return False


def _extend(plan: Plan, state: AutoState, estimator: Estimator, size: int) -> None:
    state.extend(plan, estimator, equal_lengths(size), stores=is_worth_storing(plan, state, size))


def is_worth_storing(plan: Plan, state: AutoState, size: int) -> bool:
    """Whether the store should get all of so many points. Zeros teach nothing, so it gets only the first of those."""
    return state.store.effective_size > 0 or size <= max(settings.widest_look(plan), settings.first_round(plan))
