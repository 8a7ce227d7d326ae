"""What each design would reach if learning ended now."""

import math
from typing import NamedTuple

from distmc.batches.plan import Plan
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.table import BLEND, NO_MAP
from distmc.methods.auto.forecasts import Forecast, forecast
from distmc.methods.auto.state import AutoState
from distmc.samplers.mixture_fit import points_needed

UNCHANGED = 0.98  # A deviation that falls by less, and by the noise of judging it, is not worth new replicates.
TRUSTED_FITS = 4  # With so many times the points that one Gaussian needs, a store forecasts half the true work.
OVERSHOOT = 1.25  # Of the last stage, which grows in steps.
CAUTION = 3  # Times the store's noise: how much better than the blend one sampler alone must seem.


class Outlook(NamedTuple):
    forecasts: dict[str, Forecast]
    errors: dict[str, float]  # After `n_needed` more points.
    n_needed: float  # The evaluations that the best design would take, within the budget.
    n_total: float  # What the run is expected to cost from its last restart on. Learning may take shares of that.
    unchanged: set[str]  # The designs that have changed too little since their last round to give up its replicates.

    @staticmethod
    def of(plan: Plan, state: AutoState, deviations: dict[str, float], tried: dict[str, float]) -> "Outlook":
        """From each sampler's deviation now, and its deviation when it was last `tried` in a round."""
        surrogates = [name for name, estimator in state.latest.items() if estimator.design.surrogate is not None]
        names = sorted({NO_MAP, *deviations, *surrogates})
        forecasts = {name: forecast(plan, state, name, deviations.get(name)) for name in names}
        n_needed: float = plan.remaining
        if not (plan.goal.spends_budget or state.for_proof):
            n_needed = min(n_needed, _evals_to_tolerance(plan, state, forecasts))
        unchanged = {name for name in names if _is_unchanged(plan, state, name, deviations, tried)}
        errors = {}
        for name in names:
            errors[name] = forecasts[name].error(n_needed, state.latest[name].asked if name in unchanged else None)
            if name in deviations and name not in (BLEND, NO_MAP):
                errors[name] *= _caution(state)
        if BLEND in errors and n_needed < plan.remaining:
            errors[BLEND] *= settings.slowdown(plan, settings.DRAWING_SECONDS * n_needed, n_needed)
        n_total = min(plan.max_evals, plan.spent + OVERSHOOT * n_needed) - state.restarted_at
        return Outlook(forecasts, errors, n_needed, min(n_total, settings.LARGEST_RUN), unchanged)

    @property
    def best(self) -> str:
        """The name of the design with the least error."""
        return min(self.errors, key=self.errors.__getitem__)


def _evals_to_tolerance(plan: Plan, state: AutoState, forecasts: dict[str, Forecast]) -> float:
    """The points that the best design needs: on a peak more than forecast, as a small store lacks large weights."""
    target = state.target_error(plan)
    n_needed = min(each.points(target) for each in forecasts.values())
    if not state.is_peaked or settings.learns_throughout(plan):
        return n_needed
    trusted = TRUSTED_FITS * points_needed(min(plan.dim, settings.MOST_COVARIANCE_DIM))
    return n_needed * (1 + trusted / max(state.store.effective_size, 1))


def _is_unchanged(
    plan: Plan, state: AutoState, name: str, deviations: dict[str, float], tried: dict[str, float]
) -> bool:
    if name == NO_MAP or name not in deviations:
        return name in state.latest
    if name in state.latest and state.latest[name].size > plan.remaining:  # The budget could not replace them.
        return True
    noise = min(_noise(state), 0.5) if state.is_smooth(name) else 0
    return name in tried and deviations[name] > (UNCHANGED - noise) * tried[name]


def _noise(state: AutoState) -> float:
    """The relative noise of what is judged by the store."""
    return 1 / math.sqrt(max(state.store.effective_size, 1))


def _caution(state: AutoState) -> float:
    """The factor on the error of one sampler alone, whose tails are lighter than the blend's by more than is seen."""
    caution = CAUTION if state.is_surveyed else CAUTION**2  # A whole place may be unseen.
    return 1 + caution * _noise(state)
