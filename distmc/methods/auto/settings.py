"""The numbers that the stages of `auto` share, and how the cost of a point limits the time spent on fits."""

import math

from distmc.adapt.regressions import MOST_PAIRED_DIM
from distmc.adapt.store import FEWEST_STORED, STORE_NUMBERS
from distmc.batches.plan import Plan, floor_pow2
from distmc.stopping.estimate import FEWEST

REPLICATES = 4  # Few long ones are the most accurate, and the blocks within them steady the error.
SMALLEST_ROUND = 8 * REPLICATES  # The fewest points that give each replicate eighths to compare.
FEW_POINTS = 30  # Effective ones. With fewer, a place that holds a tenth of the integral may have none.
CLEAR_GAIN = 1.2  # Forecasts are noisy. One design is clearly better than another only by this factor.
ERRORS_A_DEVIATION = 2.5  # About what the stated error is, in standard errors.
RULE_MARGIN = 10  # The error that a rule's nodes suggest is about so many times its true one.
MOST_COVARIANCE_DIM = 64  # Beyond it a full covariance takes more points to learn than it saves.
POINTS_AN_ENTRY = 32  # Of a covariance. With fewer, a fit gains from more points.

# Shares of a run's evaluations.
SMALL_SHARE = 1 / 32  # One that can be lost without harm.
LOOK_SHARE = 1 / 8  # For a look that may find nothing.
LEARNING_SHARE = 0.25  # Up to it, learning only shortens the last replicate. Beyond it, a round must pay for itself.
LARGEST_STEP_SHARE = 1 / 3  # Of what is left, for any one round before the last stage.
BUILDING_SHARE = 0.75  # For surrogates. The rest must check them.
ROUGH_SHARE = 0.7  # For reaching a peak, and for rounds whose estimates are pooled with little loss.
ROUGH_RATE = 0.65  # Pooling loses little if the error falls more slowly than n to the minus this.
LARGEST_RUN = 2**24  # Beyond so many evaluations learning does not grow with the run, so that memory does not.

# The effective share of uniform points.
PEAKED = 0.3  # Below it, a sampler is worth learning.
NARROW = 0.05  # Below it, there may be other peaks that those points have missed.

AMPLE_ROUND = 1024  # Points that are enough for a first fit.
WIDEST_LOOK = 2**13  # Uniform points. They meet a peak of volume 1e-3 several times.
FEWEST_EVALS = 24  # To converge, however costly they are.
FEWEST_FITTED = 2**12  # Points that a sampler is fitted to, however little time there is.
MOST_FITTED = 2**14  # The same, however much time there is.

# A model of `auto`'s own time, its overhead. No clock is read, so that a seed fixes the result.
OVERHEAD_SHARE = 0.25  # Of a point's stated cost.
DEFAULT_SECONDS = 2.5  # For the whole run, if no cost is stated. So a small budget is taken to mean costly points.
MOST_DEFAULT_OVERHEAD = 2e-3  # Seconds a point. It keeps a run of 128 points under half a second.
DRAWING_SECONDS = 1e-6  # To draw a point from a mixture. A blend adds as much again.
LEARNING_SECONDS = 1e-5  # To store a point and fit to it.
FIT_SECONDS = 0.05  # To fit all the samplers to a few points.
FREE_SECONDS = 0.08  # Less time is not worth one more evaluation.


def overhead(plan: Plan) -> float:
    """The seconds of its own that `auto` may spend for each point."""
    if plan.eval_cost is not None:
        return OVERHEAD_SHARE * plan.eval_cost
    return min(DEFAULT_SECONDS / plan.max_evals, MOST_DEFAULT_OVERHEAD)


def is_overhead_limited(plan: Plan) -> bool:
    """Whether the run ends at a tolerance, and points are so cheap that a fit should wait until it is needed."""
    return not plan.goal.spends_budget and overhead(plan) < DRAWING_SECONDS


