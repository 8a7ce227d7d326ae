"""Proved results: choose a sampler and a rule, freeze them, then feed the rule fresh draws, bounded and independent.

If f lies in [low, high] and the sampler's weights are at most B, each weighted value lies in a known interval. Mapped
onto [0, 1], those are the draws that the rules' theorems ask for.
"""

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from distmc.batches.batch import Batch
from distmc.batches.draws import Draws, RunningMean
from distmc.batches.plan import Plan
from distmc.batches.solver import Regions, Solver, Work
from distmc.methods.base import Method
from distmc.methods.plain import Plain, PlainSolver
from distmc.samplers.learned import Learned
from distmc.statistics.scaled import Scaled, factor
from distmc.stopping.estimate import Estimate
from distmc.stopping.rule import Rule, Target
from distmc.stopping.rules import PROVED
from distmc.stored import Array

ANYTIME = "bernstein"  # The rule to fall back on, since it gives an interval however the run ends.


def start(method: Method, rules: tuple[str, ...], plan: Plan) -> Solver:
    plain = isinstance(method, Plain) or plan.max_evals < 2**14
    source = (method if isinstance(method, Plain) else Plain()).start(plan)
    assert isinstance(source, PlainSolver)
    # Plain draws teach nothing but which rule is cheapest, and that needs only a short pilot.
    learner = method.learner(plan) if not plain else source if len(rules) > 1 and plan.max_evals > 4096 else None
    rule = rules[0] if len(rules) == 1 else ANYTIME
    return ProvedSolver(rules, rule, source.draws, learner, learner is not None, 0.01 if plain else 0.1)


class DrawScale(NamedTuple):
    """A weighted value, in units of 2**exponent, is `origin + span * draw` for a draw in [0, 1]."""

    origin: float
    span: float
    exponent: Array
    target: Target

    @staticmethod
    def of(plan: Plan, rule: str, bound: float) -> "DrawScale":
        """For weights of at most `bound`. A bound of 1 means that there are no weights."""
        given = np.array(plan.problem.value_range)[:, None]
        ends = Scaled.exp(given) if plan.problem.log else Scaled.of(given)
        low, high = map(float, ends.data[:, 0])
        if bound > 1 or PROVED[rule].from_zero:  # Weights may be near 0 too.
            low, high = min(low, 0) * bound, max(high, 0) * bound
        atol = float(plan.goal.atol.at(ends.exponent)[0]) / (high - low)
        delta = (1 - plan.goal.confidence) / plan.outputs  # The outputs share δ.
        return DrawScale(
            low, high - low, ends.exponent, Target(plan.goal.rtol, atol, delta, low / (low - high), plan.max_evals)
        )


