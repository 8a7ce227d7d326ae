"""What error a design would reach with more points."""

import math
from dataclasses import dataclass, replace

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.auto import settings
from distmc.methods.auto.blocks import Blocks, lengths_within, precisions
from distmc.methods.auto.candidates.table import FACES, NO_MAP
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.relative import scale
from distmc.methods.auto.state import AutoState
from distmc.statistics.scaled import factor
from distmc.stored import Array, Stored

SPREAD_NOISE = 0.2  # Of the logarithm of the spread of a few blocks.
SMOOTH_SCATTER = 0.1  # How far the true rates of smooth maps lie apart on one integrand.
ROUGH_SCATTER = 0.025  # The same for mixtures, whose weighted values jump.
JUMP_RATE = 0.4  # Over the dimension: by how much the rate of a jump exceeds 1/2. In theory this is 1/2.
SMOOTH_RATE = 0.06  # What a smooth map usually adds to that.
SMOOTHNESS_SCATTER = 0.6  # Between integrands, of their rates above 1/2 over the usual ones.
MAP_POWER = 0.25  # Of what a map gains in deviation, beside a rotation: the rate has counted most of that already.
CONTROL_RATE = 0.15  # How much faster the error falls under a control at least, as it improves with the points too.
CONTROL_PROGRESS = 0.75  # The share of its rate of progress so far that a control keeps up.
POINTS_IN_A_SECOND = 2500  # That a control can be fitted to. They grow with the root of the time.


@dataclass(frozen=True)
class Forecast(Stored):
    """A design's relative standard error, as a function of its points."""

    deviation: float  # With n points in a replicate, that one's error is `deviation * n**-rate`.
    rate: float
    floor: float = 0.0  # What more points do not lower.
    rare: float = 0.0  # The deviation from rare values, which neither Sobol' points nor a control lower.

    def error(self, n_more: float, begun: list[int] | None = None) -> float:
        """The error after so many further points, in replicates that have begun at these lengths."""
        begun = begun or []
        lengths = lengths_within(max(int(n_more) + sum(begun), 2 * settings.REPLICATES), begun)
        variance = self.deviation**2 / precisions(lengths, self.rate).sum() + self.rare**2 / sum(lengths)
        return math.sqrt(variance) + self.floor

    def points(self, error: float) -> float:
        """About how many points it takes to reach this error."""
        if error <= self.floor:
            return math.inf
        error -= self.floor
        count = settings.REPLICATES
        length = min(self.deviation / count**0.5 / error, 1e9) ** (1 / self.rate)
        return count * length + min(self.rare / error, 1e9) ** 2


def forecast(plan: Plan, state: AutoState, name: str, deviation: float | None = None) -> Forecast:
    """A design's forecast for its worst output. `deviation` is the store's relative one of its weighted values."""
    own = _own(plan, state, name, deviation)
    extra_rate = state.candidates[name].extra_rate() if name in state.candidates else 0
    if not extra_rate or NO_MAP not in state.latest:
        return own
    # A rotation keeps all that "no map" has, its control too, unless a round has shown otherwise.
    plain = _own(plan, state, NO_MAP, None)
    ratio = _own(plan, state, NO_MAP, deviation).deviation / max(plain.deviation, 1e-300)
    if name in state.latest:
        blocks = state.latest[name].raw
        rate, noise = _measured_rate(blocks)
        plain_rate, plain_noise = _measured_rate(state.latest[NO_MAP].raw)
        by_map = -math.log(max(ratio, 1e-300)) * (1 - MAP_POWER) / math.log(max(*blocks.lengths, 2))
        extra_rate = min(extra_rate, rate + by_map - plain_rate + math.sqrt(noise + plain_noise))
    rotated = replace(plain, deviation=plain.deviation * ratio**MAP_POWER, rate=plain.rate + extra_rate)
    return min(own, rotated, key=lambda each: each.error(plan.max_evals))


