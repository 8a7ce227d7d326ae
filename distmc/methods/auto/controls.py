"""Control variates by cross-fitting: each replicate is corrected by a regression on the other replicates.

A regression is a function of the uniform numbers behind the sampler, fitted to the weighted values. Its mean is known,
and it is independent of the replicate that it corrects. So every point both trains and estimates, without bias.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from distmc.samplers.base import PointSet
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Stored
from distmc.surrogates import exponential, gaussian_process, network, sparse_polynomial
from distmc.surrogates.exponential import Exponential
from distmc.surrogates.regression import Allowance, Regression

REGRESSIONS: dict[str, Callable[[PointSet, Array, Allowance], Regression | None]] = {
    "polynomial": partial(sparse_polynomial.fit, normal=False),
    "polynomial of normal variables": partial(sparse_polynomial.fit, normal=True),
    "gaussian process": partial(gaussian_process.fit, normal=False),
    "gaussian process of normal variables": partial(gaussian_process.fit, normal=True),
    "network": network.fit,
}
FOR_LOGARITHMS = "polynomial of normal variables"  # Besides the best plain one. It is exact for a log-normal f.
MOST_OUTPUTS = 16  # They share one kernel or one set of terms, which suits each less as they grow.
USEFUL = 0.9  # Of the error without it. Short of that, the other replicates are not fitted.
TRIAL_POINTS = 4096  # Enough to rank the regressions.


@dataclass(frozen=True)
class Control(Stored):
    regression: Regression
    scale: Scaled  # Of each output. A complex one has two columns in the regression.
    is_complex: bool

    def correct(self, points: PointSet, values: Scaled) -> Scaled:
        guess = np.ascontiguousarray(self.regression.centred(points))
        return values.plus(Scaled(-(guess.view(complex) if self.is_complex else guess), np.zeros(1)).times(self.scale))


class Fold:
    """The replicates other than one, to fit that one's control to."""

    def __init__(self, inputs: list[Array], values: list[Scaled], left_out: int, allowance: Allowance) -> None:
        others = [k for k in range(len(values)) if k != left_out]
        # Interleaved, so that the first points of the training set are as even as those of a replicate.
        order = np.argsort(np.concatenate([np.arange(len(inputs[k])) for k in others]), kind="stable")
        self.points = PointSet(np.concatenate([inputs[k].T for k in others], axis=1)[:, order].T)
        y, self.allowance = Scaled.concatenate([values[k] for k in others])[order], allowance
        self.scale = Scaled(y.data.std(axis=0), y.exponent)
        self.y = y.data / np.where(self.scale.data > 0, self.scale.data, 1)
        self.is_positive = self.y.shape[1] == 1 and np.isrealobj(self.y) and bool(self.y.min() > 0)
        self.plain: dict[str, Regression | None] = {}

    def control(self, regression: Regression | None) -> Control | None:
        return None if regression is None else Control(regression, self.scale, np.iscomplexobj(self.y))

    def fit(self, name: str) -> Regression | None:
        if name not in self.plain and self.scale.data.any():
            self.plain[name] = REGRESSIONS[name](
                self.points, (self.y - self.y.mean(axis=0)).view(float), self.allowance
            )
        return self.plain.get(name)

    def fit_logarithms(self, name: str) -> Exponential | None:
        usable = self.is_positive and self.scale.data.any() and np.log(self.y).std() > 0
        return exponential.fit(self.points, self.y, self.allowance, REGRESSIONS[name]) if usable else None

    def integrated(self, model: Exponential | None, plain: str | None) -> Exponential | None:
        helper = self.fit(plain) if plain else None
        return None if model is None else exponential.integrated(model, helper, self.points.u.shape, self.allowance)


def _error(values: Array) -> float:
    """A forecast of a replicate's error, as the mean of ln of the errors that its points and its blocks suggest."""
    n = 1 << len(values).bit_length() - 1
    sizes = sorted({1, max(n // 64, 1), max(n // 16, 1), max(n // 8, 1)})
    errors = [values[:n].reshape(-1, k, values.shape[1]).mean(axis=1).std(axis=0) * (k / n) ** 0.5 for k in sizes]
    return float(np.exp(np.log(np.maximum(errors, 1e-150)).mean()))


def cross_fit(
    inputs: list[Array], values: list[Scaled], seconds: float, seconds_a_point: float, rng: np.random.Generator
) -> tuple[str, list[Control]] | None:
    """The regression that does best on the first replicate, fitted for each. None if none helps."""
    allowance = Allowance(seconds / (len(REGRESSIONS) + len(values) - 1), seconds_a_point, rng)
    first, trial, tried = (
        Fold(inputs, values, 0, allowance),
        PointSet(inputs[0][:TRIAL_POINTS]),
        values[0][:TRIAL_POINTS],
    )
    rest = (Fold(inputs, values, k, allowance) for k in range(1, len(values)))
    exponent = np.maximum(first.scale.exponent, tried.exponent)

    def error(regression: Regression | None) -> float:
        control = first.control(regression)
        return _error((tried if control is None else control.correct(trial, tried)).at(exponent))

    errors = {name: error(first.fit(name)) for name in REGRESSIONS}
    best = min(errors, key=errors.__getitem__)
    plain, least = (best, errors[best]) if errors[best] < USEFUL * error(None) else (None, USEFUL * error(None))
    logarithmic = {name: first.fit_logarithms(name) for name in dict.fromkeys([best, FOR_LOGARITHMS])}
    logs = min(logarithmic, key=lambda name: error(logarithmic[name]))
    model = first.integrated(logarithmic[logs], plain) if error(logarithmic[logs]) < USEFUL * least else None
    # The error of its mean does not fall with the replicate's length, as that of the trial points would.
    of_mean = model and model.mean_error * first.scale.at(exponent)[0] * (len(inputs[0]) / len(trial.u)) ** 0.5
    if model and np.hypot(error(model), of_mean or 0) < least:
        name = f"{logs}, of logarithms"
        found = [first.control(model), *(f.control(f.integrated(f.fit_logarithms(logs), plain)) for f in rest)]
    elif plain:
        name, found = plain, [fold.control(fold.fit(plain)) for fold in itertools.chain([first], rest)]
    else:
        return None
    controls = [control for control in found if control is not None]
    return (name, controls) if len(controls) == len(found) else None
