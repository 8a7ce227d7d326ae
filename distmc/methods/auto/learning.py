"""The middle stage: rounds of the most promising sampler, and the builders' cycles, for as long as those would pay.

The store gives each sampler's variance, but not what Sobol' points and a control will gain on top. A round measures
that, trains all the samplers, and is an estimate of its own.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.plan import PORTION, Plan, floor_pow2
from distmc.batches.replicates import Design
from distmc.methods.auto import blending, settings
from distmc.methods.auto.building import Building
from distmc.methods.auto.candidates.base import Aim, Builder
from distmc.methods.auto.candidates.table import AXES, BLEND, MIXTURE, NO_MAP
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.estimator import BlockBatch, Estimator
from distmc.methods.auto.forecasts import Forecast, forecast
from distmc.methods.auto.knowledge import Knowledge
from distmc.methods.auto.stage import Purpose, Stage
from distmc.methods.auto.training import STRIKE_POINTS, Training
from distmc.samplers.base import Blend, Sampler, Uniform
from distmc.samplers.mixture_fit import points_needed
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate

MOST_ROUNDS = 10  # Once settled.
SMALLEST_WORTHWHILE = 512  # With a last stage of only a few times this, learning cannot save much.
LARGEST_SEARCH = 2**22  # A peak that is not reached by then is a pole.
UNTRIED = 0.85  # The benefit of the doubt, as a factor on the error, for a design that has had no round.
UNCHANGED = 0.98  # A deviation that falls by less, and by the noise of judging it, is not worth new replicates.
SURVEYED = 30  # Effective points that no fit placed. With fewer, a place with a tenth of the integral may be unseen.
RESIDUAL_SHARES = np.array([5, 2, 1]) / 8  # Of the best sampler, the axis map and none, for checking a surrogate.


class Outlook(NamedTuple):
    forecasts: dict[str, Forecast]
    errors: dict[str, float]  # After `need` more points.
    need: float  # The evaluations that the best design would take, within the budget.
    worth: float  # What the run is expected to cost from its last restart on. Learning may take shares of that.


@dataclass
class Learning(Stage):
    purpose: Purpose = field(default_factory=Purpose)
    training: Training = field(default_factory=Training)
    building: Building = field(default_factory=Building)
    running: list[Estimator] = field(default_factory=list)
    tried: dict[str, float] = field(default_factory=dict)  # Each sampler's deviation when it last had a round.
    size: int = 0  # Of the last round.
    n_searches: int = 0

    def ask(self, plan: Plan, known: Knowledge) -> Stage:
        if not plan.pending:
            if self.training.is_stale(known):
                self.training.fit(plan, known)
            outlook = self.outlook(plan, known)
            self.training.pardon(outlook.errors)
            # A last stage of only a few rounds' size is not worth another round.
            pays = outlook.need > 4 * max(self.size, SMALLEST_WORTHWHILE) or outlook.need >= plan.remaining
            if not self.training.settled:
                self.search(plan, known)
            elif pays or self.wants_points(known):
                if pays and not self.purpose.proof:
                    self.build(plan, known, outlook)
                self.train(replace(plan, defers=True), known, outlook)
            if not plan.pending and not self.purpose.proof:
                return self.commit(plan, known, outlook)
        self.building.release(plan)
        return self

    def estimators(self) -> list[Estimator]:
        return self.running

    def wants_points(self, known: Knowledge) -> bool:
        return self.purpose.proof or (self.purpose.posterior and known.store.effective_size < settings.POSTERIOR_SIZE)

    def outlook(self, plan: Plan, known: Knowledge) -> Outlook:
        deviations = self.training.deviations
        names = {*deviations, *(name for name, e in known.estimators.items() if e.design.surrogate), NO_MAP}
        forecasts = {name: forecast(plan, known, name, deviations.get(name)) for name in sorted(names)}
        need: float = plan.remaining
        if not (plan.goal.spends_budget or self.purpose.proof):
            # A small store has yet to meet the largest weights.
            hopeful = 1 + known.peaked * 4 * points_needed(min(plan.dim, 64)) / max(known.store.effective_size, 1)
            need = min(need, *(hopeful * each.points(known.wanted(plan)) for each in forecasts.values()))
        # One sampler alone has lighter tails than the blend, by more than a small store can tell.
        caution = 1.05 + (30 if known.n_surveyed >= SURVEYED else 300) / max(known.store.effective_size, 100)
        errors = {
            name: each.error(need, known.estimators[name].asked if self.extends(known, name) else None)
            * (caution if name in deviations and name not in (BLEND, NO_MAP) else 1)
            for name, each in forecasts.items()
        }
        if BLEND in errors and need < plan.remaining:
            errors[BLEND] *= (1 + settings.in_evaluations(plan, settings.BLENDING_SECONDS * need) / max(need, 1)) ** 0.5
        worth = min(plan.max_evals, plan.spent + 1.5 * need) - known.began
        return Outlook(forecasts, errors, need, min(worth, settings.LARGEST_WORTH))

    def extends(self, known: Knowledge, name: str) -> bool:
        """Whether a design has changed too little since its last round to give up that round's replicates."""
        if name == NO_MAP or name not in self.training.deviations:
            return name in known.estimators
        unchanged = UNCHANGED - known.is_smooth(name) * max(known.store.effective_size, 4) ** -0.5
        return self.training.deviations[name] > unchanged * self.tried.get(name, math.inf)

    def run(self, plan: Plan, known: Knowledge, name: str, design: Design, size: int) -> None:
        estimator = known.start(plan, name, design)
        estimator.extend(plan, [size // settings.REPLICATES] * settings.REPLICATES, True, known.log_scale)
        self.running.append(estimator)

    def search(self, plan: Plan, known: Knowledge) -> None:
        """A round on the way to a peak. Many small ones climb fastest, and they grow only if that takes long."""
        mixture = known.candidates.get(MIXTURE)
        count = len(mixture.fitted) if mixture and mixture.fitted else 1
        wanted = max(max(8 * count, 20) * points_needed(min(plan.dim, 64)), 1024, 16 * plan.dim)
        wanted *= 1.4 * 1.1 ** min(max(self.n_searches - 12, 0), 50)
        size = floor_pow2(max(min(wanted, max(plan.max_evals / 20, 64), 2**18), 2 * plan.min_round - 1))
        allowed = min(settings.SEARCH_SHARE * (plan.max_evals - known.began), LARGEST_SEARCH) - (
            plan.spent - known.began
        )
        if size <= min(allowed, plan.remaining / 2):
            self.size, self.n_searches = size, self.n_searches + 1
            self.run(plan, known, BLEND, self.training.search_design(plan, known), size)

    def train(self, plan: Plan, known: Knowledge, outlook: Outlook) -> None:
        """A round of the most promising sampler, if it should teach more than it takes from the last stage."""
        (forecasts, errors, need, worth), training = outlook, self.training
        untried = {name for name in training.deviations if name not in self.tried and known.is_smooth(name)}
        hopes = {name: errors[name] * (UNTRIED if name in untried else 1) for name in training.deviations}
        best = min(sorted(hopes.keys() - {NO_MAP}), key=hopes.__getitem__)
        name = best if known.is_smooth(best) else BLEND  # A round tells no more of one mixture than of another.
        share = settings.ROUGH_SHARE if forecasts[name].rate < settings.ROUGH_RATE else settings.LEARNING_SHARE
        free = share * worth - (plan.spent + plan.pending - known.began)
        # While a builder may yet win, rounds stay small.
        size = max(
            min(2 * (self.size or len(known.store)), max(free, need / 4 * (need < plan.remaining)))
            * (not self.building.active),
            worth / 32,
            settings.SMALLEST_ROUND,
        )
        if self.building.active and not plan.goal.spends_budget:  # The builder may end the run at once.
            size = min(size, max(plan.spent // 4, settings.SMALLEST_ROUND))
        size = floor_pow2(max(min(size, 2 * settings.fitted_points(plan)), 2 * plan.min_round - 1))
        # A small round would add little to the store, and leave the last stage to replicates half as long.
        idle = not self.building.active and name in self.tried and size <= min(self.size, len(known.store) / 3)
        learned = name != BLEND and (known.candidates[name].evens or known.store.effective_size > STRIKE_POINTS)
        idle |= learned and self.extends(known, name)
        if (idle and not self.wants_points(known)) or size > plan.remaining / 3 or len(training.progress) > MOST_ROUNDS:
            return
        # Within its share a round is pooled with the last stage, or only shortens a replicate, so it costs little.
        cost = (need / max(need - (size / 4 if size <= free else size), need / 2)) ** forecasts[name].rate
        if plan.goal.spends_budget and forecasts[name].rate >= settings.ROUGH_RATE:  # It may halve the replicates.
            cost = max(cost, forecasts[name].error(need - size) / max(forecasts[name].error(need), 1e-300))
        cost *= (1 + settings.in_evaluations(plan, settings.LEARNING_SECONDS * size) / max(need, 1)) ** 0.5
        after = errors[best] * cost / self.expected_gain(plan, known, name, size)
        pays = after < min(errors[NO_MAP] / (1 if known.peaked else settings.CLEAR_GAIN), *errors.values())
        fills = self.building.active and plan.goal.spends_budget and PORTION <= size <= free  # For idle workers.
        if pays or fills or self.wants_points(known):
            defensive = blending.DEFENSIVE if known.n_surveyed >= SURVEYED else blending.SEARCHING
            self.size, self.tried[name] = size, training.deviations[name]
            self.run(plan, known, name, training.design(plan, known, name, defensive), size)

    def expected_gain(self, plan: Plan, known: Knowledge, name: str, size: int) -> float:
        """A fit gains from more points while they are few for its dimension, and the root of its last gain anyway."""
        scarcity = min(100 * plan.dim**2 / known.store.effective_size, 1) ** 0.5
        gain, progress = 1 + 0.25 * scarcity * size / (size + len(known.store)), self.training.progress
        if name in self.tried and not plan.goal.spends_budget:  # More of the same would end the run sooner.
            gain *= max(self.tried[name] / max(self.training.deviations[name], 1e-300), 1) ** 0.5
        elif len(progress) > 1:
            gain *= max(progress[-2] / max(progress[-1], 1e-300), 1) ** 0.5
        return min(gain * (1 if name in self.tried else settings.CLEAR_GAIN), 2)

    def build(self, plan: Plan, known: Knowledge, outlook: Outlook) -> None:
        _, errors, need, worth = outlook
        builders = [c for c in known.candidates.values() if isinstance(c, Builder) and not c.exhausted]
        if not builders:
            return
        sampler: Sampler = Uniform(plan.dim)
        best = min(self.training.deviations, key=self.training.deviations.__getitem__)
        if known.peaked and best != NO_MAP:  # What a surrogate leaves may lie where the integrand itself does not.
            parts = [self.training.design(plan, known, name).sampler for name in (best, AXES)]
            sampler = Blend((*parts, sampler), RESIDUAL_SHARES)
        useful = min(errors.values()) * need**0.5
        aim = Aim(max(10 * known.wanted(plan), 1e-11), self.training.anchors, sampler, useful, worth)
        free = min(settings.BUILDING_SHARE * worth - (plan.spent - known.began), plan.remaining * 0.75)
        self.building.start(plan, builders, errors, free, aim)

    def tell(self, plan: Plan, known: Knowledge, batch: Batch, summary: Any) -> Estimate | None:
        if not isinstance(batch, BlockBatch):
            self.tell_builder(plan, known, batch, summary)
            return None
        estimator = next(e for e in self.running if e.key == batch.tag)
        if estimator.name not in self.building.active:
            self.building.told(batch.size)
        if not estimator.tell(batch, summary):
            return None
        self.running = [other for other in self.running if other is not estimator]
        known.shelve(plan, estimator)
        if not self.purpose.proof:
            estimator.update_controls(plan, settings.thinking(plan) * estimator.size)
        estimate = known.record(plan, estimator)
        if estimator.name in self.building.active:
            error = forecast(plan, known, estimator.name, None).error(plan.max_evals)
            self.building.end(known.candidates[estimator.name], error)
        sure = self.training.settled and not self.wants_points(known) and estimate is known.reference
        return self.provisional(known.reference, "learning", may_converge=sure)

    def tell_builder(self, plan: Plan, known: Knowledge, batch: Batch, values: Scaled | None) -> None:
        builder = known.candidates[batch.tag]
        assert isinstance(builder, Builder)
        if not builder.tell(plan, batch, values):
            return
        size = floor_pow2(max(min(builder.spent // 5, 2**13), min(512, plan.max_evals // 32), settings.SMALLEST_ROUND))
        if size < plan.remaining // 4 and (design := builder.design()) is not None:
            self.run(plan, known, builder.name, design, size)
        else:
            self.building.end(builder, math.inf)

    def commit(self, plan: Plan, known: Knowledge, outlook: Outlook) -> Stage:
        name = min(outlook.errors, key=outlook.errors.__getitem__)
        design = None if self.extends(known, name) else self.training.design(plan, known, name)
        stage = Estimating.of(plan, known, name, outlook.errors, design, outlook.need)
        stage.settled = self.training.settled
        stage.take_rounds(plan, known, outlook.forecasts[name])
        return stage
