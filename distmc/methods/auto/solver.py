"""`auto`: explore, learn a sampler or a surrogate for as long as that pays, and spend the rest on the best design.

A design draws u from a density q and averages (f - g) / q + ∫g. That is unbiased for any q and g that were fixed
without the replicate that they serve, so learning changes only the error. `following` is the schedule. It is made of:

- Randomised quasi-Monte Carlo: Owen (1997), "Scrambled net variance for integrals of smooth functions".
- Multistart with the hill-valley test: Ursem (1999), "Multinational evolutionary algorithms".
- Adaptive importance sampling. Tempered fits climb a peak, as in the cross-entropy method: Rubinstein (1999), "The
  cross-entropy method for combinatorial and continuous optimization". Every round trains every sampler, as in Cornuet,
  Marin, Mira and Robert (2012), "Adaptive multiple importance sampling". The points are weighted by the balance
  heuristic: Veach and Guibas (1995), "Optimally combining sampling techniques for Monte Carlo rendering".
- Defensive mixtures of those samplers: Hesterberg (1995), "Weighted average importance sampling and defensive mixture
  distributions"; and Kleiss and Pittau (1994), "Weight optimization in multichannel Monte Carlo".
- Dimension-adaptive sparse grids, whose integral random points only check: see `surrogates/sparse_grid.py`.
- Control variates from regressions, cross-fitted between the replicates, and from surrogates built on nodes.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from distmc.adapt.store import Evaluations
from distmc.batches.batch import Batch, PointBatch
from distmc.batches.plan import DOUBLINGS_AHEAD, Plan
from distmc.batches.replicates import Samples
from distmc.batches.solver import Proposal, Regions, Solver, Work
from distmc.batches.summaries import Summary
from distmc.methods.auto import continuing, exploring, reporting, settings, warming
from distmc.methods.auto.candidates import table
from distmc.methods.auto.candidates.base import Given
from distmc.methods.auto.estimating import Estimating
from distmc.methods.auto.estimator import HELD_OUT, BlockBatch, BlockSums
from distmc.methods.auto.exploring import Exploring
from distmc.methods.auto.forecasts import forecast
from distmc.methods.auto.learning import Learning
from distmc.methods.auto.peaks import PeakSearch
from distmc.methods.auto.stage import Stage
from distmc.methods.auto.state import AutoState
from distmc.methods.auto.warming import WarmStart
from distmc.methods.base import Method
from distmc.samplers.base import Sampler
from distmc.samplers.learned import Learned
from distmc.statistics.posterior import Posterior, most_kept
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate


def following(plan: Plan, state: AutoState, ended: Stage) -> Stage:
    """The stage that comes after one that has ended."""
    match ended:
        case WarmStart() if ended.serves(state):
            return Learning.begun(plan, state, n_recent=warming.adopt(state))
        case WarmStart():
            state.warm_start = None
            return Exploring()
        case Exploring():
            return PeakSearch()
        case PeakSearch() if (n_needed := _suffices_unlearned(plan, state)) is not None:
            return Estimating.of(plan, state, state.latest[table.NO_MAP], n_needed)
        case PeakSearch():
            return Learning.begun(plan, state)
        case Learning():
            outlook = ended.outlook(plan, state)
            stage = Estimating.after_learning(plan, state, ended.chosen(plan, state, outlook), outlook)
            return replace(stage, learning=ended)
        case Estimating() if not ended.needs_restart:
            return ended.learning or Learning.begun(plan, state)
        case _:  # The estimate has met something that the learning missed.
            return Learning.restarted(plan, state)


def _suffices_unlearned(plan: Plan, state: AutoState) -> float | None:
    """The evaluations that uniform points would need, if no learning could pay: f is zero so far, or they are few."""
    if exploring.is_blank(state):
        return 0
    if state.is_peaked or state.for_proof:
        return None
    n_needed = forecast(plan, state, table.NO_MAP).points(state.target_error(plan))
    most = max(plan.spent / settings.LEARNING_SHARE, settings.fewest_evals(plan))
    return n_needed if n_needed <= min(most, plan.remaining) else None


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    name: ClassVar[str] = "auto"
    scores: ClassVar[bool] = True
    proves: ClassVar[bool] = True
    changes_course: ClassVar[bool] = True

    def survey_points(self, plan: Plan) -> int:
        """The look at the limits takes a share of the fewest evaluations, so costly points do without it."""
        return int(min(settings.LOOK_SHARE * settings.fewest_evals(plan), settings.SMALL_SHARE / 2 * plan.max_evals))

    def start(self, plan: Plan) -> Solver:
        return AutoSolver.of(plan)

    def learner(self, plan: Plan) -> Solver:
        return AutoSolver.of(plan, for_proof=True)


@dataclass
class AutoSolver(Solver):
    state: AutoState
    stage: Stage

    @staticmethod
    def of(plan: Plan, for_proof: bool = False) -> "AutoSolver":
        state = AutoState(table.suited(plan), for_proof, warm_start=plan.learned)
        return AutoSolver(state, Exploring() if plan.learned is None else WarmStart())

    @staticmethod
    def from_sample(plan: Plan, name: str, sampler: Sampler, sample: Posterior | None, n_drawn: int) -> "AutoSolver":
        """A solver that has another method's `sampler` as its candidate `name`, and starts from a weighted sample.

        The sample is what was kept of `n_drawn` points of that sampler. If none was thinned out, they enter the store.
        """
        candidates = table.suited(plan) | {name: Given(name=name, fitted=sampler)}
        state = AutoState(candidates, head_start=sample, restarted_at=plan.spent)
        if sample and sample.log_l is not None and n_drawn <= most_kept(plan.dim):
            held_out = np.arange(len(sample.w)) % HELD_OUT == HELD_OUT - 1
            draws = Evaluations(np.asfortranarray(sample.u), sample.log_l, Scaled.exp(sample.log_l[:, None]), held_out)
            state.store.add(0, sampler, draws, n_drawn, plan.stream.generator("thin"))
        return AutoSolver(state, Exploring())

    def ask(self, plan: Plan) -> None:
        while not self.stage.ask(plan, self.state):
            self.stage = following(plan, self.state, self.stage)

    def tell(self, plan: Plan, batch: Batch, summary: Summary) -> Estimate | None:
        if not isinstance(batch, BlockBatch):
            self.stage.take_values(plan, self.state, batch, summary)
            return None
        assert isinstance(summary, BlockSums)
        estimator = self.state.running[batch.tag]
        if not estimator.tell(batch, summary):
            return None
        return self.stage.take_round(plan, self.state, estimator)

    def n_needed(self, plan: Plan) -> int:
        if isinstance(self.stage, Estimating):
            return sum(self.stage.estimator.planned[0]) - self.stage.estimator.size
        return plan.pending

    def promised(self, plan: Plan) -> list[PointBatch]:
        return self.stage.promised(plan, self.state) if isinstance(self.stage, Learning) else []

    def likely(self, plan: Plan) -> list[PointBatch]:
        """More of the replicates that are the likeliest to give the answer."""
        state = self.state
        if isinstance(self.stage, Estimating):
            return self.stage.estimator.further(DOUBLINGS_AHEAD)
        if isinstance(self.stage, Learning) and (batches := self.stage.likely(plan, state)):
            return batches
        # A peak needs another sampler, and so other points, after each round until it is covered.
        if state.for_proof or (state.latest and state.is_peaked):
            return []
        uniform = state.newest(table.NO_MAP)
        return [] if uniform is None else uniform.further(DOUBLINGS_AHEAD)

    def portable(self, plan: Plan) -> Work:
        return continuing.portable(self.state, self.stage)

    def restore(self, plan: Plan, work: Work) -> None:
        self.stage = continuing.restore(plan, self.state, work)

    @property
    def n_restarts(self) -> int:
        return self.state.n_restarts

    def heaviest(self, count: int) -> Samples | None:
        """Up to so many evaluated points with the largest shares of the integral."""
        return reporting.heaviest(self.state, count)

    def details(self) -> dict[str, Any]:
        return reporting.details(self.state, self.stage)

    def learned(self, plan: Plan) -> Learned:
        return reporting.learned(plan, self.state, self.stage)

    def regions(self) -> Regions | None:
        return reporting.regions(self.stage.estimator) if isinstance(self.stage, Estimating) else None

    def posterior(self) -> Posterior | None:
        return reporting.posterior(self.state)

    def proposals(self, plan: Plan) -> list[Proposal]:
        return reporting.proposals(plan, self.state)
