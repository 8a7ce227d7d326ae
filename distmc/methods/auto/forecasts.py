"""What error a design would reach with more points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.auto import settings
from distmc.methods.auto.blocks import Blocks, lengths_within, precisions
from distmc.methods.auto.candidates.table import FACES, NO_MAP
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.knowledge import Knowledge, scale
from distmc.statistics.scaled import factor
from distmc.stored import Array, Stored

SPREAD_NOISE = 0.2  # Of the logarithm of the spread of a few blocks.
# How far true rates lie apart on one integrand: those of smooth maps, and those of mixtures.
RATE_SPREAD = {True: 0.1, False: 0.025}
JUMP_RATE, SMOOTH_RATE = 0.4, 0.06  # Above 1/2: over the dimension for a jump (1/2 in theory), and more if smooth.
SMOOTHNESS_SPREAD, MOST_SMOOTHNESS = 0.6, 1.5  # Between integrands, of their rates above 1/2 over the usual ones.
MAP_POWER = 0.25  # Of what a map gains in deviation, beside a rotation: the rate has counted most of that already.
CONTROL_RATE = 0.15  # How much faster the error falls under a control at least, as it improves with the points too.
CONTROL_PROGRESS = 0.75  # The share of its rate of progress so far that a control keeps up.
FIRST_POINTS, POINTS_IN_A_SECOND = 8, 2500  # Where that progress began, and where the time to fit ends it.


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


def _measured_rate(blocks: Blocks, output: int | None = None) -> tuple[float, float]:
    """How far the rate of an output, or the least, lies above 1/2, and the variance of that."""
    rate = float(blocks.summary.rate.min() if output is None else blocks.summary.rate[output])
    return rate - 0.5, SPREAD_NOISE**2 / max(math.log(max(blocks.lengths) / 4 + 1e-9) ** 2, 1e-9)


def _rate(blocks: Blocks, output: int, usual: float, smooth: bool) -> float:
    """The rate that its blocks show, drawn towards the usual one."""
    measured, noise = _measured_rate(blocks, output)
    spread = RATE_SPREAD[smooth] ** 2
    return max(((0.5 + measured) * spread + usual * noise) / (spread + noise), 0.5)


def _usual_rate(plan: Plan, known: Knowledge, name: str) -> float:
    """What a design's rate should be, by those that the other maps have reached on this integrand."""

    def excess(design: str) -> float:
        return SMOOTH_RATE + JUMP_RATE / plan.dim if known.is_smooth(design) else JUMP_RATE / (plan.dim + 1)

    total = weight = SMOOTHNESS_SPREAD**-2
    for other, estimator in known.estimators.items():
        mapped = other not in (name, FACES, NO_MAP) and estimator.design.surrogate is None
        if name != NO_MAP and (mapped or (other == NO_MAP and not known.peaked)):
            rate, noise = _measured_rate(estimator.raw)
            precision = excess(other) ** 2 / (noise + RATE_SPREAD[known.is_smooth(other)] ** 2)
            total, weight = total + precision * rate / excess(other), weight + precision
    return 0.5 + excess(name) * min(max(total / weight, 0), MOST_SMOOTHNESS)


def _control_rate(plan: Plan, estimator: Estimator, gain: float) -> float:
    """The more a control has gained from few points, the more it will from the rest."""
    n = max(estimator.n_fitted, 2 * FIRST_POINTS)
    seconds = settings.thinking(plan) * plan.max_evals
    last = min(plan.max_evals, POINTS_IN_A_SECOND * seconds**0.5, settings.REPLICATES * estimator.trainable)
    progress = CONTROL_PROGRESS * math.log(max(gain, 1)) / math.log(n / FIRST_POINTS)
    learning = math.log(max(last / n, 1)) / math.log(max(plan.max_evals / n, 2))
    return max(min(max(progress, CONTROL_RATE), 2) * learning, CONTROL_RATE * (not plan.goal.spends_budget))


def forecast(plan: Plan, known: Knowledge, name: str, deviation: float | None) -> Forecast:
    """For the worst output. `deviation` is the relative one of the design's weighted values, if the store knows it."""
    own, gain = _own(plan, known, name, deviation), name in known.candidates and known.candidates[name].extra_rate()
    if not gain or NO_MAP not in known.estimators:
        return own
    # A rotation keeps all that "no map" has, its control too, unless a round has shown otherwise.
    plain, estimator = _own(plan, known, NO_MAP, None), known.estimators.get(name)
    ratio = _own(plan, known, NO_MAP, deviation).deviation / max(plain.deviation, 1e-300)
    if estimator is not None:
        (rate, noise), (plain_rate, more) = (_measured_rate(e.raw) for e in (estimator, known.estimators[NO_MAP]))
        by_map = -math.log(max(ratio, 1e-300)) * (1 - MAP_POWER) / math.log(max(*estimator.raw.lengths, 2))
        gain = min(gain, rate + by_map - plain_rate + math.sqrt(noise + more))
    turned = replace(plain, deviation=plain.deviation * ratio**MAP_POWER, rate=plain.rate + gain)
    return min(own, turned, key=lambda each: each.error(plan.max_evals))


def _own(plan: Plan, known: Knowledge, name: str, deviation: float | None) -> Forecast:
    """From the design's own points and the store.

    The store sees large values that a design's own few points miss. Only those points tell what Sobol' points and
    a control gain, and where they are few, that is drawn towards what is usual.
    """
    usual = _usual_rate(plan, known, name)
    if name not in known.estimators:
        return Forecast(deviation or 0.0, usual)
    estimator, reference = known.estimators[name], known.reference
    blocks, summary = estimator.best()
    unit = np.where((scale(reference) > 0) & ~plan.goal.is_free, scale(reference), np.inf)

    def relative(data: Array | float, exponent: Array) -> Array:
        return data * factor(exponent, reference.exponent).clip(max=1e100) / unit

    owns, n = relative(summary.deviation, blocks.moments.exponent), max(blocks.lengths)
    worst, raw = int((owns * n**-summary.rate).argmax()), estimator.raw
    raws = relative(raw.summary.deviation, raw.moments.exponent)
    smooth = known.is_smooth(name) or estimator.design.surrogate is not None
    own, rate = float(owns[worst]), _rate(blocks, worst, usual, smooth)
    if blocks is not raw:
        faster = _control_rate(plan, estimator, float(raws[worst]) / max(own, 1e-300))
        own, rate = own * n**faster, rate + faster
    if (surrogate := estimator.design.surrogate) is not None:
        floor = float(relative(surrogate.bias, surrogate.integral.exponent).max())
        estimate = known.estimates[name]
        unseen = max(float(relative(estimate.bias, estimate.exponent).max()) - floor, 0) * estimator.size**0.5
        return Forecast(own, rate, floor / 2, unseen / 2)
    if deviation is None or not (seen := float(raws.max())):
        return Forecast(own if deviation is None else deviation, rate)
    # With several outputs the store knows only the sum of their sizes.
    own *= min(deviation / seen, 2**0.5) if plan.outputs == 1 else 1
    return Forecast(own, rate, 0.0, math.sqrt(max(deviation**2 - 2 * seen**2, 0)))
