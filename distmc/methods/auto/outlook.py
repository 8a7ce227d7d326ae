"""What each design would reach if learning ended now."""

import math
from typing import NamedTuple

from distmc.batches.plan import Plan
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.table import BLEND, NO_MAP
from distmc.methods.auto.forecasts import Forecast, forecast
from distmc.methods.auto.knowledge import Knowledge
from distmc.samplers.mixture_fit import points_needed

UNCHANGED = 0.98  # A deviation that falls by less, and by the noise of judging it, is not worth new replicates.
TRUSTED_FITS = 4  # With so many times the points that one Gaussian needs, a store forecasts half the true work.
OVERSHOOT = 1.5  # Of the last stage, which grows in steps.
# One sampler alone has lighter tails than the blend, by more than a small store can tell. So its error counts for so
# much more, and more again by these points over the store's: the second while places may be unseen.
ALONE, ALONE_POINTS, UNSURVEYED_POINTS, FEWEST_POINTS = 1.05, 30, 300, 100


class Outlook(NamedTuple):
    forecasts: dict[str, Forecast]
    errors: dict[str, float]  # After `need` more points.
    need: float  # The evaluations that the best design would take, within the budget.
    worth: float  # What the run is expected to cost from its last restart on. Learning may take shares of that.
    extended: set[str]  # The designs that have changed too little since their last round to give up its replicates.

    @staticmethod
    def of(
        plan: Plan, known: Knowledge, deviations: dict[str, float], tried: dict[str, float], proof: bool
    ) -> "Outlook":
        """From each sampler's deviation now, and when it last had a round."""
        names = {*deviations, *(name for name, e in known.estimators.items() if e.design.surrogate), NO_MAP}
        forecasts = {name: forecast(plan, known, name, deviations.get(name)) for name in sorted(names)}
        need = plan.remaining if plan.goal.spends_budget or proof else _need(plan, known, forecasts)
        extended = {name for name in names if _is_unchanged(known, name, deviations, tried)}
        errors = {
            name: each.error(need, known.estimators[name].asked if name in extended else None)
            * (_caution(known) if name in deviations and name not in (BLEND, NO_MAP) else 1)
            for name, each in forecasts.items()
        }
        if BLEND in errors and need < plan.remaining:
            errors[BLEND] *= settings.slowdown(plan, settings.BLENDING_SECONDS * need, need)
        worth = min(plan.max_evals, plan.spent + OVERSHOOT * need) - known.began
        return Outlook(forecasts, errors, need, min(worth, settings.LARGEST_WORTH), extended)


def _need(plan: Plan, known: Knowledge, forecasts: dict[str, Forecast]) -> float:
    """More than the best forecast says, since a small store has yet to meet the largest weights."""
    trusted = TRUSTED_FITS * points_needed(min(plan.dim, settings.MOST_COVARIANCE_DIM))
    margin = 1 + known.peaked * trusted / max(known.store.effective_size, 1)
    return min(plan.remaining, *(margin * each.points(known.wanted(plan)) for each in forecasts.values()))


def _is_unchanged(known: Knowledge, name: str, deviations: dict[str, float], tried: dict[str, float]) -> bool:
    if name == NO_MAP or name not in deviations:
        return name in known.estimators
    noise = min(max(known.store.effective_size, 1) ** -0.5, 0.5)
    return deviations[name] > (UNCHANGED - known.is_smooth(name) * noise) * tried.get(name, math.inf)


def _caution(known: Knowledge) -> float:
    points = ALONE_POINTS if known.is_surveyed else UNSURVEYED_POINTS
    return ALONE + points / max(known.store.effective_size, FEWEST_POINTS)
