"""What error a design would reach with more points."""

import math
from dataclasses import dataclass

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.auto import settings
from distmc.methods.auto.blocks import lengths_within, precisions
from distmc.methods.auto.knowledge import Knowledge, scale
from distmc.statistics.scaled import factor
from distmc.stored import Array, Stored

RATE_NOISE = 3.0  # The square of the noise of ln of a spread (0.2), over that of the spread of true rates (0.12).
CONTROL_RATE = 0.15  # How much faster the error falls under a control, which improves with the points too.


@dataclass(frozen=True)
class Forecast(Stored):
    """A design's relative standard error, as a function of its points."""

    deviation: float  # With n points in a replicate, that one's error is `deviation * n**-rate`.
    rate: float
    floor: float = 0.0  # What more points do not lower.
    rare: float = 0.0  # The deviation from rare values, which neither Sobol' points nor a control lower.

    def error(self, total: float, begun: list[int] | None = None) -> float:
        """With so many further points, after replicates of these lengths."""
        lengths = lengths_within(max(int(total) + sum(begun or []), 6), begun or [])
        variance = self.deviation**2 / precisions(lengths, self.rate).sum() + self.rare**2 / sum(lengths)
        return math.sqrt(variance) + self.floor

    def points(self, error: float) -> float:
        """About how many it takes to reach this error."""
        if error <= self.floor:
            return math.inf
        count, error = settings.REPLICATES, error - self.floor
        return (
            count * min(self.deviation / count**0.5 / error, 1e9) ** (1 / self.rate) + min(self.rare / error, 1e9) ** 2
        )


def forecast(plan: Plan, known: Knowledge, name: str, deviation: float | None) -> Forecast:
    """For the worst output. `deviation` is the relative one of the design's weighted values, if the store knows it.

    The store sees large values that a design's own few points miss. Only those points tell what Sobol' points and
    a control gain, and where they are few, that is drawn towards what is usual.
    """
    smooth = known.is_smooth(name)
    usual = 0.5 + (0.06 + 0.4 / plan.dim if smooth else 0.4 / (plan.dim + 1))
    if name not in known.estimators:
        return Forecast(deviation or 0.0, usual)
    estimator, reference = known.estimators[name], known.reference
    blocks, summary = estimator.best()
    unit = np.where(scale(reference) > 0, scale(reference), np.inf)

    def relative(data: Array | float, exponent: Array) -> Array:
        return data * factor(exponent, reference.exponent).clip(max=1e100) / unit

    owns, n = relative(summary.deviation, blocks.moments.exponent), max(blocks.lengths)
    worst, lever = int((owns * n**-summary.rate).argmax()), math.log(max(n / 4, 1)) ** 2
    rate = (lever * float(summary.rate[worst]) + RATE_NOISE * usual) / (lever + RATE_NOISE)
    own, rate = float(owns[worst]), max(rate, 0.5)
    if blocks is not estimator.raw:
        own, rate = own * n**CONTROL_RATE, rate + CONTROL_RATE
    if (surrogate := estimator.design.surrogate) is not None:
        floor = float(relative(surrogate.bias, surrogate.integral.exponent).max())
        estimate = known.estimates[name]
        unseen = max(float(relative(estimate.bias, estimate.exponent).max()) - floor, 0) * estimator.size**0.5
        return Forecast(own, rate, floor / 2, unseen / 2)
    raw = float(relative(estimator.raw.summary().deviation, estimator.raw.moments.exponent).max())
    if deviation is None or not raw:
        return Forecast(own if deviation is None else deviation, rate)
    if plan.outputs > 1:  # The store knows only the sum of the outputs' sizes.
        return Forecast(own, rate, 0.0, math.sqrt(max(deviation**2 - 2 * raw**2, 0)))
    return Forecast(own * min(deviation / raw, 2**0.5), rate, 0.0, math.sqrt(max(deviation**2 - 2 * raw**2, 0)))
