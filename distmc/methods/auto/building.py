"""The builders' cycles: which to begin, how much each may spend, and when to give one up."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.solver import Work
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import FEW_ANCHORS, TRIAL_SHARE, Aim, Builder, Candidate, TrainingSet
from distmc.methods.auto.candidates.tensor_train import MOST_CROSSED
from distmc.statistics.weights import effective_size, temper_weights
from distmc.stored import Array, Stored

GROWTH = 2.5  # A cycle costs at most this many times all the earlier ones, and at least the inverse of that.
FASTEST_RATE = 3  # The highest power of its evaluations at which a builder's error is expected to fall.
CLEAR_WIN = 0.6  # The share of the leader's error that a builder must promise, since the leader loses what it spends.
EXACT = 1e-12  # A relative error that is mostly rounding.
LARGEST_CYCLE = 2**21  # Its values are held at once.
MOST_ANCHORS = 256  # Enough for several on each of a dozen peaks.
ANCHOR_SHARE = 1 / 8  # Of the points: the effective size that weights are tempered to, so that anchors are distinct.
HIGHEST_POINTS = 3  # They are always anchors, since a fit that lacks the peak is wrong where no sample checks it.


@dataclass
class Building(Stored):
    """Builders work in cycles of growing size, for as long as their progress promises a win."""

    active: list[str] = field(default_factory=list)  # The builders whose cycle, or its check, is under way.
    cycles: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # Evaluations, and the error reached.

    def start(self, plan: Plan, builders: list[Builder], errors: dict[str, float], free: float, aim: Aim) -> None:
        """Begin the cycles that promise to pay, within `free` evaluations. `errors` has each design's forecast."""
        leader = min(errors.values())
        if leader < EXACT:
            return
        for builder in sorted(builders, key=lambda b: (not b.is_unfinished, errors.get(b.name, math.inf))):
            wish = max(GROWTH * builder.spent, builder.limit, builder.first_allowance(plan, aim))
            allowance = int(max(min(wish, free, LARGEST_CYCLE), 0))
            is_new = not builder.is_unfinished
            if is_new and builder.spent > TRIAL_SHARE * aim.worth:
                lag = errors.get(builder.name, math.inf) / leader
                if self.is_hopeless(plan, builder, lag, free):
                    builder.exhausted = not settings.learns_throughout(plan)  # Such a run may prove far longer.
                    continue
            # A cycle that starts afresh can only improve on the earlier ones by being larger.
            least = builder.spent if builder.starts_afresh else builder.spent / GROWTH
            if builder.exhausted or (is_new and allowance < max(least, settings.SMALLEST_ROUND)):
                continue
            if is_new and builder.usual_rounds * plan.round_cost > free:  # Sampling would end the run sooner.
                continue
            builder.begin(plan, replace(aim, is_measured=builder.name in errors), allowance)
            if builder.pending(plan):
                self.active.append(builder.name)
                free -= min(allowance, GROWTH * (builder.spent + builder.pending(plan)))
                if builder.goes_first and not plan.goal.spends_budget:
                    return
            elif is_new:
                builder.exhausted = True

    def is_hopeless(self, plan: Plan, builder: Builder, lag: float, free: float) -> bool:
        """Whether a builder whose error is `lag` times the leader's would not clearly win with `free` more points."""
        if lag <= 1:
            return False
        rate = builder.least_rate(plan)
        if len(history := self.cycles.get(builder.name, [])) > 1:
            (n_before, error_before), (n_now, error_now) = history[-2:]
            growth = max(n_now / n_before, 1 + 1 / GROWTH)
            rate = max((math.log(error_before) - math.log(error_now)) / math.log(growth), rate)
        return lag * (1 + max(free, 0) / builder.spent) ** -min(rate, FASTEST_RATE) > CLEAR_WIN

    def end(self, builder: Candidate, error: float) -> None:
        """Note the error that a cycle has reached. It is infinite if the cycle gave no design."""
        assert isinstance(builder, Builder)
        self.cycles.setdefault(builder.name, []).append((builder.spent, min(max(error, 1e-300), 1e300)))
        self.active = [name for name in self.active if name != builder.name]


def portable(candidates: Mapping[str, Candidate]) -> Work:
    """The data of the builders that have begun or were ruled out, by name."""
    builders = [each for each in candidates.values() if isinstance(each, Builder)]
    return {builder.name: builder.portable() for builder in builders if builder.spent or builder.exhausted}


def restore(plan: Plan, candidates: Mapping[str, Candidate], work: Work) -> None:
    """Give new builders what `portable` gave. The next `Building.start` takes up their unfinished cycles."""
    for name, data in work.items():
        if isinstance(builder := candidates.get(name), Builder):
            builder.restore(plan, data)


def anchors(data: TrainingSet, rng: np.random.Generator) -> Array:
    """Distinct points (n, d) of the training set, drawn in proportion to the integrand. The first are far apart."""
    w, _ = temper_weights(data.log_w, min(MOST_ANCHORS, ANCHOR_SHARE * len(data.w)))
    with np.errstate(divide="ignore"):
        keys = np.log(w) + rng.gumbel(size=len(w))  # The largest keys are a sample without replacement.
    keys[np.argsort(-data.log_size, kind="stable")[:HIGHEST_POINTS]] = np.inf
    count = min(MOST_ANCHORS, np.count_nonzero(w), max(int(effective_size(w)), FEW_ANCHORS))
    points = data.points.u[np.lexsort((-data.log_size, -keys))[:count]]
    order = [0]
    gaps = np.full(len(points), np.inf)
    for _ in range(min(len(points), MOST_CROSSED) - 1):  # Each next one is the farthest from those before it.
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        order.append(int(gaps.argmax()))
    return points[[*order, *np.setdiff1d(np.arange(len(points)), order)]]
