"""Control variates by cross-fitting: each replicate is corrected by a regression on the other replicates.

A regression is a function of the uniform numbers behind the sampler, fitted to the weighted values. Its mean is known,
and it is independent of the replicate that it corrects. So every point both trains and estimates, without bias.
"""

from dataclasses import dataclass

import numpy as np

from distmc.adapt.regressions import REGRESSIONS, Regressions
from distmc.batches.fitting import Map
from distmc.batches.plan import floor_pow2
from distmc.samplers.base import PointSet
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Stored
from distmc.surrogates import exponential
from distmc.surrogates.exponential import Exponential
from distmc.surrogates.regression import Allowance, Regression

MOST_OUTPUTS = 16  # They share one kernel or one set of terms, which suits each less as they grow.
USEFUL = 0.9  # The share of the error that a costlier choice must get below.
TRIAL_POINTS = 4096  # Enough to rank the regressions.
BLOCK_COUNTS = (8, 16, 64)  # Into which the trial points are cut, to see how the error of a Sobol' mean falls.


@dataclass(frozen=True)
class Control(Stored):
    """A control variate: a regression less its mean, in the units of the weighted values."""

    regression: Regression
    scale: Scaled  # Of each output.
    is_complex: bool  # If so, each output has two columns in the regression.

    def correct(self, points: PointSet, values: Scaled) -> Scaled:
        """The values (n, outputs) at these uniform numbers, less the control."""
        guess = np.ascontiguousarray(self.regression.centred(points))
        if self.is_complex:
            guess = guess.view(complex)
        return values.plus(Scaled(-guess, np.zeros(1)).times(self.scale))


class Fold:
    """All the replicates but one, to which that one's control is fitted."""

    def __init__(self, inputs: list[Array], values: list[Scaled], left_out: int, allowance: Allowance) -> None:
        others = [k for k in range(len(values)) if k != left_out]
        # Interleaved, so that the first points of the training set are as even as those of a replicate.
        order = np.argsort(np.concatenate([np.arange(len(inputs[k])) for k in others]), kind="stable")
        points = PointSet(np.concatenate([inputs[k].T for k in others], axis=1)[:, order].T)
        y = Scaled.concatenate([values[k] for k in others])[order]
        self.exponent = y.exponent
        self.is_complex = np.iscomplexobj(y.data)
        self.regressions = Regressions(points, y.data, allowance)

    def control(self, name: str, plain: str | None) -> Control | None:
        """The control from the regression of this name. A `plain` one helps to find the mean of an exponential."""
        fits = self.regressions
        regression = fits.fit(name)
        if regression is None:
            return None
        if isinstance(regression, Exponential):
            helper = fits.fit(plain) if plain else None
            regression = exponential.integrated(regression, helper, fits.points.u.shape, fits.allowance)
        return Control(regression, Scaled(fits.scale, self.exponent), self.is_complex)


def _replicate_error(residuals: Array) -> float:
    """A forecast of the error of a replicate's mean: the geometric mean of what its points and its blocks suggest."""
    n = floor_pow2(len(residuals))
    errors = []
    for size in {1, *(max(n // count, 1) for count in BLOCK_COUNTS)}:
        means = residuals[:n].reshape(-1, size, residuals.shape[1]).mean(axis=1)
        errors.append(means.std(axis=0) / np.sqrt(len(means)))
    return float(np.exp(np.log(np.maximum(errors, 1e-150)).mean()))


def cross_fit(
    inputs: list[Array], values: list[Scaled], total: Allowance, map_fits: Map
) -> tuple[str, list[Control]] | None:
    """The name of the regression that does best on the first replicate, and a control of that kind for each replicate.

    `inputs` are the replicates' uniform numbers (n, d), and `values` their weighted values. The seconds of the `total`
    allowance are for all the fits together. Returns None if no regression helps.
    """
    seconds = total.seconds / (len(REGRESSIONS) + len(values) - 1)
    allowances = [Allowance(seconds, total.seconds_a_point, rng) for rng in total.rng.spawn(len(values))]
    first = Fold(inputs, values, 0, allowances[0])
    points = PointSet(inputs[0][:TRIAL_POINTS])
    with np.errstate(over="ignore", invalid="ignore"):  # A trial value may dwarf all the training values.
        held_out = values[0][:TRIAL_POINTS].at(first.exponent)
    errors = first.regressions.errors(points, held_out, _replicate_error, map_fits)
    useful = [name for name in errors if name and errors[name] < USEFUL * errors[None]]
    plain = next((name for name in useful if name in REGRESSIONS), None)
    for name in useful:
        if name != plain and errors[name] >= USEFUL * errors[plain]:
            continue  # Finding an exponential's mean is costly.
        (control,) = [first.control(name, plain)] if name == plain else map_fits(Fold.control, [(first, name, plain)])
        assert control is not None
        # The error of an exponential's mean does not fall with the replicate's length, as the trial's error would.
        of_mean = control.regression.mean_error * np.sqrt(len(inputs[0]) / len(points.u))
        if name == plain or np.hypot(errors[name], of_mean) < errors[plain]:
            others = [(Fold(inputs, values, k, allowances[k]), name, plain) for k in range(1, len(values))]
            controls = [control, *filter(None, map_fits(Fold.control, others))]
            return (name, controls) if len(controls) == len(values) else None
    return None
