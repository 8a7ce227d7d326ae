"""`auto` for evidence: importance sampling from all the mass that local searches and tempering find.

1. Search. Multistart BFGS finds the modes, however narrow, each with Laplace's approximation. It ends by the
   Good-Turing estimate of the mass that is unseen (Good, 1953, "The population frequencies of species and the
   estimation of population parameters").
2. Temper. A quick pass of sequential Monte Carlo finds the broad mass, however low (Del Moral, Doucet and Jasra, 2006,
   "Sequential Monte Carlo samplers").
3. Sample. The proposal is a defensive mixture (Hesterberg, 1995, "Weighted average importance sampling and defensive
   mixture distributions") of triangular maps (Parno and Marzouk, 2018, "Transport map accelerated Markov chain Monte
   Carlo"). After each round, chains look for mass that it lacks, by umbrella sampling (Torrie and Valleau, 1977,
   "Nonphysical sampling distributions in Monte Carlo free-energy estimation: umbrella sampling"). Bridge sampling joins
   draws and chains into the sample for a refit (Meng and Wong, 1996, "Simulating ratios of normalizing constants via a
   simple identity").
4. Refine. If far more precision is wanted than there is by then, `integrate`'s `auto` goes on from the proposal.

Each stage is an activity. A point of a later one that no mode explains starts another local search.
"""

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from distmc.batches.at_points import AtPoints
from distmc.batches.batch import Batch
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver, Work
from distmc.batches.summaries import Summary
from distmc.methods.base import Method
from distmc.methods.evidence import proposals, quick_tempering, refinement, settings
from distmc.methods.evidence.quick_tempering import TEMPERING, QuickTempering
from distmc.methods.evidence.refinement import REFINEMENT, Refinement
from distmc.methods.evidence.sampling import SAMPLING, Sampling
from distmc.methods.evidence.search import SEARCH, ModeSearch
from distmc.problem.integrand import Problem
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate

SEARCHING = "the run ended while it was still looking for the posterior, so ln Z is only a guess"
FEWEST_EVALS = 64
HEAVIEST = 64  # Of a failed refinement's points, among which local searches may start.


@dataclass(frozen=True, kw_only=True)
class AutoEvidence(Method):
    name: ClassVar[str] = "auto"

    def check(self, problem: Problem, max_evals: int) -> None:
        self.require(max_evals, FEWEST_EVALS)

    def start(self, plan: Plan) -> Solver:
        return AutoEvidenceSolver()


