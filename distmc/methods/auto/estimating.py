"""The last stage: the chosen design's replicates grow until the tolerance is met or the budget is spent."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.plan import Plan, floor_pow2
from distmc.batches.replicates import Design
from distmc.methods.auto import settings
from distmc.methods.auto.blocks import lengths_within
from distmc.methods.auto.estimator import BlockBatch, Estimator
from distmc.methods.auto.forecasts import Forecast
from distmc.methods.auto.knowledge import Knowledge
from distmc.methods.auto.stage import Stage
from distmc.stopping.estimate import Estimate
from distmc.stopping.pooling import pool_with_bias
from distmc.stopping.student import is_zero

UNSETTLED = (
    "the search for the integrand's peaks had not ended, so much of the integral may be missing. Raise max_evals"
)
REMOTE = (
    "the function is zero except very far out in the tails, where a separate part is easily missed. For the "
    "probability of an event, distmc.probability searches for them all"
)
LEAST_WEIGHT = 0.02  # A round that weighs less would lower the error too little to risk its outliers.
OUTGROWN = 6  # With this many times the work that it was chosen for, more learning would pay.
SURPRISE, HARMLESS = 8, 1e-6  # An error this many times its forecast, and above this, has met something new.
FIRST_SHARE, LARGEST_FIRST = 1 / 8, 2**20  # Of a fixed budget, before the first estimate.
NEGLIGIBLE = 1 / 64  # Of the replicates' points: fewer more are not worth a stage.
PRECISE = 0.02  # A relative error that weights from beside a peak would not give.
TRAINING_POWER = 0.25  # Of the share of the training that a round's sampler had.
TELLING_SHARE = 0.25  # Of the points that it was learned from. Fewer cannot speak against a design.
AMPLE_POINTS, AMPLE_SHARE = 6000, 0.4  # For fits of one second, growing with its root; and of all the points.
USUAL_RATE = 0.75  # Without a forecast.


@dataclass
class Estimating(Stage):
    estimator: Estimator
    forecasts: dict[str, float]
    learning_evals: int
    first: int = 0  # The points of its first stage.
    settled: bool = True  # Whether the search for the peaks had ended.
    rival: Estimate | None = None  # The best estimate by another estimator.
    surprised: bool = False
    budget: int = 0  # That for which the design was chosen.
    need: float = 0  # The evaluations that it was expected to take.
    forecast: Forecast | None = None
    rounds: list[tuple[Estimate, float]] = field(default_factory=list)  # Each with the error expected of it.
    trailing: Estimator | None = None  # The last round of learning, if some of its points are still to come.
    has_fitted: bool = False  # Whether the controls were fitted while the last stage ran.

    @staticmethod
    def of(
        plan: Plan,
        known: Knowledge,
        name: str,
        forecasts: dict[str, float],
        design: Design | None = None,
        need: float = 0,
    ) -> "Estimating":
        """Go on with the design's latest estimator, or start one for a newer `design`."""
        estimator = known.estimators[name] if design is None else known.start(plan, name, design)
        others = [e for other, e in known.estimates.items() if known.estimators[other] is not estimator]
        first = FIRST_SHARE * plan.remaining if need >= plan.remaining else need / 2
        first = int(max(min(first, LARGEST_FIRST), 2 * settings.SMALLEST_ROUND, plan.min_round))
        rival = min(others, key=known.error_of, default=None)
        return Estimating(
            estimator, forecasts, plan.spent - estimator.size, first, rival=rival, budget=plan.max_evals, need=need
        )

    def ask(self, plan: Plan, known: Knowledge) -> Stage:
        """Two stages are kept pending, so that workers never wait for the verdict on one."""
        estimator = self.estimator
        while len(estimator.stages) < 2 and (lengths := self.next_lengths(plan)):
            if estimator.stages and max(estimator.asked) <= estimator.trainable < max(lengths):
                break  # Its points will carry the controls, which wait for the last trainable stage.
            # With a tolerance it may have to learn again, and then these points will serve.
            stores = not plan.goal.spends_budget and known.peaked and sum(lengths) <= settings.fitted_points(plan)
            estimator.extend(plan, lengths, stores, known.log_scale)
        return self

    def estimators(self) -> list[Estimator]:
        return [self.estimator, *filter(None, [self.trailing])]

    def next_lengths(self, plan: Plan) -> list[int]:
        asked, trainable = self.estimator.asked, self.estimator.trainable
        final = lengths_within(sum(asked) + plan.remaining, asked)
        if sum(final) - sum(asked) <= int(NEGLIGIBLE * sum(asked)):
            return []
        longest = max(asked, default=0)
        n = max(floor_pow2(self.first // settings.REPLICATES), longest)
        n = min(n, trainable) if longest < trainable else n
        lengths = [min(length, n) for length in final[: settings.REPLICATES]]
        if sum(lengths) <= sum(asked[: settings.REPLICATES]):  # Half of them at a time, to overshoot a tolerance less.
            count = settings.REPLICATES // (1 if plan.goal.spends_budget else 2)
            lengths, n = [min(length, 2 * n) for length in final[:count]], 2 * n
        return [min(length, n) for length in final] if n >= max(final) else lengths

    def tell(self, plan: Plan, known: Knowledge, batch: Batch, summary: Any) -> Estimate | None:
        assert isinstance(batch, BlockBatch)
        estimator = next(e for e in self.estimators() if e.key == batch.tag)
        if not estimator.tell(batch, summary):
            return None
        known.shelve(plan, estimator)
        if estimator is self.trailing:
            self.trailing = None
            return None
        if not plan.goal.spends_budget:
            estimator.update_controls(plan, settings.thinking(plan) * estimator.size)
        else:
            self.fit_once(plan)
        estimate = self.with_rounds(known.record(plan, estimator))
        if self.rival is not None:
            estimate = known.contradicted(estimate, self.rival)
        # Samples that do not reach the peak cannot check a surrogate there, however small their spread.
        if not self.settled and (estimator.design.surrogate is not None or known.error_of(estimate) > PRECISE):
            estimate = replace(estimate, doubts=(*estimate.doubts, UNSETTLED))
        if known.was_remote(plan):
            estimate = replace(estimate, cautions=(REMOTE,))
        self.surprised = not is_zero(estimate) and self.should_learn_again(plan, known, estimate)
        return estimate

    def fit_once(self, plan: Plan) -> None:
        """The controls, under a fixed budget. Once time limits them more than points do, workers need not wait."""
        estimator = self.estimator
        seconds = settings.thinking(plan) * (sum(estimator.asked) + plan.remaining)
        ample = estimator.size >= max(AMPLE_POINTS * seconds**0.5, AMPLE_SHARE * sum(estimator.asked))
        is_last = len(estimator.stages) == 1 and not self.next_lengths(plan)
        if not estimator.stages or (ample and is_last and max(estimator.asked) <= estimator.trainable):
            estimator.update_controls(plan, 0 if self.has_fitted and not estimator.stages else seconds)
            self.has_fitted = bool(estimator.stages)

    def take_rounds(self, plan: Plan, known: Knowledge, forecast: Forecast) -> None:
        """Fix the rounds' weights before any point of this stage is drawn, and without their own values.

        No round is taken to be better than the final design at its size. It also counts for less the less its sampler
        was trained, since the store has met least of what such a sampler neglects.
        """
        store, rng, self.forecast = known.store, plan.stream.generator("rounds", plan.spent), forecast
        cancellation = known.cancellation()
        for key, each in known.rounds.items():
            if key != self.estimator.key and key in store.sources and self.estimator.design.surrogate is None:
                deviation = store.deviation_without(key, settings.fitted_points(plan) // 2, rng)
                deviation = math.sqrt((1 + deviation**2) * cancellation - 1)
                error = max(
                    Forecast(deviation, min(forecast.rate, settings.ROUGH_RATE)).error(each.size),
                    forecast.error(each.size),
                )
                self.rounds.append(
                    (each.estimate, error / ((each.n_before + each.size) / plan.spent) ** TRAINING_POWER)
                )

    def with_rounds(self, estimate: Estimate) -> Estimate:
        if self.forecast is None or self.estimator.best()[0] is not self.estimator.raw:
            return estimate
        own = self.forecast.error(0, self.estimator.raw.lengths)
        parts = [(earlier, (own / error) ** 2) for earlier, error in self.rounds if own > LEAST_WEIGHT**0.5 * error]
        return pool_with_bias([*parts, (estimate, 1.0)]) if parts else estimate

    def should_learn_again(self, plan: Plan, known: Knowledge, estimate: Estimate) -> bool:
        """Whether it has met something that the training missed, or faces far more work than it was chosen for."""
        size, error = self.estimator.size, known.error_of(estimate)
        if plan.max_evals > OUTGROWN * self.budget or estimate.doubts:
            return True
        if size < TELLING_SHARE * self.learning_evals or size > settings.LARGEST_WORTH:
            return False
        expected = self.forecast.error(0, self.estimator.raw.lengths) if self.forecast else math.inf
        if error > max(SURPRISE * expected, known.wanted(plan), HARMLESS) and np.any(
            estimate.bias > estimate.standard_error
        ):
            return True
        if plan.goal.spends_budget:
            return False
        rate = self.forecast.rate if self.forecast else USUAL_RATE
        needed = min(size * min(error / known.wanted(plan), 1e9) ** (1 / rate), plan.remaining + plan.pending)
        return needed > OUTGROWN * max(self.need, plan.spent / 2)
