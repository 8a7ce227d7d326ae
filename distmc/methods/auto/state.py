"""What the stages of `auto` share: the store, the candidates, and each design's replicates with their estimate."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.adapt.local_searches import LocalSearches
from distmc.adapt.store import Evaluations, Store
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import Builder, Candidate
from distmc.methods.auto.candidates.table import FACES, NO_MAP
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.relative import relative_error, scale
from distmc.samplers.base import PointSet, Uniform
from distmc.samplers.learned import Learned
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled, factor
from distmc.statistics.weights import log_sum, normalised
from distmc.stopping.estimate import Estimate
from distmc.stopping.heavy_tails import HEAVY
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class PastRound(Stored):
    """The estimate from a sampler's round of learning, which can be pooled with the last stage's."""

    estimate: Estimate
    size: int
    n_before: int  # The evaluations that had trained its sampler.


@dataclass
class AutoState(Stored):
    candidates: dict[str, Candidate]
    for_proof: bool = False  # Then only a sampler is wanted, since a surrogate's error has no known bound.
    store: Store = field(default_factory=Store)
    log_scale: Array | None = None  # Of each output, if there are several.
    is_free: Array | bool = False  # The outputs with no tolerance, at the last estimate.

    # Replicates.
    running: dict[int, Estimator] = field(default_factory=dict)  # By key: those with points that no estimate has yet.
    latest: dict[str, Estimator] = field(default_factory=dict)  # By design: the last one that gave an estimate.
    rounds: dict[int, PastRound] = field(default_factory=dict)  # By their estimators' keys.
    last_key: int = 0

    # Where the integrand is known to lie, until the samplers have been fitted to that.
    warm_start: Learned | None = None
    head_start: Posterior | None = None  # From the user's points, or from another method.
    heads: Array | None = None  # (n, d) The highest point of each basin, once those have been told apart.
    searches: LocalSearches | None = None  # From outliers, once those have been looked for.

    # What the points have shown.
    n_surveyed: float = 0  # The effective size of the points that no fit placed.
    is_peaked: bool = True  # Whether uniform points are too inefficient to estimate with.
    covers_peaks: bool = True  # Whether the points cover the integrand, and not just the way up to it.
    shares: dict[str, float] = field(default_factory=dict)  # Of the samplers in the best blend, at the last fit.

    posteriors: list[Posterior] = field(default_factory=list)  # Samples of |f| from a checkpoint that had no store.
    n_restarts: int = 0
    restarted_at: int = 0  # The evaluations before learning last began afresh.
    n_cold: int = 0  # After a warm start, the evaluations of the run that it goes back to.

    @property
    def builders(self) -> list[Builder]:
        return [candidate for candidate in self.candidates.values() if isinstance(candidate, Builder)]

    @property
    def is_surveyed(self) -> bool:
        """Whether enough unguided points have hit the integrand that no large part of it is likely to be unseen."""
        return self.n_surveyed >= settings.FEW_POINTS

    @property
    def n_explored(self) -> int:
        """The points of the samplers that no fit placed."""
        return sum(self.latest[name].size for name in (NO_MAP, FACES) if name in self.latest)

    def uniform_points(self) -> Evaluations | None:
        """The first of the store's uniform points, if those have values and serve well."""
        points = self.store.points
        if self.is_peaked or points is None or points.values is None:
            return None
        keys = [key for key, (sampler, _) in self.store.sources.items() if isinstance(sampler, Uniform)]
        rows = np.flatnonzero(np.isin(self.store.source, keys))[: settings.AMPLE_ROUND]
        return points[rows] if len(rows) >= settings.SMALLEST_ROUND else None

    def is_smooth(self, name: str) -> bool:
        """Whether this design's weighted values are as smooth as f, so that a control variate can follow them."""
        return name == NO_MAP or (name in self.candidates and self.candidates[name].smooth)

    def new_estimator(self, plan: Plan, name: str, design: Design) -> Estimator:
        """Replicates of a design, with no points yet."""
        return Estimator.of(plan, self.new_key(), name, design, self.is_smooth(name))

    def new_key(self) -> int:
        self.last_key += 1
        return self.last_key

    def extend(
        self, plan: Plan, estimator: Estimator, lengths: list[int], stores: bool = True, background: bool = False
    ) -> None:
        """Ask for a round that brings the replicates to these lengths. If it `stores`, all its points come back."""
        self.running[estimator.key] = estimator
        plan.add(*estimator.extended(lengths, stores, self.log_scale), background=background)

    def start_round(self, plan: Plan, name: str, design: Design, size: int, background: bool = False) -> Estimator:
        """Ask for so many points of new replicates, for the store too. Returns their estimator."""
        estimator = self.new_estimator(plan, name, design)
        own_plan = plan.activity("rounds") if background else plan
        self.extend(own_plan, estimator, equal_lengths(size), background=background)
        return estimator

    def newest(self, name: str) -> Estimator | None:
        """The last estimator of this design that was started, whether or not it has given an estimate."""
        running = [estimator for estimator in self.running.values() if estimator.name == name]
        return running[-1] if running else self.latest.get(name)

    def add_to_store(self, plan: Plan, estimator: Estimator) -> None:
        """Move the points of an estimator's last round to the store: all of them, or else the heaviest."""
        sampler = estimator.design.sampler
        if estimator.unstored:
            new = Evaluations.concatenate(estimator.unstored)
            estimator.unstored = []
            self.store.add(estimator.key, sampler, new, len(new), plan.stream.generator("thin", plan.spent))
        if estimator.extremes and self.store.sources:
            new = Evaluations.concatenate(estimator.extremes)
            estimator.extremes = []
            log_own = np.log(estimator.size) + sampler.log_density(PointSet(new.u))
            rows = np.argsort(log_own - new.log_size, kind="stable")[:1]
            self.store.keep_extremes(estimator.key, new[rows], log_own[rows])

    def set_scales(self, scales: Scaled) -> None:
        """From now on a point's size is the sum of its outputs' magnitudes, each over its scale."""
        self.log_scale = np.where(scales.data > 0, scales.log(), 0)
        points = self.store.points
        if points is not None and points.values is not None:
            log_size = log_sum((points.values.log() - self.log_scale).T)
            self.store.points = replace(points, log_size=np.where(self.store.source < 0, points.log_size, log_size))

    def record(self, plan: Plan, estimator: Estimator, checked: bool = True) -> Estimate:
        """Make an estimator its design's latest, and return its estimate.

        If `checked`, the estimate's bias includes what the store's other points have found and its own have not.
        """
        index = self.tail_index(estimator)
        estimate = estimator.estimate(index)
        if checked:
            estimate = self._allowing_unexplained(plan, estimator, estimate)
        if np.max(index) < HEAVY and estimator.design.surrogate is not None:
            estimate = replace(estimate, tail=None)  # A long tail of the residuals alone is no cause for a warning.
        if self.is_peaked and self.covers_peaks and plan.outputs == 1 and self.store.effective_size:
            estimate = replace(estimate, is_bounded=self.store.tail_index() < HEAVY)
        estimate = replace(estimate, fewest=settings.fewest_evals(plan) + sum(each.spent for each in self.builders))
        estimator.recorded = estimate
        self.is_free = plan.goal.is_free
        self.latest[estimator.name] = estimator
        if not estimator.planned:
            self.running.pop(estimator.key, None)
        if estimator.key in self.store.sources and estimator.design.surrogate is None:
            self.rounds[estimator.key] = PastRound(estimate, estimator.size, estimator.n_before)
        return estimate

    def tail_index(self, estimator: Estimator) -> Array:
        """That of f's own values, or of this estimator's if no uniform points have been recorded.

        To uniform points the flank of a peak looks like a pole, so the store's highest points have the last word.
        """
        index = self.latest.get(NO_MAP, estimator).raw.tail.index()
        return np.minimum(index, self.store.tail_index()) if self.is_peaked and len(self.store) else index

    def _allowing_unexplained(self, plan: Plan, estimator: Estimator, estimate: Estimate) -> Estimate:
        raw = estimator.raw
        largest = Scaled(raw.largest() + np.abs(raw.moments.mean).max(axis=0), raw.moments.exponent)
        rng = plan.stream.generator("check", plan.spent)
        missed, term = self.store.unexplained(estimator.key, estimator.design, estimator.size, largest, rng)
        exponent = np.maximum(estimate.exponent, missed.exponent)
        shrink = factor(estimate.exponent, exponent)
        return replace(
            estimate,
            value=estimate.value * shrink,
            standard_error=estimate.standard_error * shrink,
            exponent=exponent,
            bias=estimate.bias * shrink + missed.at(exponent) + term.at(exponent),
        )

    def error_of(self, estimate: Estimate) -> float:
        """The relative error of the worst output that has a tolerance."""
        return relative_error(estimate, self.is_free)

    @property
    def estimates(self) -> dict[str, Estimate]:
        """The latest estimate of each design."""
        return {name: each.recorded for name, each in self.latest.items() if each.recorded is not None}

    @property
    def leader(self) -> str:
        """The name of the design with the most precise estimate so far."""
        estimates = self.estimates
        return min(estimates, key=lambda name: self.error_of(estimates[name]))

    @property
    def reference(self) -> Estimate:
        """The most precise estimate so far."""
        return self.estimates[self.leader]

    @property
    def surrogate_leads(self) -> bool:
        return self.latest[self.leader].design.surrogate is not None

    def cancellation(self) -> float:
        """The square of ∫|f| over |∫f|: a factor on the weights' second moment that no sampler can remove."""
        points = self.store.points
        reference = self.reference
        if points is None or points.values is None or len(reference.value) > 1 or not scale(reference).any():
            return 1.0
        log_w = self.store.log_w
        w = normalised(log_w)
        signs = np.sign(points.values.data[:, 0])
        signed = float(np.abs(signs @ w) / max(np.abs(signs) @ w, 1e-300))
        if signed > 0.5:  # Otherwise the store's own sum is mostly noise.
            return max(signed**-2, 1.0)
        log_ratio = float(log_sum(log_w) - Scaled(scale(reference), reference.exponent).log()[0])
        return math.exp(np.clip(2 * log_ratio, 0, math.log(1e40)))

    def target_error(self, plan: Plan) -> float:
        """The relative standard error that would meet the tolerance."""
        if plan.goal.spends_budget:
            return 1e-14
        reference = self.reference
        sizes = scale(reference)
        with np.errstate(over="ignore"):
            ratios = plan.goal.tolerance(reference)[sizes > 0] / sizes[sizes > 0]
        return max(float(np.min(ratios, initial=1.0)) / settings.ERRORS_A_DEVIATION, 1e-14)


def equal_lengths(size: int) -> list[int]:
    """The lengths of the usual number of replicates, with so many points in all."""
    return [size // settings.REPLICATES] * settings.REPLICATES
