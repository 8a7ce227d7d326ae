"""The middle stage: rounds of the most promising sampler, and the builders' cycles, for as long as those would pay.

The store gives each sampler's variance, but not what Sobol' points and a control will gain on top. A round measures
that, trains all the samplers, and is an estimate of its own.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.plan import PORTION, Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import blending, pacing, settings
from distmc.methods.auto.building import Building
from distmc.methods.auto.candidates.base import Aim, Builder
from distmc.methods.auto.candidates.table import AXES, BLEND, NO_MAP
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.estimator import BlockBatch, Estimator
from distmc.methods.auto.forecasts import forecast
from distmc.methods.auto.knowledge import Knowledge
from distmc.methods.auto.outlook import Outlook
from distmc.methods.auto.stage import Purpose, Stage
from distmc.methods.auto.training import STRIKE_POINTS, Training
from distmc.samplers.base import Blend, Sampler, Uniform
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate

MOST_ROUNDS = 10  # Once settled.
FEWEST_ROUNDS_LEFT, SMALLEST_WORTHWHILE = 4, 512  # A last stage of fewer rounds, or points a round, cannot gain much.
LARGEST_SHARE = 1 / 3  # Of the budget that is left, for a round. A round that small beside the store teaches little.
UNTRIED = 0.85  # The benefit of the doubt, as a factor on the error, for a smooth map that has had no round.
RESIDUAL_SHARES = np.array([5, 2, 1]) / 8  # Of the best sampler, the axis map and none, for checking a surrogate.
CHECKING_GAIN, FINEST = 10, 1e-11  # What sampling a surrogate's residuals gains at least; the limit of rounding.


@dataclass
class Learning(Stage):
    purpose: Purpose = field(default_factory=Purpose)
    training: Training = field(default_factory=Training)
    building: Building = field(default_factory=Building)
    running: list[Estimator] = field(default_factory=list)
    tried: dict[str, float] = field(default_factory=dict)  # Each sampler's deviation when it last had a round.
    size: int = 0  # Of the last round.
    n_searches: int = 0
    trailing: Estimator | None = None  # The last round, whose few further points nothing waits for.

    def ask(self, plan: Plan, known: Knowledge) -> Stage:
        if self.is_idle(plan):
            if self.training.is_stale(plan, known):
                self.training.fit(plan, known)
            outlook = Outlook.of(plan, known, self.training.deviations, self.tried, self.purpose.proof)
            self.training.pardon(outlook.errors)
            need = outlook.need
            pays = need > FEWEST_ROUNDS_LEFT * max(self.size, SMALLEST_WORTHWHILE) or need >= plan.remaining
            if not self.training.settled:
                self.search(plan, known)
            elif pays or self.purpose.proof:
                if pays and not self.purpose.proof:
                    self.build(plan, known, outlook)
                self.train(replace(plan, defers=True), known, outlook)
            if self.is_idle(plan) and not self.purpose.proof:
                return self.commit(plan, known, outlook)
        self.building.release(plan)
        return self

    def estimators(self) -> list[Estimator]:
        return [*self.running, *filter(None, [self.trailing])]

    def is_idle(self, plan: Plan) -> bool:
        return plan.pending == (sum(self.trailing.asked) - self.trailing.size if self.trailing else 0)

    def run(self, plan: Plan, known: Knowledge, name: str, design: Design, size: int) -> None:
        estimator = known.start(plan, name, design)
        estimator.extend(plan, [size // settings.REPLICATES] * settings.REPLICATES, True, known.log_scale)
        self.running.append(estimator)

    def search(self, plan: Plan, known: Knowledge) -> None:
        if size := pacing.search_size(plan, known, self.n_searches):
            self.size, self.n_searches = size, self.n_searches + 1
            self.run(plan, known, BLEND, self.training.search_design(plan, known), size)

    def train(self, plan: Plan, known: Knowledge, outlook: Outlook) -> None:
        """A round of the most promising sampler, if it should teach more than it takes from the last stage."""
        errors, training, building = outlook.errors, self.training, bool(self.building.active)
        untried = {name for name in training.deviations if name not in self.tried and known.is_smooth(name)}
        hopes = {name: errors[name] * (UNTRIED if name in untried else 1) for name in training.deviations}
        best = min(sorted(hopes.keys() - {NO_MAP}), key=hopes.__getitem__)
        name = best if known.is_smooth(best) else BLEND  # A round tells no more of one mixture than of another.
        free = pacing.free_points(plan, known, outlook, name)
        size = pacing.round_size(plan, known, outlook, self.size, free, building)
        if size > LARGEST_SHARE * plan.remaining or len(training.progress) > MOST_ROUNDS:
            return
        gain = pacing.gain(plan, known, size, self.last_gain(plan, name), name not in self.tried)
        after = errors[best] * pacing.cost(plan, outlook, name, size, free) / gain
        pays = after < min(errors[NO_MAP] / (1 if known.peaked else settings.CLEAR_GAIN), *errors.values())
        fills = building and plan.goal.spends_budget and PORTION <= size <= free  # For idle workers.
        if ((pays or fills) and self.could_teach(known, outlook, name, size)) or self.purpose.proof:
            defensive = blending.DEFENSIVE if known.is_surveyed else blending.SEARCHING
            self.size, self.tried[name] = size, training.deviations[name]
            self.run(plan, known, name, training.design(plan, known, name, defensive), size)
            if (lengths := pacing.trailing_lengths(plan, outlook, self.running[-1].asked)) and not self.purpose.proof:
                self.running[-1].extend(plan, lengths, True, known.log_scale)

    def could_teach(self, known: Knowledge, outlook: Outlook, name: str, size: int) -> bool:
        """Not if the round would add little to the store, nor if a smooth map has stopped changing."""
        small = size <= min(self.size, LARGEST_SHARE * len(known.store))
        if small and name in self.tried and not self.building.active:
            return False
        judged = name != BLEND and (known.candidates[name].evens or known.store.effective_size > STRIKE_POINTS)
        return not (judged and name in outlook.extended)

    def last_gain(self, plan: Plan, name: str) -> float:
        """By how much the deviation fell: this design's if more of the same would end the run sooner, or the best's."""
        progress = self.training.progress
        if name in self.tried and not plan.goal.spends_budget:
            progress = [self.tried[name], self.training.deviations[name]]
        return progress[-2] / max(progress[-1], 1e-300) if len(progress) > 1 else 1.0

    def build(self, plan: Plan, known: Knowledge, outlook: Outlook) -> None:
        errors, need, worth = outlook.errors, outlook.need, outlook.worth
        builders = [c for c in known.candidates.values() if isinstance(c, Builder) and not c.exhausted]
        if not builders:
            return
        sampler: Sampler = Uniform(plan.dim)
        best = min(self.training.deviations, key=self.training.deviations.__getitem__)
        if known.peaked and best != NO_MAP:  # What a surrogate leaves may lie where the integrand itself does not.
            parts = [self.training.design(plan, known, name).sampler for name in (best, AXES)]
            sampler = Blend((*parts, sampler), RESIDUAL_SHARES)
        useful = min(errors.values()) * need**0.5
        aim = Aim(max(CHECKING_GAIN * known.wanted(plan), FINEST), self.training.anchors, sampler, useful, worth)
        free = min(
            settings.BUILDING_SHARE * worth - (plan.spent - known.began), settings.BUILDING_SHARE * plan.remaining
        )
        if settings.is_hurried(plan) and known.surrogate_leads:  # A larger cycle would cost more than it could save.
            free = min(free, need / 2)
        self.building.start(plan, builders, errors, free, aim)

    def tell(self, plan: Plan, known: Knowledge, batch: Batch, summary: Any) -> Estimate | None:
        if not isinstance(batch, BlockBatch):
            self.tell_builder(plan, known, batch, summary)
            return None
        estimator = next(e for e in self.estimators() if e.key == batch.tag)
        if estimator.name not in self.building.active:
            self.building.told(batch.size)
        if not estimator.tell(batch, summary):
            return None
        self.running = [other for other in self.running if other is not estimator]
        seconds = 0 if estimator is self.trailing else settings.thinking(plan) * estimator.size
        if estimator.stages or estimator is self.trailing:
            self.trailing = estimator if estimator.stages else None
        known.shelve(plan, estimator)
        if not self.purpose.proof:
            estimator.update_controls(plan, seconds)
        # No run converges on a round of the search.
        estimate = known.record(plan, estimator, checked=self.training.settled or not settings.is_hurried(plan))
        if estimator.name in self.building.active:
            error = forecast(plan, known, estimator.name, None).error(plan.max_evals)
            self.building.end(known.candidates[estimator.name], error)
        sure = self.training.settled and not self.purpose.proof and estimate is known.reference
        return self.provisional(known.reference, "learning", may_converge=sure)

    def tell_builder(self, plan: Plan, known: Knowledge, batch: Batch, values: Scaled | None) -> None:
        builder = known.candidates[batch.tag]
        assert isinstance(builder, Builder)
        if not builder.tell(plan, batch, values):
            return
        if (size := pacing.check_size(plan, builder.spent)) and (design := builder.design()) is not None:
            self.run(plan, known, builder.name, design, size)
        else:
            self.building.end(builder, math.inf)

    def commit(self, plan: Plan, known: Knowledge, outlook: Outlook) -> Stage:
        name = min(outlook.errors, key=outlook.errors.__getitem__)
        design = None if name in outlook.extended else self.training.design(plan, known, name)
        stage = Estimating.of(plan, known, name, outlook.errors, design, outlook.need)
        stage.settled, stage.trailing = (
            self.training.settled,
            None if self.trailing is stage.estimator else self.trailing,
        )
        plan.release()
        stage.take_rounds(plan, known, outlook.forecasts[name])
        return stage
