"""A run's histograms and weighted samples, on the user's scale."""

from typing import Any

import numpy as np
from scipy import special

from distmc.batches.plan import Plan
from distmc.results import scale
from distmc.statistics.scaled import Scaled
from distmc.statistics.scores import Filled, Reservoir

DOF = 30  # The fewest that a bin's variance has.
MISSING_TERMS, UNSEEN_TERMS = 1.5, 3  # Poisson's upper limit lies so far beyond the normal one; and beyond zero.


def histograms(plan: Plan, filled: Filled) -> dict[str, Any]:
    assert plan.problem.observables is not None
    found, start = {}, 0
    for each in plan.problem.observables.histograms:
        bins, start = slice(start, start + len(each.edges) - 1), start + len(each.edges) - 1
        exponent = filled.first.exponent[bins]
        total, magnitude = filled.first.data[:, bins]
        variance, squares = Scaled(filled.second.data[:, bins], filled.second.exponent[bins]).at(2 * exponent)
        typical = np.where(magnitude > 0, squares, squares.sum()) / np.where(
            magnitude > 0, magnitude, magnitude.sum() or 1
        )
        error = -special.stdtrit(DOF, (1 - plan.goal.confidence) / 2) * np.sqrt(variance)
        error += typical * np.where(magnitude > 0, MISSING_TERMS, UNSEEN_TERMS)
        sums = Scaled(total, exponent)
        found[each.name] = {
            "edges": each.edges,
            "estimate": scale.value(plan, sums),
            "error": scale.spread(plan, error, sums),
            "standard_error": scale.spread(plan, np.sqrt(variance), sums),
        }
    return found


def samples(plan: Plan, reservoir: Reservoir, n_points: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """A result's fields, with the points still in the unit cube; and its details."""
    u, weights = reservoir.weighted()
    if not len(u):
        return {}, {}
    sizes, signs = np.abs(weights.data), np.sign(weights.data * plan.problem.domain.volume.data)
    total = Scaled(sizes.sum(keepdims=True), weights.exponent).times(plan.problem.domain.volume)
    fields = {"samples": u, "log_weights": np.log(sizes / sizes.sum()), "signs": signs if signs.min() < 0 else None}
    fields["effective_sample_size"] = float(1 / np.square(sizes / sizes.sum()).sum())
    magnitude, largest = reservoir.totals.data
    return fields, {"log_total_weight": total.log()[0], "unweighting_efficiency": magnitude / largest / n_points}
