"""The last stage: fresh replicates of the winning design, checked as they grow."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.replicates import Design, ReplicateBatch, Replicates, Samples, replicates_for
from distmc.batches.solver import Regions
from distmc.methods.auto.contest import Pilot, relative_spread
from distmc.samplers.base import RegionSampler
from distmc.statistics.scaled import Scaled, factor
from distmc.stopping.estimate import Estimate
from distmc.stopping.pooling import DISAGREEMENT, pool
from distmc.stopping.student import UNUSABLE
from distmc.stored import Stored
from distmc.surrogates.patches import Patches

HASTY = "the search for the integrand's peaks had not ended, so much of the integral may be missing. Raise max_evals"


@dataclass
class Winner(Stored):
    """Its estimate rests on fresh points only, so neither training nor the choice can bias it."""

    replicates: Replicates
    first: int  # Points of each replicate in the first stage.
    pilot: Pilot | None
    cross_check: Estimate | None  # From another pilot, with the cautious error of independent points.
    outlier: Samples | None = None
    hasty: bool = False  # The training was cut short.
    pools: bool = False  # With its pilot, when that is too large a part of the run to leave out.

    @staticmethod
    def of(plan: Plan, design: Design, need: float, number: int, pilot: Pilot | None, other: Pilot | None) -> "Winner":
        count = replicates_for(plan.remaining, 6) if 4 * need > plan.remaining else 8
        replicates = Replicates.of(design, plan.stream.child("final", number), count, plan.outputs)
        size = max(min(need / 8 if need >= plan.remaining else need / 1.5, 2**20), 1024, plan.min_round)
        cross_check = None
        if other is not None:
            spread = other.replicates.deviation() / math.sqrt(other.size) + other.unseen * np.abs(other.estimate.value)
            cross_check = replace(other.estimate, standard_error=np.maximum(spread, other.estimate.standard_error))
        return Winner(replicates, int(size // count), pilot, cross_check)

    def ask(self, plan: Plan) -> None:
        self.replicates.run_on(plan, self.first)

    def tell(self, batch: ReplicateBatch, summary: Any) -> Estimate | None:
        moments, tail, outlier = summary
        if self.outlier is None or outlier.log_size[0] > self.outlier.log_size[0]:
            self.outlier = outlier
        estimate = self.replicates.tell(batch, moments, tail)
        if estimate is not None and self.pools and self.pilot is not None:
            sizes = np.array([self.pilot.size, self.replicates.tail.count], float)
            pooled = pool([self.pilot.estimate, estimate], sizes**1.5)
            bias = Scaled(estimate.bias * np.ones(1), estimate.exponent).at(pooled.exponent)
            estimate = replace(pooled, bias=np.maximum(pooled.bias, bias))
        if estimate is not None and self.cross_check is not None and _disagree(estimate, self.cross_check):
            return replace(estimate, doubts=(DISAGREEMENT,))
        # Samples that do not reach the peak cannot check a surrogate there, however small their spread.
        unchecked = self.replicates.design.surrogate is not None
        if estimate is not None and self.hasty and (unchecked or relative_spread(estimate) > 0.02):
            return replace(estimate, doubts=(HASTY,))
        return estimate

    def regions(self) -> Regions | None:
        """The boxes of a piecewise surrogate with its integral in each. They share the error as they share points."""
        design, last = self.replicates.design, self.replicates.last
        sampler, surrogate = design.sampler, design.surrogate
        if not isinstance(surrogate, Patches) or not isinstance(sampler, RegionSampler) or last is None:
            return None
        leaves = surrogate.partition.descend(sampler.lower + sampler.width / 2, np.zeros(len(sampler.lower), np.int64))
        parts = sampler.width.prod(axis=1)[:, None] * surrogate.coefficients[surrogate.row[leaves], 0]
        value = Scaled(Scaled(parts, surrogate.integral.exponent).at(last.exponent), last.exponent)
        error = Scaled(np.outer(np.sqrt(sampler.probability), last.standard_error), last.exponent)
        return Regions(
            sampler.lower,
            sampler.width,
            value,
            error,
            (sampler.probability * self.replicates.tail.count).astype(np.int64),
        )

    def surprised(self, plan: Plan, estimate: Estimate, wanted: float) -> bool:
        """Whether to learn again, as when it has met something that the training missed."""
        forecast = self.pilot.error(estimate, self.replicates.tail.count) if self.pilot else math.inf
        few = plan.goal.tail_index(estimate) >= UNUSABLE and relative_spread(estimate) > max(8 * forecast, wanted, 1e-6)
        # It may also have been chosen for a looser tolerance than it now faces.
        needed = plan.goal.evals_needed(estimate, self.replicates.tail.count)
        slow = 100 * plan.spent < needed < math.inf and self.replicates.tail.count > plan.spent / 2
        return few or slow or bool(estimate.doubts)


def _disagree(a: Estimate, b: Estimate) -> bool:
    shift = factor(b.exponent, a.exponent)
    with np.errstate(over="ignore", invalid="ignore"):
        allowed = 6 * (a.standard_error + b.standard_error * shift) + a.bias + 1e-9 * np.abs(a.value)
        return bool((np.abs(a.value - b.value * shift) > allowed).mean() > 0.01)
