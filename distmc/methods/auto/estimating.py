"""The last stage: the chosen design's replicates grow until the tolerance is met or the budget is spent."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.batches.plan import Plan, floor_pow2
from distmc.methods.auto import pacing, settings, training
from distmc.methods.auto.blocks import lengths_reaching, lengths_within
from distmc.methods.auto.candidates import faces
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.forecasts import Forecast
from distmc.methods.auto.learning import Learning
from distmc.methods.auto.outlook import Outlook
from distmc.methods.auto.relative import FAR_ERRORS, contradicts
from distmc.methods.auto.stage import Stage
from distmc.methods.auto.state import AutoState
from distmc.samplers.mixture import widening
from distmc.stopping.estimate import Estimate
from distmc.stopping.pooling import DISAGREEMENT, pool_with_bias
from distmc.stopping.student import is_zero

UNSETTLED = (
    "the search for the integrand's peaks had not ended, so much of the integral may be missing. Raise max_evals"
)
REMOTE = (
    "the function is zero except very far out in the tails, where a separate part is easily missed. For the "
    "probability of an event, distmc.probability searches for them all"
)
MOST_RESTARTS = 4  # A pole would prompt them for ever.
OUTGROWN = 6  # With this many times the work that the design was chosen for, more learning would pay.
NEWS = 1.5  # A change in the store's effective size that is worth a new fit.
HARMLESS = 1e-6  # A relative error that is worth no restart, however far above its forecast.
PRECISE = 0.02  # A relative error that weights from beside a peak would not give.
LEAST_WEIGHT = 0.02  # A round that weighs less would lower the error too little to risk its outliers.
HOPED_RATE = 1.0  # The power of the points at which an error falls if all goes well.
CONTROL_GAIN = 1.5  # What a control that is fitted to them all adds to that.
CONTROL_HOPE = HOPED_RATE + CONTROL_GAIN
TRAINING_POWER = 0.25  # A round's error is taken to grow as this power of the training that its sampler lacked.


@dataclass
class Estimating(Stage):
    estimator: Estimator
    n_expected: float  # The evaluations that the design was chosen for.
    learning_evals: int
    first_size: int  # Of its first round.
    rival: Estimate | None  # The best estimate by another estimator.
    errors: dict[str, float] = field(default_factory=dict)  # Each design's forecast error, when this one was chosen.
    forecast: Forecast | None = None
    pooled: list[tuple[Estimate, float]] = field(default_factory=list)  # Earlier rounds, with the errors expected.
    shortfall: float | None = None  # The last error over the tolerance.
    learning: Learning | None = None  # The stage that chose the design.
    n_known: float = 0  # The store's effective size at that time.
    needs_refit: bool = False
    needs_restart: bool = False

    @staticmethod
    def of(plan: Plan, state: AutoState, estimator: Estimator, n_expected: float = 0) -> "Estimating":
        """The stage that extends these replicates, which should take about so many evaluations."""
        first = n_expected / 2
        if n_expected >= plan.remaining:
            first = settings.LOOK_SHARE * plan.remaining
        first = min(first, settings.LOOK_SHARE * settings.LARGEST_RUN)
        if not plan.goal.spends_budget:  # The forecast may be far too high, so a round at most doubles the run.
            first = min(first, 2 * pacing.short_round(plan, state) if settings.learns_throughout(plan) else plan.spent)
        first = max(first, 2 * settings.SMALLEST_ROUND, plan.round_cost)
        others = [estimate for estimate in state.estimates.values() if estimate is not estimator.recorded]
        rival = min(others, key=state.error_of, default=None)
        stage = Estimating(estimator, n_expected, plan.spent - estimator.size, int(first), rival)
        stage.n_known = state.store.effective_size
        if estimator.recorded is not None:
            stage.shortfall = plan.goal.shortfall(estimator.recorded)
        return stage

    @staticmethod
    def after_learning(plan: Plan, state: AutoState, estimator: Estimator, outlook: Outlook) -> "Estimating":
        """The same, with the forecasts that it was chosen by, and the rounds of learning to pool with it."""
        stage = Estimating.of(plan, state, estimator, outlook.n_needed)
        stage.errors = outlook.errors
        stage.forecast = outlook.forecasts[estimator.name]
        if estimator.design.surrogate is None:
            stage.pooled = _rounds_to_pool(plan, state, estimator.key, stage.forecast)
        return stage

    def ask(self, plan: Plan, state: AutoState) -> bool:
        """Two rounds are kept pending, so that workers never wait for the verdict on one."""
        estimator = self.estimator
        if self.needs_restart and _may_restart(plan, state):
            plan.withdraw()
            estimator.planned.clear()
            return False
        if self.needs_refit and not estimator.planned:
            self.needs_restart = False
            return False
        while len(estimator.planned) < 2 and (lengths := self._next_lengths(plan)):
            if estimator.planned and max(estimator.asked) <= estimator.trainable < max(lengths):
                break  # Its points will carry the controls, which wait for the last trainable round.
            if estimator.planned and self._may_refit(plan):
                break
            # With a tolerance it may have to learn again, and then these points will serve.
            may_learn = settings.learns_throughout(plan) or (state.is_peaked and not plan.goal.spends_budget)
            stores = may_learn and sum(lengths) <= settings.fitted_points(plan)
            state.extend(plan, estimator, lengths, stores)
        return True

    def _may_refit(self, plan: Plan) -> bool:
        """Whether the points that were asked for may lead to another design."""
        is_stored = sum(self.estimator.asked) <= settings.fitted_points(plan)
        return settings.learns_throughout(plan) and is_stored and self.estimator.design.surrogate is None

    def _next_lengths(self, plan: Plan) -> list[int]:
        """The replicates' lengths after one more round, or none if the budget is as good as spent."""
        asked = self.estimator.asked
        final = lengths_within(sum(asked) + plan.remaining, asked)
        if sum(final) - sum(asked) <= int(settings.SMALL_SHARE / 2 * sum(asked)):
            return []
        if not plan.goal.spends_budget:
            lengths = self._towards_tolerance(plan) if asked else self._first_lengths()
            return lengths if sum(lengths) < sum(final) else final
        longest = max(asked, default=0)
        n = max(floor_pow2(self.first_size // settings.REPLICATES), longest)
        if longest < self.estimator.trainable:
            n = min(n, self.estimator.trainable)
        count = settings.REPLICATES
        if sum(min(length, n) for length in final[:count]) <= sum(asked[:count]):
            n *= 2
        return final if n >= max(final) else [min(length, n) for length in final[:count]]

    def _first_lengths(self) -> list[int]:
        n = floor_pow2(self.first_size // settings.REPLICATES)
        return [min(n, self.estimator.trainable or n)] * settings.REPLICATES

    def _towards_tolerance(self, plan: Plan) -> list[int]:
        """The shortest lengths that could meet the tolerance if all went well, and at most a doubling."""
        estimator = self.estimator
        asked = estimator.asked + [0] * (settings.REPLICATES - len(estimator.asked))
        is_training = estimator.uses_control and max(asked) < estimator.trainable
        growth = 1.0
        if self.shortfall is not None:
            growth = min(self.shortfall ** (1 / (CONTROL_HOPE if is_training else HOPED_RATE)), 2)
        total = max(growth * estimator.size, sum(asked) + floor_pow2(plan.round_cost))
        return lengths_reaching(total, asked, evenly=is_training)

    def take_round(self, plan: Plan, state: AutoState, estimator: Estimator) -> Estimate:
        state.add_to_store(plan, estimator)
        if not plan.goal.spends_budget:
            self._update_controls(plan, state, estimator)
        elif not estimator.planned:  # Only the last estimate counts, so one fit gets all the time.
            estimator.update_controls(plan, settings.overhead(plan) * (estimator.size + plan.remaining))
        estimate = self._pooled(state.record(plan, estimator))
        if self.rival is not None and contradicts(self.rival, estimate):
            estimate = replace(estimate, doubts=(DISAGREEMENT,))
        # Samples that do not reach the peak cannot check a surrogate there, however small their spread.
        if not state.covers_peaks and (estimator.design.surrogate is not None or state.error_of(estimate) > PRECISE):
            estimate = replace(estimate, doubts=(*estimate.doubts, UNSETTLED))
        if _was_remote(plan, state):
            estimate = replace(estimate, cautions=(REMOTE,))
        self.shortfall = plan.goal.shortfall(estimate)
        self.needs_restart = not is_zero(estimate) and self._should_learn_again(plan, state, estimate)
        n_known = state.store.effective_size
        has_news = n_known > 0 and not self.n_known / NEWS < n_known < NEWS * self.n_known
        self.needs_refit = has_news and self.shortfall > settings.CLEAR_GAIN and self._may_refit(plan)
        return estimate

    def _update_controls(self, plan: Plan, state: AutoState, estimator: Estimator) -> None:
        """Fit controls again after a doubling, or sooner if only that stands between the run and its tolerance."""
        estimator.apply_controls(plan)
        growth = estimator.size / max(estimator.n_fitted, 1)
        shortfall = plan.goal.shortfall(estimator.estimate(state.tail_index(estimator)))
        is_last_chance = min(estimator.raw.lengths) == estimator.trainable
        may_suffice = bool(estimator.controls) and shortfall < growth**CONTROL_GAIN
        if shortfall > 1 and (growth >= 2 or is_last_chance or may_suffice):
            estimator.fit_controls(plan, settings.overhead(plan) * estimator.size)

    def _pooled(self, estimate: Estimate) -> Estimate:
        """The estimate pooled with the rounds of learning, each weighted by the variance that was expected of it."""
        if self.forecast is None or self.estimator.uses_control:
            return estimate
        own = self.forecast.error(0, self.estimator.raw.lengths)
        parts = [(earlier, (own / error) ** 2) for earlier, error in self.pooled if own > LEAST_WEIGHT**0.5 * error]
        return pool_with_bias([*parts, (estimate, 1.0)]) if parts else estimate

    def _should_learn_again(self, plan: Plan, state: AutoState, estimate: Estimate) -> bool:
        """Whether it has met something that the training missed, or faces far more work than it was chosen for."""
        size = self.estimator.size
        if estimate.doubts:
            return True
        # Far fewer points than a design was learned from cannot speak against it.
        if size < settings.LEARNING_SHARE * self.learning_evals or size > settings.LARGEST_RUN:
            return False
        error = state.error_of(estimate)
        target = state.target_error(plan)
        expected = self.forecast.error(0, self.estimator.raw.lengths) if self.forecast else math.inf
        if error > max(FAR_ERRORS * expected, target, HARMLESS) and np.any(estimate.bias > estimate.standard_error):
            return True
        if self._may_refit(plan):
            return False
        rate = self.forecast.rate if self.forecast else settings.ROUGH_RATE
        n_needed = min(size * min(error / target, 1e9) ** (1 / rate), plan.remaining + plan.pending)
        is_outgrown = n_needed > OUTGROWN * max(self.n_expected, plan.spent / 2)
        # With no room for a round, or with few new points, learning would only choose the same design again.
        return is_outgrown and pacing.leaves_room(plan, n_needed) and plan.spent >= 2 * state.restarted_at


def _may_restart(plan: Plan, state: AutoState) -> bool:
    """Whether enough of the budget is left both to learn and to estimate again."""
    is_affordable = plan.remaining + plan.pending >= max(plan.spent, settings.AMPLE_ROUND)
    return is_affordable and state.n_restarts < MOST_RESTARTS


def _was_remote(plan: Plan, state: AutoState) -> bool:
    """Whether it took tails wider than usual to find the first points at which the integrand is not zero."""
    samplers = [sampler for sampler, _ in state.store.sources.values()]
    widest = max(map(widening, samplers), default=0)
    return widest > widening(faces.widened(plan.dim)) and state.store.effective_size > 0


def _rounds_to_pool(plan: Plan, state: AutoState, own_key: int, forecast: Forecast) -> list[tuple[Estimate, float]]:
    """The estimates of the rounds of learning, each with the error that is expected of it without its own values.

    No round is taken to be better than the final design at its size. It also counts for less the less its sampler was
    trained, since the store has met least of what such a sampler neglects.
    """
    rng = plan.stream.generator("rounds", plan.spent)
    cancellation = state.cancellation()
    n_explored = state.n_explored if state.is_peaked else 0  # They teach little of a peak.
    found = []
    for key, past in state.rounds.items():
        if key == own_key or key not in state.store.sources:
            continue
        of_size = state.store.deviation_without(key, settings.fitted_points(plan) // 2, rng)
        own = Forecast(training.deviation(of_size**2, cancellation), min(forecast.rate, settings.ROUGH_RATE))
        error = max(own.error(past.size), forecast.error(past.size))
        trained = max(past.n_before + past.size - n_explored, past.size) / max(plan.spent - n_explored, past.size)
        found.append((past.estimate, error / trained**TRAINING_POWER))
    return found