def points_a_fit(plan: Plan) -> float:
    """The evaluations whose overhead pays for one fit of the samplers."""
    return FIT_SECONDS / max(overhead(plan), 1e-12)


def seconds_to_emulate(plan: Plan, n_spent: int) -> float:
    """What one fit may take of the overhead, after so many evaluations. Only a stated cost pays for a regression."""
    return 0.0 if plan.eval_cost is None else LEARNING_SHARE * overhead(plan) * max(n_spent, AMPLE_ROUND)


def learns_throughout(plan: Plan) -> bool:
    """Whether the run ends at a tolerance, and points are so costly that every short round is worth a new fit.

    No forecast then has to say how much to learn. The rounds are pooled, and the run may converge on any of them.
    """
    return not plan.goal.spends_budget and points_a_fit(plan) <= AMPLE_ROUND


def slowdown(plan: Plan, seconds: float, n_needed: float) -> float:
    """The factor on the error that so much overhead is worth, in a run that is `n_needed` points from its tolerance."""
    if plan.goal.spends_budget:
        return 1.0
    seconds_a_point = overhead(plan) / OVERHEAD_SHARE + DRAWING_SECONDS
    n_lost = max(seconds - FREE_SECONDS, 0) / seconds_a_point
    return math.sqrt(1 + n_lost / max(n_needed, 1))


def fewest_evals(plan: Plan) -> int:
    """How many evaluations a run must have made to converge.

    A feature as high as the integrand matters if its volume exceeds rtol, and n points miss it with a chance of
    exp(-n rtol). The costlier the points, the fewer are spent on lowering that chance.
    """
    n_to_meet = -math.log1p(-plan.goal.confidence) / max(plan.goal.rtol, 1e-9)
    cheapness = DEFAULT_SECONDS / max(overhead(plan), 1e-12)
    least = min(2 * math.cbrt(cheapness), FEWEST)
    most = min(2 * math.sqrt(cheapness), WIDEST_LOOK / 2)
    return int(max(min(n_to_meet, most), least, FEWEST_EVALS))


def round_size(plan: Plan, wanted: float) -> int:
    """The largest power of two up to `wanted`, or the least that fills `min_round` if that is more."""
    return floor_pow2(max(wanted, 2 * plan.min_round - 1))


def first_round(plan: Plan) -> int:
    """The number of uniform points in the first look at the integrand."""
    wanted = min(max(int(SMALL_SHARE * plan.max_evals), 2 * SMALLEST_ROUND), AMPLE_ROUND)
    if not plan.goal.spends_budget:
        wanted = min(wanted, max(2 * fewest_evals(plan) - SMALLEST_ROUND // 2, SMALLEST_ROUND))
    return min(round_size(plan, max(wanted, plan.state_points)), floor_pow2(plan.remaining))


def widest_look(plan: Plan) -> int:
    """The number of uniform points that look for further peaks, once a narrow one has been seen."""
    useful = WIDEST_LOOK if plan.dim > 2 else WIDEST_LOOK / 2
    # Cheap points cost less than a lost peak. In many dimensions, twice as many would reach hardly any further.
    if is_overhead_limited(plan) and 2 < plan.dim <= MOST_PAIRED_DIM:
        useful *= 2
    return floor_pow2(min(2 * SMALL_SHARE * plan.max_evals, useful, STORE_NUMBERS / plan.dim))


def fitted_points(plan: Plan) -> int:
    """The most points that a sampler is fitted to: as many as time allows, and enough for a covariance."""
    in_time = max(MOST_FITTED * overhead(plan) / LEARNING_SECONDS, LEARNING_SHARE * plan.spent)
    affordable = min(max(in_time, FEWEST_FITTED), MOST_FITTED)
    wanted = max(affordable, POINTS_AN_ENTRY * min(plan.dim, MOST_COVARIANCE_DIM) ** 2)
    return int(max(min(wanted, STORE_NUMBERS // 2 // plan.dim), FEWEST_STORED))
