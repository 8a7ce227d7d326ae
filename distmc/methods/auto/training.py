"""Fitting every sampler to the store, and scoring it on the points that were held out."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.adapt.store import WeightedSample
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import blending, building, peaks, settings
from distmc.methods.auto.candidates.base import Candidate, TrainingSet
from distmc.methods.auto.candidates.gaussians import MOST_COMPONENTS
from distmc.methods.auto.candidates.table import AXES, BLEND, FACES, GAUSSIAN, MIXTURE, NO_MAP
from distmc.methods.auto.estimator import HELD_OUT
from distmc.methods.auto.state import AutoState
from distmc.samplers import mixture_fit
from distmc.samplers.base import Blend, PointSet, Sampler, Uniform, normal
from distmc.samplers.gaussians import Gaussians
from distmc.statistics.posterior import Posterior
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored

HOPELESS = 3  # A sampler whose deviation is this many times the best is behind, however few the points.
SURE_POINTS = 2000  # With many more effective points than these, a small lag is no noise either.
UNIFORM_SEARCH_SHARE = 0.3  # Beside the candidates' `search_share`.
AXES_FAVOUR = 5  # On the per-axis map's share while points are scarce, since it has the fewest parameters.
WORTH_REFITTING = 1.1  # The growth of the store.
LOG_HUGE = 180  # A quarter of the range of floats, as a sampler's tails reach far beyond its points.
FITS_FROM_AFAR = 4  # To a sample from elsewhere. One fit moves a sampler only so far.


@dataclass
class Training(Stored):
    deviations: dict[str, float] = field(default_factory=dict)  # Of each sampler's weighted values, over the integral.
    earlier: dict[str, float] = field(default_factory=dict)  # The same, as each was when it last drew points.
    n_rejections: dict[str, int] = field(default_factory=dict)  # After two, a sampler is fitted no more.
    progress: list[float] = field(default_factory=list)  # The least deviation after each fit that covered the peaks.
    anchors: Array = field(default_factory=lambda: np.zeros((0, 0)))  # Points for the surrogates to start from.
    n_fitted: int = 0  # The points that the store had been given at the last fit.
    n_recent: int = 0  # Those of them that came after the fit before.

    def is_stale(self, plan: Plan, state: AutoState) -> bool:
        """Whether the store has grown enough for a new fit."""
        if not state.covers_peaks:
            return state.store.n_drawn > self.n_fitted
        if settings.is_overhead_limited(plan) and state.surrogate_leads:
            return False
        return state.store.n_drawn > WORTH_REFITTING * self.n_fitted

    def fit(self, plan: Plan, state: AutoState) -> None:
        """Fit and score the samplers, and find out whether the points cover the integrand's peaks."""
        self.n_recent = state.store.n_drawn - self.n_fitted
        self.n_fitted = state.store.n_drawn
        rng = plan.stream.generator("fit", plan.spent)
        sample, test = split_sample(plan, state, rng)
        if sample.is_blank or (not plan.problem.log and _nears_overflow(sample)):
            return
        data = TrainingSet.of(sample, self.n_recent, rng)
        if state.is_peaked:
            data = replace(data, seconds=settings.seconds_to_emulate(plan, plan.spent))
        live = [c for c in state.candidates.values() if self.n_rejections.get(c.name, 0) < 2 or not data.settled]
        # On a mild integrand a builder may end the run before a slow fit is needed.
        skips_slow = settings.is_overhead_limited(plan) and not state.is_peaked and not self.deviations
        state.candidates |= fitted(plan, [each for each in live if not (skips_slow and each.is_slow)], data)
        live = [state.candidates[candidate.name] for candidate in live]
        is_climbing = peaks.climbing(state) is not None and any(candidate.name == MIXTURE for candidate in live)
        state.covers_peaks = data.settled and not is_climbing
        self.anchors = building.anchors(data, rng)
        self.score(plan, state, live, test)
        if state.covers_peaks:
            self._reject_laggards(state)

    def score(self, plan: Plan, state: AutoState, candidates: list[Candidate], test: WeightedSample) -> None:
        """Find the best blend of these candidates' samplers, and the deviation of that and of each."""
        samplers = samplers_of(plan, candidates)
        logs = np.array([sampler.log_density(test.points) for sampler in samplers.values()])
        shares = blending.best_shares(logs, test)
        state.shares = dict(zip(samplers, shares.tolist(), strict=True))
        densities = dict(zip(samplers, logs, strict=True)) | {BLEND: blending.log_density(logs, shares)}
        cancellation = state.cancellation()
        self.deviations = {name: deviation(test.chi_square(q), cancellation) for name, q in densities.items()}
        if settings.learns_throughout(plan):
            used = {name: each.design for name, each in state.latest.items() if name in densities and name != NO_MAP}
            chi_squares = {name: test.chi_square(each.sampler.log_density(test.points)) for name, each in used.items()}
            self.earlier = {name: deviation(value, cancellation) for name, value in chi_squares.items()}

    def _reject_laggards(self, state: AutoState) -> None:
        least = min(self.deviations.values())
        self.progress.append(least)
        limit = least * min(settings.CLEAR_GAIN + SURE_POINTS / state.store.effective_size, HOPELESS)
        for name, share in state.shares.items():
            is_needed = name in (NO_MAP, FACES) or share > 0 or state.candidates[name].evens
            if self.deviations[name] > limit and not is_needed:
                self.n_rejections[name] = self.n_rejections.get(name, 0) + 1

    def reinstate(self, errors: dict[str, float]) -> None:
        """Clear the rejections of designs with nearly the least error. A smooth map may lag only in deviation."""
        least = min(errors.values())
        self.n_rejections |= {name: 0 for name, error in errors.items() if error < settings.CLEAR_GAIN * least}

    def design(self, plan: Plan, state: AutoState, name: str, defensive: float = blending.DEFENSIVE) -> Design:
        """The design of this name. While points are few, its samplers are fitted again, to the held-out ones too."""
        shares = state.shares if name == BLEND else {name: 1.0}
        data = self._whole_sample(plan, state)
        candidates = [state.candidates[other] for other in shares if other != NO_MAP]
        refitted = {}
        if data is not None and data.settled:
            refitted = fitted(plan, [candidate for candidate in candidates if shares[candidate.name]], data)
        designs = [refitted.get(each.name, each).design() or each.design() for each in candidates]
        samplers = [design.sampler for design in designs if design is not None]
        if name != BLEND:
            return Design(samplers[0] if samplers else Uniform(plan.dim))
        return Design(blending.blend([Uniform(plan.dim), *samplers], np.array(list(shares.values())), defensive))

    def _whole_sample(self, plan: Plan, state: AutoState) -> TrainingSet | None:
        """The store with its held-out points, if another fit to that would be worth its time."""
        most = settings.fitted_points(plan)
        is_scarce = settings.FEW_POINTS < state.store.effective_size < most / HELD_OUT
        if settings.is_overhead_limited(plan) or not (state.covers_peaks and is_scarce):
            return None
        rng = plan.stream.generator("whole fit", plan.spent)
        return TrainingSet.of(state.store.sample(None, most, rng), self.n_recent, rng)

    def start_at_known_peaks(self, plan: Plan, state: AutoState) -> None:
        """Start the samplers from the head start, and from the peaks that the search for them found."""
        on_peaks = peaks.components(plan, state)
        if state.head_start is None and on_peaks is None:
            return
        self.fit(plan, state)
        self.progress = []
        state.covers_peaks = False
        clusters = None if state.head_start is None else _fit_to_head_start(plan, state, state.head_start)
        state.head_start = None
        # The mixture drops its fit to the exploration, whose few points on a narrow peak would yield to a broad one.
        if on_peaks is not None:
            peaks.climb(state, on_peaks if clusters is None else clusters + on_peaks)
        elif (mixture := peaks.mixture(state)) is not None:
            mixture.fitted = clusters


