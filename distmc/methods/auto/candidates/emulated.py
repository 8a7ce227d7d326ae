"""Samplers that learn from a regression of f, and not from f's own points.

Near a peak only a few points have weight, but the value at every point says where the peak is. A Gaussian process
through those values costs nothing to evaluate, so samplers can take many rounds on it for each round on f.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from distmc.adapt.store import Evaluations, Store
from distmc.batches.plan import Plan
from distmc.methods.auto import blending, settings
from distmc.methods.auto.candidates.axes import Axes
from distmc.methods.auto.candidates.base import Candidate, TrainingSet
from distmc.methods.auto.candidates.faces import Faces
from distmc.methods.auto.candidates.gaussians import Gaussian, GaussianMixture
from distmc.samplers.base import Blend, PointSet, Sampler, Uniform
from distmc.samplers.mixture_fit import points_needed
from distmc.stored import Array
from distmc.surrogates import gaussian_process
from distmc.surrogates.regression import Allowance

MOST_DIM = 20  # Beyond it a Gaussian process needs more points than a density does.
SECONDS = 0.3  # That a fit takes, with its rounds.
MOST_POINTS = 768  # Of the regression. Half are the highest, and the others say where f is low.
MOST_ZEROS = 0.1  # Their share. A regression blurs the edge of a cut, which a density follows better.
AMPLE_FITS = 16  # With so many times the points that one Gaussian needs, f's own points teach as much.
POWER = 0.25  # Of f, which the regression is fitted to. It is less if most points lie far below the highest.
HEADROOM = 1.5  # Above the highest such power seen. It lets the samplers climb, but not far.
HELD_OUT = 6  # One point in so many judges the regression.
ROUNDS, ROUND_SIZE = 3, 2048  # On the regression, in each fit.


def _learners() -> list[Candidate]:
    return [Faces(name=""), Axes(name=""), Gaussian(name=""), GaussianMixture(name="")]


@dataclass(kw_only=True)
class Emulated(Candidate):
    is_slow: ClassVar[bool] = True
    search_share: ClassVar[float] = 12
    learners: list[Candidate] = field(default_factory=_learners)

    def suits(self, plan: Plan) -> bool:
        return plan.dim <= MOST_DIM and settings.seconds_to_emulate(plan, plan.max_evals) >= SECONDS

    def fit(self, data: TrainingSet) -> None:
        dim = data.points.u.shape[1]
        is_cut = len(data.w) < (1 - MOST_ZEROS) * len(data.sample.log_size)
        is_ample = data.settled and data.size > AMPLE_FITS * points_needed(dim)
        if data.seconds < SECONDS or is_cut or is_ample or (log_f := _regression(data)) is None:
            return
        store = Store()
        sampler = self.fitted or Uniform(dim)
        for key in range(ROUNDS):
            u = sampler.draw(data.rng.random((ROUND_SIZE, sampler.inputs))).u
            store.insert(key, sampler, Evaluations.of(u, log_f(u)), ROUND_SIZE)
            sampler = self._learn(TrainingSet.of(store.sample(None, len(store), data.rng), ROUND_SIZE, data.rng))
        self.fitted = sampler

    def _learn(self, data: TrainingSet) -> Blend:
        samplers: list[Sampler] = [Uniform(data.points.u.shape[1])]
        for learner in self.learners:
            learner.fit(data)
            if design := learner.design():
                samplers.append(design.sampler)
        shares = np.full(len(samplers), 1 / len(samplers))
        if data.settled:
            logs = np.array([each.log_density(data.sample.points) for each in samplers])
            shares = blending.best_shares(logs, data.sample)
        return blending.blend(samplers, shares, blending.DEFENSIVE)


def _regression(data: TrainingSet) -> Callable[[Array], Array] | None:
    """A model of ln |f| less its highest value, at points (n, d). None if f is level, or the points are too few."""
    order = np.argsort(-data.log_size, kind="stable")
    rest = data.rng.permutation(order[MOST_POINTS // 2 :])
    rows = data.rng.permutation(np.append(order[: MOST_POINTS // 2], rest[: MOST_POINTS // 2]))
    u = data.points.u[rows]
    logs = data.log_size[rows] - data.log_size.max()
    power = POWER / max(-float(np.median(logs)), 1)
    y = np.exp(power * logs)
    if not y.std():
        return None

    def fitted(count: int, normal: bool, seconds: float) -> Callable[[Array], Array] | None:
        scaled = (y[:count, None] - y.mean()) / y.std()
        fit = gaussian_process.fit(PointSet(u[:count]), scaled, Allowance(seconds, SECONDS, data.rng), normal)
        if fit is None:
            return None
        return lambda x: (fit.centred(PointSet(x)) + fit.mean)[:, 0] * y.std() + y.mean()

    n = len(y) - len(y) // HELD_OUT
    trials = {normal: fitted(n, normal, SECONDS / 4) for normal in (False, True)}
    misses = {normal: float(np.std(each(u[n:]) - y[n:])) for normal, each in trials.items() if each}
    if not misses or (model := fitted(len(y), min(misses, key=misses.__getitem__), SECONDS / 2)) is None:
        return None

    def log_f(x: Array) -> Array:
        guess = model(x)
        positive = (guess + np.hypot(guess, 2 * min(misses.values()))) / 2  # It is never surer of a zero than that.
        return np.log(np.clip(positive, 1e-300, HEADROOM)) / power

    return log_f
