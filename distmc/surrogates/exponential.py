"""The exponential of a regression on logarithms, for a positive integrand whose factors multiply.

Its mean has no closed form, but it is far cheaper than f. So it is averaged over many more Sobol' points, after taking
away a plain regression whose mean is known. That average is unbiased, and its standard error is kept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from distmc.samplers.base import PointSet
from distmc.sequences import quasirandom
from distmc.sequences.streams import Stream
from distmc.stored import Array
from distmc.surrogates.regression import Allowance, Regression

CHEAPER = 32  # Than a plain regression it must be, since its mean takes many times the points of the run.
MOST_POINTS = 64  # For its mean, for each point that it was fitted to. More would take nothing from the error.
MOST_NUMBERS = 2**25  # The coordinates of those points.
SECONDS_A_NUMBER = 4e-8  # To draw one.
PARTS = 8  # Blocks, whose spread gives the error of the mean.
HEADROOM = 1.0  # Above the largest logarithm seen. A polynomial may soar where no point held it down.


@dataclass(frozen=True)
class Exponential(Regression):
    """exp(min(scale * inner + offset, top))"""

    inner: Regression  # Fitted to the logarithms, less their mean `offset`, over their deviation `scale`.
    scale: float
    offset: float
    top: float
    mean: Array
    mean_error: float = 0.0

    def centred(self, points: PointSet) -> Array:
        logs = self.scale * (self.inner.centred(points) + self.inner.mean) + self.offset
        return np.exp(np.minimum(logs, self.top)) - self.mean


def fit(
    points: PointSet, y: Array, allowance: Allowance, inner_fit: Callable[..., Regression | None]
) -> Exponential | None:
    """The exponential of `inner_fit` to ln y, for one column of positive values. `integrated` then finds its mean."""
    logs = np.log(y)
    spare = allowance._replace(seconds_a_point=allowance.seconds_a_point / CHEAPER)
    inner = inner_fit(points, (logs - logs.mean()) / logs.std(), spare)
    if inner is None:
        return None
    return Exponential(inner, float(logs.std()), float(logs.mean()), float(logs.max()) + HEADROOM, np.zeros(1))


def integrated(
    model: Exponential, plain: Regression | None, shape: tuple[int, int], allowance: Allowance
) -> Exponential:
    """The model with its mean. `shape` is that of the points that it and `plain` were fitted to."""
    n, dim = shape
    seconds_a_point = SECONDS_A_NUMBER * dim + model.inner.seconds_a_point + (plain.seconds_a_point if plain else 0)
    count = min(allowance.seconds / seconds_a_point, MOST_POINTS * n, MOST_NUMBERS / dim)
    size = 2 ** int(np.log2(max(count / PARTS, 1)))
    stream = Stream(int(allowance.rng.integers(2**62)))
    means = np.empty(PARTS)
    for part in range(PARTS):
        points = PointSet(quasirandom.draw("sobol", stream, range(1), dim, part * size, size))
        means[part] = (model.centred(points) - (plain.centred(points) if plain else 0)).mean()
    return replace(model, mean=means.mean(keepdims=True), mean_error=float(means.std(ddof=1)) / PARTS**0.5)
