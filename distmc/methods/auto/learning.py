"""The third stage: rounds of the most promising sampler, and the surrogates' cycles, for as long as those would pay.

The store gives each sampler's variance, but not what Sobol' points and a control will gain on top. A round measures
that, trains all the samplers, and is an estimate of its own.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.batches.batch import Batch, PointBatch
from distmc.batches.plan import DOUBLINGS_AHEAD, Plan
from distmc.batches.replicates import Design
from distmc.batches.summaries import Summary
from distmc.methods.auto import blending, pacing, peaks, settings
from distmc.methods.auto.building import Building
from distmc.methods.auto.candidates import table
from distmc.methods.auto.candidates.base import SETTLED_POINTS, Aim, Builder
from distmc.methods.auto.candidates.table import AXES, BLEND, NO_MAP
from distmc.methods.auto.estimator import BlockBatch, Estimator
from distmc.methods.auto.forecasts import forecast
from distmc.methods.auto.outlook import Outlook
from distmc.methods.auto.stage import Stage, provisional
from distmc.methods.auto.state import AutoState, equal_lengths
from distmc.methods.auto.training import SURE_POINTS, Training, search_design
from distmc.samplers.base import Blend, Sampler, Uniform
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import FINEST, Estimate
from distmc.stored import Stored

MOST_ROUNDS = 10  # After the peaks are covered.
RESIDUAL_SHARES = np.array([5, 2, 1])  # Of the best sampler, the per-axis map and uniform points, to check a surrogate.
KNOWN_PEAK = 4 * settings.FEW_POINTS  # Effective points. With fewer, the samplers may yet shorten the run by far.
CHECKING_GAIN = 10  # The factor by which sampling a surrogate's residuals lowers its error, at least.


@dataclass(frozen=True)
class Check(Stored):
    """The round that will check a surrogate. Its points are fixed early, for workers that the steps leave idle."""

    key: int  # Of its estimator.
    sampler: Sampler
    n_promised: int  # The points that it takes even if the cycle fails. A fixed budget has none to spare for guesses.

    def estimator(self, plan: Plan, state: AutoState, name: str, design: Design | None = None) -> Estimator:
        return Estimator.of(plan, self.key, name, design or Design(self.sampler), state.is_smooth(name))

    def batches(self, plan: Plan, state: AutoState, name: str, size: int) -> list[BlockBatch]:
        return self.estimator(plan, state, name).extended(equal_lengths(size), False, None) if size else []


@dataclass
class Learning(Stage):
    training: Training = field(default_factory=Training)
    building: Building = field(default_factory=Building)
    tried: dict[str, float] = field(default_factory=dict)  # Each sampler's deviation when it last had a round.
    last_size: int = 0  # Of a round.
    checks: dict[str, Check] = field(default_factory=dict)  # By builder.

    @staticmethod
    def begun(plan: Plan, state: AutoState, n_recent: int = 0) -> "Learning":
        """Learning from all that the state holds. `n_recent` is the size of a round that the samplers have had."""
        state.covers_peaks = False
        learning = Learning(last_size=n_recent // 2)
        if n_recent:
            learning.training.n_fitted = max(state.store.n_drawn - n_recent, 0)
        learning.training.start_at_known_peaks(plan, state)
        return learning

    @staticmethod
    def restarted(plan: Plan, state: AutoState) -> "Learning":
        """Learning afresh, after the last stage has met something that the samplers neglect."""
        # A point that carries much of the integral alone lies somewhere that they know too little of.
        has_outlier = state.store.effective_size < SETTLED_POINTS or not state.covers_peaks
        state.n_restarts += 1
        state.restarted_at = plan.spent
        state.is_peaked |= has_outlier
        state.covers_peaks = False
        state.candidates |= {name: new for name, new in table.suited(plan).items() if isinstance(new, Builder)}
        for estimator in list(state.latest.values()):  # The store may now hold more against each.
            state.record(plan, estimator)
        state.rounds.clear()
        learning = Learning()
        if has_outlier and peaks.climb_from_heaviest(plan, state):
            learning.training.n_fitted = state.store.n_drawn  # The new component needs a round before it is fitted.
        return learning

    def outlook(self, plan: Plan, state: AutoState) -> Outlook:
        return Outlook.of(plan, state, self.training.deviations, self.tried | self.training.earlier)

    def chosen(self, plan: Plan, state: AutoState, outlook: Outlook) -> Estimator:
        """The replicates of the best design: its latest, or new ones if it has changed since those."""
        name = outlook.best
        if name in outlook.unchanged:
            return state.latest[name]
        self.note_round(name)
        is_searching = settings.learns_throughout(plan) and not state.is_surveyed
        defensive = blending.SEARCHING if is_searching else blending.DEFENSIVE
        return state.new_estimator(plan, name, self.training.design(plan, state, name, defensive))

    def note_round(self, name: str) -> None:
        """Note that this sampler draws points as it now stands."""
        self.tried[name] = self.training.deviations[name]
        self.training.earlier.pop(name, None)

    def ask(self, plan: Plan, state: AutoState) -> bool:
        if plan.pending:
            return True
        if self.training.is_stale(plan, state):
            self.training.fit(plan, state)
        outlook = self.outlook(plan, state)
        self.training.reinstate(outlook.errors)
        if not state.covers_peaks:
            self.search(plan, state)
        elif state.for_proof:
            self._train(plan, state, outlook)
        elif pacing.leaves_room(plan, outlook.n_needed, self.last_size):
            self._build(plan, state, outlook)
            self._train(plan, state, outlook)
        elif any(builder.is_unfinished for builder in state.builders):
            self._build(plan, state, outlook)
        return plan.pending > 0 or state.for_proof  # A proof ends the learning itself.

    def search(self, plan: Plan, state: AutoState) -> None:
        """Ask for a round on the way up to the peaks, if the budget allows."""
        if size := pacing.search_size(plan, state):
            self.last_size = size
            state.start_round(plan, BLEND, search_design(plan, state), size)

    def _train(self, plan: Plan, state: AutoState, outlook: Outlook) -> None:
        """Ask for a round of the most promising sampler, if it should teach more than it takes from the last stage."""
        errors = outlook.errors
        best = self._most_promising(state, errors)
        name = best if state.is_smooth(best) else BLEND  # A round tells no more of one mixture than of another.
        if settings.learns_throughout(plan) and not state.for_proof and (name == BLEND or name in self.tried):
            return  # The next stage's first rounds teach as much, and may end the run.
        free = pacing.free_points(plan, state, outlook, name)
        size = pacing.round_size(plan, state, outlook, self.last_size, free, bool(self.building.active))
        if size > settings.LARGEST_STEP_SHARE * plan.remaining or len(self.training.progress) > MOST_ROUNDS:
            return
        gain = pacing.gain(plan, state, size, self._last_gain(plan, name), name not in self.tried)
        after = errors[best] * pacing.cost(plan, outlook, name, size, free) / gain
        to_beat = min(errors.values())
        if not state.is_peaked:  # The uniform points are already paid for.
            to_beat = min(to_beat, errors[NO_MAP] / settings.CLEAR_GAIN)
        # Forecasts from so few points mean little, and with a tolerance the run is as long as they are wrong.
        is_uninformed = state.store.effective_size < settings.FEW_POINTS and not plan.goal.spends_budget
        pays = is_uninformed or (after < to_beat and self._could_teach(state, outlook, name, size))
        if pays or state.for_proof:
            self.last_size = size
            self.note_round(name)
            defensive = blending.DEFENSIVE if state.is_surveyed else blending.SEARCHING
            design = self.training.design(plan, state, name, defensive)
            state.start_round(plan, name, design, size, background=True)  # It can wait behind the builders' steps.

    def _most_promising(self, state: AutoState, errors: dict[str, float]) -> str:
        """The learned sampler with the least forecast error. A smooth one that has had no round may be better still."""

        def hoped(name: str) -> float:
            is_untried = name not in self.tried and state.is_smooth(name)
            return errors[name] / settings.CLEAR_GAIN if is_untried else errors[name]

        return min(sorted(self.training.deviations.keys() - {NO_MAP}), key=hoped)

    def _could_teach(self, state: AutoState, outlook: Outlook, name: str, size: int) -> bool:
        """False if the round would add little to the store, or if it is of a smooth map that has stopped changing."""
        is_small = size <= min(self.last_size, settings.LARGEST_STEP_SHARE * len(state.store))
        if is_small and name in self.tried and not self.building.active:
            return False
        if name == BLEND or name not in outlook.unchanged:
            return True
        return not state.candidates[name].evens and state.store.effective_size <= SURE_POINTS

    def _last_gain(self, plan: Plan, name: str) -> float:
        """The previous deviation over the present one.

        They are those of the sampler `name` if it has had a round and there is a tolerance, and otherwise the least.
        """
        progress = self.training.progress
        if name in self.tried and not plan.goal.spends_budget:
            progress = [self.tried[name], self.training.deviations[name]]
        return progress[-2] / max(progress[-1], 1e-300) if len(progress) > 1 else 1.0

    def _build(self, plan: Plan, state: AutoState, outlook: Outlook) -> None:
        """Begin a cycle of each surrogate that may yet win."""
        builders = [builder for builder in state.builders if not builder.exhausted]
        if settings.learns_throughout(plan) and state.is_peaked and state.store.effective_size < KNOWN_PEAK:
            builders = [builder for builder in builders if builder.is_unfinished]
        if not builders:
            return
        least = min(outlook.errors.values())
        aim = Aim(
            precision=max(CHECKING_GAIN * state.target_error(plan), FINEST),
            anchors=self.training.anchors,
            sampler=self._residual_sampler(plan, state),
            useful=least * math.sqrt(outlook.n_needed),
            worth=outlook.n_total,
            rival=settings.ERRORS_A_DEVIATION * least,
            known=state.uniform_points(),
        )
        n_spent = plan.spent - state.restarted_at
        free = min(settings.BUILDING_SHARE * outlook.n_total - n_spent, settings.BUILDING_SHARE * plan.remaining)
        if settings.is_overhead_limited(plan) and state.surrogate_leads:
            free = min(free, outlook.n_needed / 2)  # A larger cycle would cost more than it could save.
        self.building.start(plan, builders, outlook.errors, free, aim)

    def _residual_sampler(self, plan: Plan, state: AutoState) -> Sampler:
        """The sampler for what a surrogate leaves, which may lie where the integrand itself does not."""
        deviations = self.training.deviations
        best = min(deviations, key=deviations.__getitem__)
        if not state.is_peaked or best == NO_MAP:
            return Uniform(plan.dim)
        learned = [self.training.design(plan, state, name).sampler for name in (best, AXES)]
        return Blend((*learned, Uniform(plan.dim)), RESIDUAL_SHARES / RESIDUAL_SHARES.sum())

    def take_round(self, plan: Plan, state: AutoState, estimator: Estimator) -> Estimate:
        state.add_to_store(plan, estimator)
        if not state.for_proof:
            estimator.update_controls(plan, settings.overhead(plan) * estimator.size)
        # No run converges on a round of the search, so its check can be spared.
        estimate = state.record(plan, estimator, checked=state.covers_peaks or not settings.is_overhead_limited(plan))
        if estimator.name in self.building.active:
            error = forecast(plan, state, estimator.name).error(plan.max_evals)
            self.building.end(state.candidates[estimator.name], error)
        reference = state.reference
        may_converge = state.covers_peaks and not state.for_proof and estimate is reference
        return provisional(reference, "learning", may_converge)

    def take_values(self, plan: Plan, state: AutoState, batch: Batch, summary: Summary) -> None:
        """Pass a builder its nodes' values. At the end of its cycle, ask for a round that checks its surrogate."""
        builder = state.candidates[batch.tag]
        assert isinstance(builder, Builder) and (summary is None or isinstance(summary, Scaled))
        if not builder.tell(self._unpromised(plan), batch, summary):
            if builder.name not in self.checks and (sampler := builder.foreseen_sampler()) is not None:
                n_promised = pacing.promise(self._unpromised(plan), builder.usual_rounds)
                self.checks[builder.name] = Check(state.new_key(), sampler, n_promised)
            return
        design, check = builder.design(), self.checks.pop(builder.name, None)
        size = 0 if design is None else pacing.check_size(self._unpromised(plan), builder.spent)
        if check is not None and check.n_promised <= plan.remaining:  # A continued run may have a smaller budget.
            size = max(size, check.n_promised)
        if check is not None and size:
            estimator = check.estimator(plan, state, BLEND if design is None else builder.name, design)
            state.extend(plan, estimator, equal_lengths(size))
        elif design is not None and size:
            state.start_round(plan, builder.name, design, size)
        if design is None or not size:
            self.building.end(builder, math.inf)

    def _unpromised(self, plan: Plan) -> Plan:
        return replace(plan, reserve=plan.reserve + sum(check.n_promised for check in self.checks.values()))

    def promised(self, plan: Plan, state: AutoState) -> list[PointBatch]:
        return [
            batch for name, check in self.checks.items() for batch in check.batches(plan, state, name, check.n_promised)
        ]

    def likely(self, plan: Plan, state: AutoState) -> list[PointBatch]:
        """The checks that are foreseen, or else more of the round under way, which the last stage may extend."""
        if self.checks:
            size = settings.round_size(plan, settings.AMPLE_ROUND)
            return [batch for name, check in self.checks.items() for batch in check.batches(plan, state, name, size)]
        rounds = [estimator for estimator in state.running.values() if estimator.planned]
        return rounds[-1].further(DOUBLINGS_AHEAD) if rounds and state.covers_peaks and not state.for_proof else []