def _own(plan: Plan, state: AutoState, name: str, deviation: float | None) -> Forecast:
    """The forecast from the design's own points and the store.

    The store sees large values that a design's own few points miss. Only those points tell what Sobol' points and
    a control gain, and where they are few, that is drawn towards what is usual.
    """
    usual_rate = _usual_rate(plan, state, name)
    if name not in state.latest:
        return Forecast(deviation or 0.0, usual_rate)
    estimator = state.latest[name]
    reference = state.reference
    unit = np.where((scale(reference) > 0) & ~plan.goal.is_free, scale(reference), np.inf)

    def relative(data: Array | float, exponent: Array) -> Array:
        return data * factor(exponent, reference.exponent).clip(max=1e100) / unit

    if plan.goal.spends_budget and (of_rule := estimator.rule_error()) is not None:
        error = float(relative(of_rule, estimator.raw.moments.exponent).max()) / settings.ERRORS_A_DEVIATION
        return Forecast(0.0, 0.5, floor=error / settings.RULE_MARGIN)
    blocks, spread = estimator.best()
    n = max(blocks.lengths)
    deviations = relative(spread.deviation, blocks.moments.exponent)
    raw_deviations = relative(estimator.raw.spread.deviation, estimator.raw.moments.exponent)
    worst = int((deviations * n**-spread.rate).argmax())
    surrogate = estimator.design.surrogate
    own = float(deviations[worst])
    rate = _shrunk_rate(blocks, worst, usual_rate, state.is_smooth(name) or surrogate is not None)
    if blocks is not estimator.raw:
        faster = _control_rate(plan, estimator, float(raw_deviations[worst]) / max(own, 1e-300))
        own *= n**faster
        rate += faster
    if surrogate is not None:
        floor = float(relative(surrogate.bias, surrogate.integral.exponent).max())
        estimate = state.estimates[name]
        unseen = max(float(relative(estimate.bias, estimate.exponent).max()) - floor, 0) * estimator.size**0.5
        return Forecast(own, rate, floor / 2, unseen / 2)
    seen = float(raw_deviations.max())
    if deviation is None or not seen:
        return Forecast(own if deviation is None else deviation, rate)
    if plan.outputs == 1:  # With several, the store knows only the sum of their sizes.
        own *= min(deviation / seen, math.sqrt(2))
    rare = math.sqrt(max(deviation**2 - 2 * seen**2, 0))
    if blocks is not estimator.raw and not plan.goal.spends_budget:  # No control lowers the allowance for f's own tail.
        estimate = state.estimates[name]
        allowance = float(relative(estimate.bias, estimate.exponent).max()) / settings.ERRORS_A_DEVIATION
        if np.any(estimate.bias > settings.ERRORS_A_DEVIATION * estimate.standard_error):
            rare = max(rare, allowance * estimator.size**0.5)
    return Forecast(own, rate, rare=rare)


def _measured_rate(blocks: Blocks, output: int | None = None) -> tuple[float, float]:
    """How far the rate of an output, or the least rate, lies above 1/2; and the variance of that measurement."""
    rates = blocks.spread.rate
    rate = float(rates.min() if output is None else rates[output])
    return rate - 0.5, SPREAD_NOISE**2 / max(math.log(max(blocks.lengths) / 4 + 1e-9) ** 2, 1e-9)


def _prior_variance(is_smooth: bool) -> float:
    """The variance of a design's true rate around the usual one."""
    return (SMOOTH_SCATTER if is_smooth else ROUGH_SCATTER) ** 2


def _shrunk_rate(blocks: Blocks, output: int, usual: float, is_smooth: bool) -> float:
    """The rate that the blocks show, drawn towards the usual one as far as it is noisy."""
    measured, noise = _measured_rate(blocks, output)
    prior = _prior_variance(is_smooth)
    return max(((0.5 + measured) * prior + usual * noise) / (prior + noise), 0.5)


def _usual_rate(plan: Plan, state: AutoState, name: str) -> float:
    """What a design's rate should be, going by those that the other maps have reached on this integrand."""

    def excess(design: str) -> float:
        return SMOOTH_RATE + JUMP_RATE / plan.dim if state.is_smooth(design) else JUMP_RATE / (plan.dim + 1)

    total = weight = SMOOTHNESS_SCATTER**-2
    for other, estimator in state.latest.items():
        is_map = other not in (name, FACES, NO_MAP) and estimator.design.surrogate is None
        if name != NO_MAP and (is_map or (other == NO_MAP and not state.is_peaked)):
            rate, noise = _measured_rate(estimator.raw)
            precision = excess(other) ** 2 / (noise + _prior_variance(state.is_smooth(other)))
            total += precision * rate / excess(other)
            weight += precision
    return 0.5 + excess(name) * float(np.clip(total / weight, 0, 1 + SMOOTHNESS_SCATTER))


def _control_rate(plan: Plan, estimator: Estimator, gain: float) -> float:
    """What a control adds to the rate. The more it has gained from few points, the more it will from the rest."""
    n_first = settings.SMALLEST_ROUND / settings.REPLICATES  # From which it is taken to have gained nothing.
    n = max(estimator.n_fitted, 2 * n_first)
    progress = CONTROL_PROGRESS * math.log(max(gain, 1)) / math.log(n / n_first)
    seconds = settings.overhead(plan) * plan.max_evals
    n_last = min(plan.max_evals, POINTS_IN_A_SECOND * seconds**0.5, settings.REPLICATES * estimator.trainable)
    share_learning = math.log(max(n_last / n, 1)) / math.log(max(plan.max_evals / n, 2))
    rate = float(np.clip(progress, CONTROL_RATE, 2)) * share_learning
    return rate if plan.goal.spends_budget else max(rate, CONTROL_RATE)