def fitted(plan: Plan, candidates: list[Candidate], data: TrainingSet, n_fits: int = 1) -> dict[str, Candidate]:
    """By name, copies of the candidates after so many fits each. The candidates are fitted side by side."""
    rngs = data.rng.spawn(len(candidates))
    rows = [(candidate, replace(data, rng=rng), n_fits) for candidate, rng in zip(candidates, rngs, strict=True)]
    return {candidate.name: candidate for candidate in plan.map(_fit, rows)}


def _fit(candidate: Candidate, data: TrainingSet, n_fits: int) -> Candidate:
    for _ in range(n_fits):
        candidate.fit(data)
    return candidate


def split_sample(plan: Plan, state: AutoState, rng: np.random.Generator) -> tuple[WeightedSample, WeightedSample]:
    """Points of the store to fit to, and others to judge by. They are the same if none can be spared."""
    store = state.store
    most = settings.fitted_points(plan)
    sample = store.sample(False, most, rng)
    test = store.sample(True, most // 2, rng)
    if store.effective_size < settings.FEW_POINTS or sample.is_blank or test.is_blank:
        sample = test = store.sample(None, most, rng)
    return sample, test


def samplers_of(plan: Plan, candidates: list[Candidate]) -> dict[str, Sampler]:
    """By name: the uniform sampler, and then those of the candidates that are fitted and have no surrogate."""
    samplers: dict[str, Sampler] = {NO_MAP: Uniform(plan.dim)}
    for candidate in candidates:
        design = candidate.design()
        if design is not None and design.surrogate is None:
            samplers[candidate.name] = design.sampler
    return samplers


def deviation(chi_square: float, cancellation: float) -> float:
    """The relative deviation of f's weighted values, from the relative variance of those of |f|."""
    return math.sqrt((1 + chi_square) * cancellation - 1)


def search_design(plan: Plan, state: AutoState) -> Design:
    """A fixed blend of all the samplers that can climb a peak. Scores that are taken on the way to one say nothing."""
    scarcity = max(1 - len(state.store) / settings.AMPLE_ROUND, 0)
    samplers: list[Sampler] = []
    shares = []
    for name, candidate in state.candidates.items():
        if candidate.search_share and (design := candidate.design()):
            samplers.append(design.sampler)
            shares.append(candidate.search_share * (1 + AXES_FAVOUR * scarcity if name == AXES else 1))
    samplers.append(Uniform(plan.dim))
    shares.append(UNIFORM_SEARCH_SHARE)
    return Design(Blend(tuple(samplers), np.array(shares) / sum(shares)))


def _nears_overflow(sample: WeightedSample) -> bool:
    """Whether the fits have followed a pole so far that one more step would make f infinite."""
    return bool(sample.log_size.max() > LOG_HUGE + max(float(log_sum(sample.log_w)), 0))


def _fit_to_head_start(plan: Plan, state: AutoState, start: Posterior) -> Gaussians | None:
    """Fit the samplers that search, but for the mixture. Returns components for that one, if there is one."""
    rng = plan.stream.generator("head start")
    log_w = np.log(start.w)
    sample = WeightedSample(PointSet(np.asfortranarray(start.u)), log_w, np.zeros(len(log_w)))
    data = replace(TrainingSet.of(sample, len(log_w), rng), settled=False)
    searching = [each for each in state.candidates.values() if each.search_share and each.name != MIXTURE]
    state.candidates |= fitted(plan, searching, data, FITS_FROM_AFAR)
    if peaks.mixture(state) is None:
        return None
    n_hints = 0 if plan.problem.hints is None else len(plan.problem.hints)
    count = max(min(int(start.size / mixture_fit.points_needed(plan.dim)), MOST_COMPONENTS // 2), n_hints)
    if count <= 1:
        return state.candidates[GAUSSIAN].fitted
    return mixture_fit.clustered(normal(start.u), log_w, count, rng)
