"""The first stage of a warm start: a short uniform look, and a round of the samplers that another run learned.

Those were fixed before this run began, and a share of their points is uniform, so they cannot bias it. If they prove
poor, or a peak that they do not know shows in that look or at the user's points, the run explores as if it had none.
"""

from dataclasses import dataclass, replace

import numpy as np

from distmc.adapt.store import WeightedSample
from distmc.batches.batch import Batch
from distmc.batches.plan import Plan, floor_pow2
from distmc.batches.replicates import Design, Samples
from distmc.batches.summaries import Summary
from distmc.methods.auto import basins, blending, exploring, settings
from distmc.methods.auto.basins import HillValleyTest
from distmc.methods.auto.candidates.base import Builder, TrainingSet
from distmc.methods.auto.candidates.table import BLEND, FACES, NO_MAP
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.stage import Stage, provisional
from distmc.methods.auto.state import AutoState
from distmc.methods.auto.training import FITS_FROM_AFAR, fitted, samplers_of
from distmc.samplers.base import PointSet
from distmc.samplers.learned import Learned
from distmc.statistics.values import Values
from distmc.statistics.weights import effective_size, log_sum, normalised
from distmc.stopping.estimate import Estimate
from distmc.stored import Array

NEGLECTED = 0.01  # Of the integral. The usual rounds of learning take up a smaller part that the samplers miss.


@dataclass
class WarmStart(Stage):
    test: HillValleyTest | None = None
    heads: Array | None = None  # Of the basins, once they have been told apart.

    def ask(self, plan: Plan, state: AutoState) -> bool:
        if plan.pending:
            return True
        if BLEND not in state.latest:
            return _begin(plan, state)
        if self.test is not None or not _found_the_mass(state):
            return False
        uniform = state.latest[NO_MAP]
        logs = state.store.sizes.log_size[state.store.source == uniform.key]
        state.n_surveyed = effective_size(normalised(logs)) if logs.max() > -np.inf else 0
        if not exploring.is_narrow(state):
            return False
        self.test = HillValleyTest(_tops(state))
        return self.test.ask(plan, settings.LOOK_SHARE)

    def take_round(self, plan: Plan, state: AutoState, estimator: Estimator) -> Estimate | None:
        exploring.take_look(plan, state, estimator)
        if estimator.name != BLEND:
            return None
        exploring.uniform_estimate(plan, state)
        state.record(plan, estimator)
        return provisional(state.reference, "exploring", may_converge=False)

    def take_values(self, plan: Plan, state: AutoState, batch: Batch, summary: Summary) -> None:
        assert self.test is not None and isinstance(summary, Values)
        self.heads = self.test.tell(summary, state.log_scale)

    def serves(self, state: AutoState) -> bool:
        """Once the stage has ended: whether the other run's samplers know of every peak that has been seen."""
        if BLEND not in state.latest or not _found_the_mass(state):
            return False
        if self.heads is None:
            return True
        log_densities = state.latest[BLEND].design.sampler.log_density(PointSet(self.heads))
        return bool(log_densities.min() >= np.log(2 * blending.SEARCHING))  # More than its defensive parts reach them.


def adopt(state: AutoState) -> int:
    """Make the other run's samplers this run's own. Returns the size of the round that tested them."""
    learned = state.warm_start
    assert learned is not None
    state.warm_start = state.head_start = None
    state.is_peaked = state.n_surveyed < settings.PEAKED * state.latest[NO_MAP].size
    state.n_cold = learned.n_cold
    for builder in state.builders:
        builder.exhausted |= builder.name in learned.losers
    for name in learned.fits.keys() & state.candidates.keys():
        state.candidates[name].fitted = learned.fits[name]
    return state.latest[BLEND].size


def _begin(plan: Plan, state: AutoState) -> bool:
    """Ask for the look and the round. Returns False if there are no samplers to try, or too few points for them."""
    learned = state.warm_start
    assert learned is not None
    if learned.u is not None:
        learned = _fitted(plan, state, learned)
    names = [name for name in state.candidates if name in learned.fits and name in learned.shares]
    look = settings.LOOK_SHARE * min(learned.n_cold, plan.remaining)
    size = min(settings.round_size(plan, look / 2), settings.WIDEST_LOOK)
    if names[:1] != [FACES] or len(names) < 2 or size < settings.SMALLEST_ROUND:  # A blend needs its defensive parts.
        return False
    state.warm_start = replace(learned, fits={name: learned.fits[name] for name in names})
    look = min(floor_pow2(look), max(settings.widest_look(plan), settings.SMALLEST_ROUND))
    exploring.begin(plan, state, max(look, plan.state_points))
    samplers = samplers_of(plan, [replace(state.candidates[name], fitted=learned.fits[name]) for name in names])
    shares = np.array([learned.shares.get(name, 0) for name in samplers])
    state.start_round(plan, BLEND, Design(blending.blend(list(samplers.values()), shares, blending.SEARCHING)), size)
    return True


def _found_the_mass(state: AutoState) -> bool:
    """Whether the round has enough effective points, and lacks little of what was found at the user's points."""
    store = state.store
    own = state.latest[BLEND]
    if store.effective_size < min(settings.FEW_POINTS, own.size / 4):
        return False
    rows = np.flatnonzero(~np.isin(store.source, [own.key, state.latest[NO_MAP].key]))
    if not len(rows):
        return True
    log_density = np.log(own.size) + own.design.sampler.log_density(PointSet(store.sizes.u[rows]))
    is_heavy = store.sizes.log_size[rows] - log_density > log_sum(store.log_w) - np.log(settings.FEW_POINTS)
    return bool(normalised(store.log_w)[rows[is_heavy]].sum() <= NEGLECTED)


def _tops(state: AutoState) -> Samples:
    """The points for a hill-valley test: the look's highest, and a few of the round's to stand for the known peaks."""
    samples = state.store.sizes
    is_own = state.store.source == state.latest[BLEND].key
    own = Samples(samples.u[is_own], samples.log_size[is_own])
    others = Samples(samples.u[~is_own], samples.log_size[~is_own])
    parts = [basins.highest(own, settings.FEW_POINTS), basins.highest(others, basins.n_tested(len(others.u)))]
    return basins.highest(Samples.concatenate(parts))


def _fitted(plan: Plan, state: AutoState, points: Learned) -> Learned:
    """Samplers and their shares, from another run's evaluated points."""
    assert points.u is not None and points.log_size is not None and points.log_volume is not None
    sample = WeightedSample(PointSet(np.asfortranarray(points.u)), points.log_size, points.log_volume)
    rng = plan.stream.generator("learn from")
    data = TrainingSet.of(sample, min(len(points.u), settings.AMPLE_ROUND), rng)
    candidates = [candidate for candidate in state.candidates.values() if not isinstance(candidate, Builder)]
    candidates = list(fitted(plan, candidates, data, FITS_FROM_AFAR).values())
    samplers = samplers_of(plan, candidates)
    shares = blending.best_shares(np.array([each.log_density(sample.points) for each in samplers.values()]), sample)
    fits = {candidate.name: candidate.fitted for candidate in candidates if candidate.name in samplers}
    return Learned(plan.dim, fits, dict(zip(samplers, shares.tolist(), strict=True)), n_cold=points.n_cold)
