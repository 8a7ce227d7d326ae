"""The course of a proof. Learning comes first and stays out of it, so the theorem applies given whatever was learned.

If f lies between known ends, so does each draw: weights of at most B stretch them, and a control shifts them by its own
range. Mapped onto [0, 1], those are the draws that the rules' theorems ask for.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.draws import Draws, Ends, RunningMean
from distmc.batches.nets import NetDraws
from distmc.batches.plan import Plan
from distmc.batches.solver import Regions, Solver, Work
from distmc.batches.summaries import DrawSums, Summary
from distmc.methods.plain import PlainSolver
from distmc.methods.proved import ends as ends_of
from distmc.methods.proved.choice import FALLBACK, DrawScale, Offer, Scheme, cheapest
from distmc.methods.proved.trials import Trials, net_draws
from distmc.problem.sampler import SamplerProblem
from distmc.samplers.learned import Learned
from distmc.statistics.scaled import factor
from distmc.stopping.estimate import Estimate
from distmc.stopping.rule import Rule
from distmc.stopping.rules import PROVED
from distmc.stored import Array
from distmc.surrogates.spline import Spline

MOST_LEARNING = 2**20  # Evaluations.
LUCKY = (
    "the rule finished so near max_evals that it may have needed luck, and lucky runs come out high. So the result is "
    "not guaranteed: run again with a new seed, and twice the max_evals"
)


def first_rule(plan: Plan) -> str:
    """The rule to use while nothing is known of f: the one that the user named, or else the fallback."""
    return plan.rules[0] if len(plan.rules) == 1 else FALLBACK


@dataclass
class ProvedSolver(Solver):
    ends: Ends | None  # Of f. With a Lipschitz constant they wait for its value in the middle.
    uniform: Draws
    scheme: Scheme
    learner: Solver | None
    learning: bool
    share: float  # Of the evaluations that the proof is expected to need, what learning may cost.
    trials: Trials | None = None
    is_trying: bool = False
    rules: list[Rule] = field(default_factory=list)  # One for each output.
    mean: RunningMean | None = None
    asked: int = 0

    def ask(self, plan: Plan) -> None:
        if self.ends is None:
            return
        if self.trials is not None and self.is_trying:
            self.trials.ask(plan, self.ends, self.uniform)
            if plan.pending:
                return
            self.is_trying = False
            self.choose(plan, self.trials.means, self.trials.offers(self.uniform, self.ends))
        if self.learner is not None and self.learning:
            self.learner.ask(plan)
            self.learning = plan.pending > 0
        if not self.learning and (n := plan.remaining // (each := self.scheme.draws.per_draw) * each):
            self.trials = None
            stream = plan.stream.child("proved")
            plan.add(replace(self.scheme.draws, start=self.asked, stop=self.asked + n, stream=stream, keep=True))
            self.asked += n

    def tell(self, plan: Plan, batch: Batch, summary: Summary) -> Estimate | None:
        if self.ends is None:
            assert isinstance(summary, np.ndarray)
            self.ends = ends_of.around(plan, summary)
            return None
        if self.trials is not None and self.is_trying:
            estimate = self.trials.tell(plan, self.ends, batch, summary)
        elif self.learner is not None and self.learning:
            estimate = self.learn(plan, self.ends, self.learner, batch, summary)
        else:
            assert isinstance(batch, Draws) and isinstance(summary, DrawSums)
            return self.feed(plan, self.ends, batch, summary)
        return estimate and replace(estimate, stage="proving", verdict=False)

    def learn(self, plan: Plan, ends: Ends, learner: Solver, batch: Batch, summary: Summary) -> Estimate | None:
        """Pass a reply on to the learner. Whenever it has a new estimate, choose the scheme again and return that."""
        if (estimate := learner.tell(plan, batch, summary)) is None:
            return None
        means = estimate.value * factor(estimate.exponent, ends.exponent)
        offers = []
        for sampler, bound, rms in learner.proposals(plan):
            variance = max(float(rms.at(ends.exponent)[0]) ** 2 - float(np.abs(means).max()) ** 2, 0)
            offers.append(Offer(replace(self.uniform, sampler=sampler), bound, variance))
        if self.trials:
            offers += self.trials.offers(self.uniform, ends, offers[0].variance)
        self.choose(plan, means, offers)
        if not self.learning:
            plan.withdraw()
        return estimate

    def choose(self, plan: Plan, means: Array, offers: list[Offer]) -> None:
        """Take the cheapest scheme, and end the learning if that has had its share."""
        assert self.ends is not None
        cost, scheme = cheapest(plan, self.ends, means, offers)
        self.scheme = scheme or self.scheme
        self.learning &= plan.spent < min(self.share * cost, plan.max_evals / 8, MOST_LEARNING)

    def target_rules(self, plan: Plan, ends: Ends, n_left: int) -> None:
        """Give each output a rule for the present tolerance, which may take `n_left` more draws.

        A run that is continued with another tolerance may need new rules, on draws that the old ones never saw.
        """
        atol = float(plan.goal.atol.at(ends.exponent)[0])
        scale = DrawScale.of(ends, self.scheme)
        suits = self.scheme.rule in plan.rules
        if self.rules and suits:
            horizon = max(rule.n_draws for rule in self.rules) + n_left
            if all(rule.retarget(scale.target(plan, atol, k, horizon)) for k, rule in enumerate(self.rules)):
                return
        if self.rules or not suits:
            self.scheme = replace(self.scheme, rule=first_rule(plan))
        if self.mean is not None:
            moments = self.mean.moments
            shift = factor(moments.exponent, ends.exponent)
            variance = float((moments.variance[0] * shift**2).max())
            self.choose(plan, moments.mean[0] * shift, [Offer(self.scheme.draws, self.scheme.bound, variance)])
        scale = DrawScale.of(ends, self.scheme)
        self.rules = [PROVED[self.scheme.rule](scale.target(plan, atol, k, n_left)) for k in range(plan.outputs)]

    def feed(self, plan: Plan, ends: Ends, batch: Draws, summary: DrawSums) -> Estimate | None:
        """Give a batch's draws to the rules. Returns an estimate now and then, with bounds once all rules have them."""
        values = summary.draws
        assert values is not None
        n_left = (plan.max_evals - plan.spent) // batch.per_draw
        rng = batch.stream.generator("rule", batch.start)
        self.target_rules(plan, ends, n_left + len(values.data))
        origin, span = DrawScale.of(ends, self.scheme)
        draws = ends_of.checked(plan, (values.at(ends.exponent) - origin) / span)
        if isinstance(plan.problem, SamplerProblem):  # It may have sorted its draws, and a rule reads them in order.
            draws = draws[rng.permutation(len(draws))]
        for rule, column in zip(self.rules, draws.T, strict=True):
            rule.feed(column, rng)
        done = all(rule.done for rule in self.rules)
        self.mean = self.mean or RunningMean.empty(plan.outputs)
        if (estimate := self.mean.add(summary.moments, summary.tail, last=done or not plan.pending)) is None:
            return None
        estimate = replace(estimate, stage="proving", verdict=done)
        answers = [rule.answer() for rule in self.rules]
        if None in answers:
            return estimate
        if any(rule.was_lucky(n_left) for rule in self.rules):
            return replace(estimate, cautions=(LUCKY,))
        value, low, high = origin + span * np.array(answers).T
        exponent = np.repeat(ends.exponent, plan.outputs)
        deviations = np.sqrt(self.mean.moments.variance[0]) * factor(estimate.exponent, exponent) / span
        error = span * np.array([rule.standard_error(d) for rule, d in zip(self.rules, deviations, strict=True)])
        return replace(estimate, value=value, standard_error=error, exponent=exponent, bounds=(low, high))

    def n_needed(self, plan: Plan) -> int:
        if self.ends is None or self.is_trying:
            return plan.pending
        return self.learner.n_needed(plan) if self.learner and self.learning else 0

    def portable(self, plan: Plan) -> Work:
        learned = self.learner.portable(plan) if self.learner else {}
        n_unused = learned.pop("n_unused", 0)
        draws, ends = self.scheme.draws, self.ends
        control = draws.control if isinstance(draws, NetDraws) else None
        return {
            "ends": ends and {"low": ends.low, "high": ends.high, "exponent": ends.exponent},
            "rule": self.scheme.rule,
            "sampler": draws.sampler,
            "weight_bound": self.scheme.bound,
            "net": draws.net if isinstance(draws, NetDraws) else 1,
            "control": control and control.coefficients,
            "rules": self.rules,
            "draws": self.mean,
            "trials": self.trials.portable(ends) if self.trials and ends else None,
            "trying": self.is_trying,
            "learning": self.learning,
            "learned": learned,
            "n_unused": n_unused if self.learning else 0,
        }

    def restore(self, plan: Plan, work: Work) -> None:
        self.rules = work["rules"]
        self.mean = work["draws"]
        if work["ends"] is not None:
            self.ends = Ends(work["ends"]["low"], work["ends"]["high"], work["ends"]["exponent"])
        draws = replace(self.uniform, sampler=work["sampler"])
        if self.ends is None:  # Nothing has been evaluated yet, so the trials are as new.
            plan.add(ends_of.Middle.of(plan))
        else:
            self.trials = work["trials"] and Trials.restored(work["trials"], self.ends)
            self.is_trying = work["trying"]
            control = None if work["control"] is None else Spline(work["control"])
            draws = net_draws(draws, work["net"], control, self.ends)
        self.scheme = Scheme(work["rule"], draws, work["weight_bound"])
        self.restore_learner(plan, work["learned"], has_begun=self.ends is not None and not self.is_trying)
        self.asked = self.mean.tail.count * self.scheme.draws.per_draw if self.mean else 0
        self.learning = work["learning"] and self.learner is not None
        if not (self.learning or self.ends is None):
            plan.withdraw()

    def restore_learner(self, plan: Plan, learned: Work, has_begun: bool) -> None:
        """Give the learner its work. If another budget has brought another kind of learner, learning ends here."""
        if not (self.learner and learned and isinstance(self.learner, PlainSolver) == ("draws" in learned)):
            self.learner = None
        elif has_begun:
            self.learner.restore(plan, learned)

    def learned(self, plan: Plan) -> Learned | None:
        return self.learner.learned(plan) if self.learner else None

    def regions(self) -> Regions | None:
        return self.learner.regions() if self.learner else None

    def details(self) -> dict[str, Any]:
        draws, n_draws = self.scheme.draws, max((rule.n_draws for rule in self.rules), default=0)
        details = {"rule": self.scheme.rule, "rule_draws": n_draws, "weight_bound": self.scheme.bound}
        control = "spline" if isinstance(draws, NetDraws) and draws.control else None
        return details | {"points_per_draw": draws.per_draw, "control": control}