@dataclass
class AutoEvidenceSolver(Solver):
    search: ModeSearch = field(default_factory=ModeSearch)
    tempering: QuickTempering | None = None
    sampling: Sampling | None = None
    refinement: Refinement | None = None
    may_refine: bool = True

    def ask(self, plan: Plan) -> None:
        if self.refinement is not None and self.lacks_samples(plan):
            self._end_refinement(plan)
        if self.refinement is None:
            self.search.ask(plan)
            if self.search.n_rounds and not plan.activity(SAMPLING).pending:
                self._begin_next_stage(plan)
        if self.refinement is not None:
            self.refinement.ask(plan)

    def _begin_next_stage(self, plan: Plan) -> None:
        """Between rounds of sampling: temper, wait for the other stages, refine, or sample again."""
        results = self.sampling.diagnostics.results if self.sampling else []
        if self.tempering is None and quick_tempering.is_wanted(plan, results):
            self.tempering = QuickTempering.start(plan)
            self.sampling = None
        # Until the modes are known a round may be wasted, so it only takes up workers that would be idle.
        if plan.activity(TEMPERING).pending or (self.search.is_running and not plan.room):
            return
        findings = self.search.findings()
        modes = proposals.candidates(findings)
        self.sampling = sampling = self.sampling or Sampling.start(plan, modes, self.tempered)
        sampling.cover(modes)
        needed = sampling.draws_needed(plan, findings.unfound_share)
        if self.search.is_running:
            sampling.ask_round(plan, needed, most=plan.room)
        elif self.may_refine and refinement.pays(plan, sampling, needed) and not (last := self._estimate(plan)).doubts:
            self.refinement = Refinement.start(plan, sampling, last)
        elif not self.is_futile(plan):
            sampling.ask_round(plan, needed)

    def tell(self, plan: Plan, batch: Batch, summary: Summary) -> Estimate | None:
        if plan.activity(REFINEMENT).owns(batch):
            return self._tell_refinement(plan, batch, summary)
        assert isinstance(batch, AtPoints) and isinstance(summary, Values)
        if plan.activity(SEARCH).owns(batch):
            return self._tell_search(plan, summary)
        if plan.activity(TEMPERING).owns(batch):
            return self._tell_tempering(plan, batch, summary)
        return self._tell_sampling(plan, summary)

    def _tell_search(self, plan: Plan, values: Values) -> Estimate | None:
        """Until a later stage has an estimate, the modes give a guess whenever they have gained mass."""
        before = self.search.log_guess
        self.search.tell(plan, values.log_sizes[:, 0])
        if self.sampling or self.tempered or self.search.log_guess <= before + settings.USUAL_RTOL:
            return None
        guess = Scaled.exp(np.array([[self.search.log_guess]]))
        value = guess.data[0]
        return Estimate(value, value, guess.exponent, dof=2, stage="searching", doubts=(SEARCHING,), verdict=False)

    def _tell_tempering(self, plan: Plan, batch: AtPoints, values: Values) -> Estimate | None:
        assert self.tempering is not None
        self.tempering.tell(plan, batch, values)
        if (estimate := self.tempering.run.estimate) is None:
            return None
        if self.tempered is not None and self.tempered.log_l is not None:
            self.search.follow(self.tempered.u, self.tempered.log_l)
        doubts = () if self.tempered is None else (SEARCHING,)
        return replace(estimate, stage="exploring", verdict=False, cautions=(), doubts=doubts)

    def _tell_sampling(self, plan: Plan, values: Values) -> Estimate | None:
        sampling = self.sampling
        assert sampling is not None
        if not sampling.tell(plan, values):
            return None
        # A first proposal has outliers everywhere. Those of a refitted one point to something new.
        if len(sampling.diagnostics.results) > 1 and sampling.estimate(plan, 0).doubts:
            self.search.follow(*sampling.outliers())
        return self._estimate(plan)

    def _tell_refinement(self, plan: Plan, batch: Batch, summary: Summary) -> Estimate | None:
        refining = self.refinement
        assert refining is not None
        if (estimate := refining.tell(plan, batch, summary)) is None:
            return None
        if refining.has_failed(estimate):
            if (heaviest := refining.auto.heaviest(HEAVIEST)) is not None:
                self.search.follow(heaviest.u, heaviest.log_size)
            self._end_refinement(plan)
            self.may_refine = False
            return replace(refining.checked, verdict=False)
        if refining.improves(estimate):
            return refining.completed(estimate, self.search.findings().unfound_share)
        return None

    def _end_refinement(self, plan: Plan) -> None:
        self.refinement = None
        plan.activity(REFINEMENT).withdraw()

    def _estimate(self, plan: Plan) -> Estimate:
        """The sampling's estimate, with the search's doubts. It cannot converge while any stage has work to add."""
        sampling, findings = self.sampling, self.search.findings()
        assert sampling is not None
        estimate = sampling.estimate(plan, findings.unfound_share)
        estimate = replace(estimate, doubts=estimate.doubts + findings.doubts(plan), cautions=findings.cautions())
        samples = sampling.samples
        wants_samples = samples is not None and samples.size < settings.n_samples(plan) and plan.remaining > 0
        if wants_samples or self.search.is_running or sampling.neglected(proposals.candidates(findings)):
            return replace(estimate, verdict=False)
        return estimate

    def n_needed(self, plan: Plan) -> int:
        return self.refinement.auto.n_needed(refinement.own_plan(plan)) if self.refinement else plan.pending

    @property
    def tempered(self) -> Posterior | None:
        return self.tempering.run.posterior if self.tempering else None

    def is_futile(self, plan: Plan) -> bool:
        """Whether the tolerance is met but for a doubt of the search, which has no budget left to lift it."""
        sampling = self.sampling
        if sampling is None or sampling.samples is None or self.search.is_running or plan.goal.spends_budget:
            return False
        estimate = sampling.estimate(plan, 0)
        is_precise = not estimate.doubts and plan.goal.shortfall(estimate) < 1 and not self.lacks_samples(plan)
        return is_precise and bool(self.search.findings().doubts(plan))

    def lacks_samples(self, plan: Plan) -> bool:
        samples = self.sampling.samples if self.sampling else None
        return plan.n_samples > (samples.size if samples else 0)

    def posterior(self) -> Posterior | None:
        own = (self.sampling.posterior if self.sampling else None) or self.tempered
        if self.refinement is None or (own and own.derived):
            return own
        # The refinement's store has more points, but no derived values.
        return max(filter(None, [own, self.refinement.auto.posterior()]), key=lambda each: each.size, default=None)

    def details(self) -> dict[str, Any]:
        details = self.refinement.auto.details() if self.refinement else {}
        details |= {"peaks": len(self.search.catalogue.peaks), "search_evals": self.search.n_evals}
        if self.tempering and (tempered := self.tempering.run.estimate):
            details["tempering_log_z"] = float(Scaled(tempered.value, tempered.exponent).log()[0])
        if self.sampling and (results := self.sampling.diagnostics.results):
            details |= {"flows": len(self.sampling.proposal.flows) - 1, "proposals": len(results)}
            details |= {"efficiency": 1 / results[-1].inefficiency, "bridge_log_z": results[-1].log_z}
        return details

    def portable(self, plan: Plan) -> Work:
        refining = self.refinement and self.refinement.portable(plan)
        n_unused = self.search.local.n_told + (self.sampling.n_unjudged if self.sampling else 0)
        n_unused += self.tempering.run.n_unjudged if self.tempering else 0
        n_unused += refining["auto"].pop("n_unused", 0) if refining else 0
        return {
            "search": self.search.portable(),
            "tempering": self.tempering and self.tempering.portable(plan),
            "sampling": self.sampling and self.sampling.portable(),
            "refinement": refining,
            "may_refine": self.may_refine,
            "n_unused": n_unused,
        }

    def restore(self, plan: Plan, work: Work) -> None:
        self.search = ModeSearch.restored(plan, work["search"])
        self.may_refine = work["may_refine"]
        if work["tempering"] is not None:
            self.tempering = QuickTempering.start(plan, work["tempering"])
        if work["sampling"] is not None:
            self.sampling = Sampling.restored(plan, work["sampling"])
        if work["refinement"] is not None:
            self.refinement = Refinement.restored(plan, work["refinement"])