@dataclass
class ProvedSolver(Solver):
    candidates: tuple[str, ...]
    rule: str
    draws: Draws  # The pattern of the rule's batches.
    learner: Solver | None
    learning: bool
    share: float  # Of the draws that the rule is expected to need, what learning may cost.
    bound: float = 1.0
    rules: list[Rule] = field(default_factory=list)  # One for each output.
    mean: RunningMean | None = None
    asked: int = 0

    def ask(self, plan: Plan) -> None:
        if self.learner is not None and self.learning:
            self.learner.ask(plan)
            self.learning = plan.pending > 0
        if not self.learning and (n := plan.remaining):
            stream = plan.stream.child("proved")
            plan.add(replace(self.draws, start=self.asked, stop=self.asked + n, stream=stream, keep=True))
            self.asked += n

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if self.learner is None or not self.learning:
            assert isinstance(batch, Draws)
            return self.feed(plan, batch, *summary)
        if (estimate := self.learner.tell(plan, batch, summary)) is None:
            return None
        cost = self.choose(plan, self.learner, estimate)
        if plan.spent >= min(self.share * cost, plan.max_evals / 8, 2**20):
            self.learning = False
            plan.withdraw()
        return replace(estimate, stage="proving", verdict=False)

    def choose(self, plan: Plan, learner: Solver, estimate: Estimate) -> float:
        """Take the sampler and the rule that promise the fewest draws, and return how many."""
        best, affordable = math.inf, plan.max_evals - plan.spent
        for sampler, bound, rms in learner.proposals(plan):
            for rule in self.candidates:
                origin, span, exponent, target = DrawScale.of(plan, rule, bound)
                means = estimate.value * factor(estimate.exponent, exponent)
                mean = float(means[np.abs(means).argmax()])
                variance = max(float(rms.at(exponent)[0]) ** 2 - mean**2, 0) / span**2
                if not plan.goal.spends_budget and (abs(mean) > 1e-50 * span or (target.atol and rule == ANYTIME)):
                    cost = PROVED[rule].cost(target, (mean - origin) / span, variance)
                else:  # Nothing says how long it will take, so aim for the narrowest interval.
                    cost = 2.0**70 * (1 + span * (math.sqrt(variance / affordable) + 1.4 / affordable))
                if rule != ANYTIME and len(self.candidates) > 1 and 1.5 * cost > affordable:
                    continue
                if cost < best and estimate.value.any():
                    best, self.rule, self.bound, self.draws = cost, rule, bound, replace(self.draws, sampler=sampler)
        return best

    def feed(self, plan: Plan, batch: Draws, moments: Any, tail: Any, values: Scaled) -> Estimate | None:
        origin, span, exponent, target = DrawScale.of(plan, self.rule, self.bound)
        # A run that is continued with another tolerance may need a new rule, on draws that the old one never saw.
        if not self.rules or not all([rule.retarget(target) for rule in self.rules]):  # noqa: C419 (all must be told)
            self.rules = [PROVED[self.rule](target) for _ in range(plan.outputs)]
        draws, rng = np.clip((values.at(exponent) - origin) / span, 0, 1), batch.stream.generator("rule", batch.start)
        for rule, column in zip(self.rules, draws.T, strict=True):
            rule.feed(column, rng)
        done, self.mean = all(rule.done for rule in self.rules), self.mean or RunningMean.empty(plan.outputs)
        if (estimate := self.mean.add(moments, tail, last=done or not plan.pending)) is None:
            return None
        estimate, answers = replace(estimate, stage="proving", verdict=done), [rule.answer() for rule in self.rules]
        if None in answers:
            return estimate
        value, low, high = origin + span * np.array(answers).T
        exponent = np.repeat(exponent, plan.outputs)
        deviations = np.sqrt(self.mean.moments.variance[0]) * factor(estimate.exponent, exponent) / span
        error = span * np.array([rule.standard_error(d) for rule, d in zip(self.rules, deviations, strict=True)])
        return replace(estimate, value=value, standard_error=error, exponent=exponent, bounds=(low, high))

    def portable(self, plan: Plan) -> Work:
        learned = self.learner.portable(plan) if self.learner else {}
        frozen = {"rule": self.rule, "sampler": self.draws.sampler, "weight_bound": self.bound}
        learning = {
            "learning": self.learning,
            "learned": learned,
            "n_unused": learned.pop("n_unused", 0) * self.learning,
        }
        return {"rules": self.rules, "draws": self.mean} | frozen | learning

    def restore(self, plan: Plan, work: Work) -> None:
        self.rule, self.bound, self.rules, self.mean = work["rule"], work["weight_bound"], work["rules"], work["draws"]
        self.draws, self.asked = replace(self.draws, sampler=work["sampler"]), self.mean.tail.count if self.mean else 0
        # Another budget may have brought another learner, or none. Then the sampler stays as it is.
        learned = work["learned"]
        if self.learner and learned and isinstance(self.learner, PlainSolver) == ("draws" in learned):
            self.learner.restore(plan, learned)
        else:
            self.learner = None
        self.learning = work["learning"] and self.learner is not None
        if not self.learning:
            plan.withdraw()

    def learned(self, plan: Plan) -> Learned | None:
        return self.learner.learned(plan) if self.learner else None

    def regions(self) -> Regions | None:
        return self.learner.regions() if self.learner else None

    def details(self) -> dict[str, Any]:
        n_draws = max((rule.n_draws for rule in self.rules), default=0)
        return {"rule": self.rule, "rule_draws": n_draws, "weight_bound": self.bound}
