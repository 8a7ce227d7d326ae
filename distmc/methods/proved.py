"""Proved results: learn a sampler, freeze it, then feed a rule fresh draws that are bounded and independent."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from distmc.methods.base import Batch, Method, Plan, Regions, Solver
from distmc.methods.draws import Draws, RunningMean
from distmc.methods.plain import Plain
from distmc.sampling.samplers import Sampler, Uniform
from distmc.sampling.scaled import Scaled, factor
from distmc.stopping.estimate import Estimate
from distmc.stopping.rule import Rule, Target
from distmc.stopping.rules import PROVED
from distmc.stored import Array

LEARNING_SHARE = 0.1  # Of the draws that the rule is expected to need.


def start(method: Method, rule: str, plan: Plan) -> Solver:
    if isinstance(method, Plain):
        return ProvedSolver(rule, Uniform(plan.dim), thin=plan.problem.value_range if method.hit_or_miss else None)
    learner = method.start(plan) if plan.max_evals >= 2**14 else None
    return ProvedSolver(rule, Uniform(plan.dim), learner=learner, learning=learner is not None)


def weighted_range(plan: Plan, bound: float) -> Scaled:
    """The least and the greatest weighted value, if weights are at most `bound`. A bound of 1 means no weights."""
    ends = np.array(plan.problem.value_range)[:, None]
    scaled = Scaled.exp(ends) if plan.problem.log else Scaled.of(ends)
    low, high = scaled.data[:, 0]
    if bound > 1:  # Weights may be near 0 too.
        low, high = min(low, 0) * bound, max(high, 0) * bound
    return Scaled(np.array([low, high]), scaled.exponent)


@dataclass
class ProvedSolver(Solver):
    rule: str
    sampler: Sampler
    bound: float = 1.0
    thin: tuple[float, float] | None = None
    learner: Solver | None = None
    learning: bool = False
    rules: list[Rule] = field(default_factory=list)  # One for each output. They share δ.
    mean: RunningMean | None = None
    asked: int = 0

    def frame(self, plan: Plan, bound: float) -> tuple[float, float, Array, Target]:
        """A weighted value, in units of 2**exponent, is `origin + span * draw`. Returns those three and the target."""
        ends = weighted_range(plan, bound)
        origin = float(min(ends.data[0], 0) if PROVED[self.rule].from_zero else ends.data[0])
        span = float(ends.data[1]) - origin
        atol = float(plan.goal.atol.at(ends.exponent)[0]) / span
        delta = (1 - plan.goal.confidence) / plan.outputs
        return origin, span, ends.exponent, Target(plan.goal.rtol, atol, delta, -origin / span)

    def ask(self, plan: Plan) -> None:
        if self.learner is not None and self.learning:
            self.learner.ask(plan)
            return
        if self.rules and plan.pending:
            return
        self.mean = self.mean or RunningMean.empty(plan.outputs)
        if n := plan.remaining:
            start, stream = self.asked, plan.stream.child("proved")
            plan.add(Draws(start=start, stop=start + n, stream=stream, sampler=self.sampler, keep=True, thin=self.thin))
            self.asked += n
        self.rules = self.rules or self.new_rules(plan)

    def new_rules(self, plan: Plan) -> list[Rule]:
        return [PROVED[self.rule](self.frame(plan, self.bound)[3]) for _ in range(plan.outputs)]

    def tell(self, plan: Plan, batch: Batch, summary: Any) -> Estimate | None:
        if self.learner is not None and self.learning:
            estimate = self.learner.tell(plan, batch, summary)
            if estimate is None:
                return None
            self.consider_freezing(plan, self.learner, estimate)
            return replace(estimate, stage="proving", verdict=False)
        assert isinstance(batch, Draws) and self.mean is not None
        moments, tail, values = summary
        origin, span, exponent, target = self.frame(plan, self.bound)
        if target != self.rules[0].target:  # The run was continued with another tolerance.
            self.rules = self.new_rules(plan)
        draws = np.clip((values.at(exponent) - origin) / span, 0, 1)
        rng = batch.stream.generator("rule", batch.start)
        for rule, column in zip(self.rules, draws.T, strict=True):
            rule.feed(column, rng)
        done = all(rule.done for rule in self.rules)
        estimate = self.mean.add(moments, tail, last=done or not plan.pending)
        if estimate is None:
            return None
        estimate = replace(estimate, stage="proving", verdict=done)
        answers = [rule.answer() for rule in self.rules]
        if None in answers:
            return estimate
        value, low, high = origin + span * np.array(answers).T
        exponent = np.repeat(exponent, plan.outputs)
        deviations = np.sqrt(self.mean.moments.variance[0]) * factor(estimate.exponent, exponent) / span
        error = span * np.array([rule.standard_error(d) for rule, d in zip(self.rules, deviations, strict=True)])
        return replace(estimate, value=value, standard_error=error, exponent=exponent, bounds=(low, high))

    def consider_freezing(self, plan: Plan, learner: Solver, estimate: Estimate) -> None:
        """Stop learning once it has cost a fair share of what the best sampler so far would need."""
        proposals = learner.proposals(plan)
        costs = []
        for proposal in proposals:
            origin, span, exponent, target = self.frame(plan, proposal.bound)
            means = estimate.value * factor(estimate.exponent, exponent)
            mean = float(means[np.abs(means).argmax()])
            variance = max(float(proposal.rms.at(exponent)[0]) ** 2 - mean**2, 0) / span**2
            known = abs(mean) > 1e-100 * span or target.atol > 0
            costs.append(PROVED[self.rule].cost(target, (mean - origin) / span, variance) if known else math.inf)
        if plan.spent < min(LEARNING_SHARE * min(costs, default=math.inf), plan.max_evals / 8, 2**20) and plan.pending:
            return
        if costs and math.isfinite(min(costs)):
            self.sampler, self.bound, _ = proposals[int(np.argmin(costs))]
        self.learning = False
        plan.withdraw()

    def regions(self) -> Regions | None:
        return self.learner.regions() if self.learner else None

    def details(self) -> dict[str, Any]:
        details = {"rule_draws": max((rule.n_draws for rule in self.rules), default=0), "weight_bound": self.bound}
        return details if self.learner is None else self.learner.details() | details
