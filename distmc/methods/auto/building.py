"""The builders' cycles: which to begin, how much each may spend, and keeping workers busy behind their short steps."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.plan import PORTION, Plan
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import Aim, Builder, Candidate, TrainingSet
from distmc.statistics.weights import effective_size, temper_weights
from distmc.stored import Array, Stored

GROWTH, LEAST_GROWTH = 2.5, 1 / 3  # A cycle costs at most and at least so many times all the earlier ones.
FASTEST, CLEAR_WIN = 3, 0.6  # The best rate that a builder is credited with, and what it must promise of the leader.
SHORTEST_LEVER = 1.2  # The least growth in evaluations that a rate is measured over.
EXACT = 1e-12  # A relative error that rounding rules.
PATIENCE = 0.05  # Of the run: until a builder has spent this, its progress may not have begun.
LARGEST_CYCLE = 2**21  # Its values are held at once.
MOST_ANCHORS, SPREAD_ANCHORS = 256, 64
ANCHOR_POINTS = 200  # The effective size that weights are flattened to, so that anchors are distinct.


@dataclass
class Building(Stored):
    """Builders work in cycles of growing size, for as long as their progress promises a win."""

    active: list[str] = field(default_factory=list)
    cycles: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # Evaluations, and the error reached.
    flying: int = 0  # Points of a round that were released and not yet told.
    covered: int = 0  # The evaluations asked for at the last release.

    def start(self, plan: Plan, builders: list[Builder], errors: dict[str, float], free: float, aim: Aim) -> None:
        """Begin cycles that cost `free` at most."""
        leader = min(errors.values())
        for builder in sorted(builders, key=lambda b: errors.get(b.name, math.inf)):
            behind = errors.get(builder.name, math.inf) / max(leader, 1e-300)
            builder.exhausted = builder.exhausted or (
                builder.spent > PATIENCE * aim.worth and self.hopeless(plan, builder, behind, free)
            )
            wish = max(GROWTH * builder.spent, builder.limit, builder.first_allowance(plan, aim.worth))
            allowance = int(min(wish, free, LARGEST_CYCLE))
            if (
                builder.exhausted
                or leader < EXACT
                or allowance < max(int(LEAST_GROWTH * builder.spent), settings.SMALLEST_ROUND)
            ):
                continue
            builder.begin(plan, aim, allowance)
            if builder.waiting:
                self.active.append(builder.name)
                free -= min(allowance, GROWTH * builder.spent)
                if builder.goes_first and not plan.goal.spends_budget:
                    return
            else:
                builder.exhausted = True

    def hopeless(self, plan: Plan, builder: Builder, behind: float, free: float) -> bool:
        history = self.cycles.get(builder.name, [])
        if behind <= 1 or not history:
            return False
        if not math.isfinite(behind):
            return True
        (before, worse), (now, better) = history[-2:][0], history[-1]
        rate = math.log(min(worse, 1e3) / better) / math.log(max(now / before, SHORTEST_LEVER))
        # It must promise a clear win, since what it spends is lost to the leader.
        return behind * (1 + max(free, 0) / now) ** -min(max(rate, builder.least_rate(plan)), FASTEST) > CLEAR_WIN

    def end(self, builder: Candidate, error: float) -> None:
        assert isinstance(builder, Builder)
        self.cycles.setdefault(builder.name, []).append((builder.spent, min(max(error, 1e-300), 1e300)))
        self.active.remove(builder.name)

    def release(self, plan: Plan) -> None:
        """Deal out a round's deferred points, some behind each step, so that no worker waits for its slowest call."""
        portion, asked = max(PORTION, plan.min_round), plan.spent + plan.pending
        if not self.active:
            self.flying += plan.release()
        elif not self.flying or (asked != self.covered and self.flying <= portion):
            self.flying, self.covered = self.flying + plan.release(portion), asked

    def told(self, n: int) -> None:
        self.flying = max(self.flying - n, 0)


def anchors(data: TrainingSet, rng: np.random.Generator) -> Array:
    """Distinct points, drawn in proportion to the integrand. The first ones are far apart."""
    w, _ = temper_weights(data.log_w, min(ANCHOR_POINTS, len(data.w) / 8))
    with np.errstate(divide="ignore"):
        keys = np.log(w) + rng.gumbel(size=len(w))
    keys[np.argsort(-data.log_size, kind="stable")[:3]] += 1e3  # A fit that lacks the peak is wrong there, unseen.
    count = min(MOST_ANCHORS, np.count_nonzero(w), max(int(effective_size(w)), 16))
    points = data.points.u[np.argsort(-keys, kind="stable")[:count]]
    order, gaps = [0], np.full(len(points), np.inf)
    for _ in range(min(len(points), SPREAD_ANCHORS) - 1):
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        order.append(int(gaps.argmax()))
    return points[[*order, *np.setdiff1d(np.arange(len(points)), order)]]
