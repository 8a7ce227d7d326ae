"""The numbers that tune `auto`, and how the cost of a point sets the time that it may think."""

import math

from distmc.batches.plan import Plan, floor_pow2

# Replicates. Few long ones are the most accurate, and the blocks within them steady the error.
REPLICATES, FEWEST_REPLICATES = 4, 2.5
# Where one more round must pay for itself. Below this share, learning only shortens the last replicate.
LEARNING_SHARE = 0.25
ROUGH_RATE, ROUGH_SHARE = 0.65, 0.7  # Near plain sampling's rate, pooling rounds loses little, so they may take more.
SEARCH_SHARE = 0.6  # Of the budget, for reaching a peak: without it no estimate is worth anything.
BUILDING_SHARE = 0.75  # Of the budget, for surrogates. The rest must check them.
LARGEST_WORTH = 2**24  # Beyond it learning does not grow with the budget, so that memory does not.
CLEAR_GAIN = 1.2  # Forecasts are noisy. A design must promise this much to displace points already paid for.
NARROW, PEAKED = 0.05, 0.3  # Effective shares of uniform points: below the first, look for other peaks.
SMALLEST_ROUND = 32  # Eight points a replicate: the fewest that have eighths.
MOST_RESTARTS = 4  # A pole would prompt them for ever.
POSTERIOR_SIZE = 2000  # The effective sample size to train on for, if posterior samples are wanted.
STORE_NUMBERS = 2**22  # The store's points times their width.

THINKING_SHARE = 0.25  # Of a point's stated cost.
FITTING_SHARE = 0.4  # Of the thinking on a round, for each of the two mixtures.
# Seconds for each point: drawing it from a mixture; what a blend adds; and storing it and fitting to it.
DRAWING_SECONDS, BLENDING_SECONDS, LEARNING_SECONDS = 1e-6, 1.5e-6, 1e-5
FREE_SECONDS = 0.08
# With no stated cost, a small budget means dear points: so many seconds, spread over the budget and an offset.
DEFAULT_SECONDS, DEFAULT_OFFSET = 2.5, 400
MOST_DEFAULT_THINKING = 2.8e-3  # It keeps a run of 128 points under half a second.


def thinking(plan: Plan) -> float:
    """The seconds of its own that `auto` may spend on each point. They are counted by a model, never by a clock."""
    if plan.eval_cost is not None:
        return THINKING_SHARE * plan.eval_cost
    return min(DEFAULT_SECONDS / (plan.max_evals + DEFAULT_OFFSET), MOST_DEFAULT_THINKING)


def fitting_seconds(plan: Plan, n_new: int) -> float:
    """What one sampler's fit may take after so many new points."""
    return FITTING_SHARE * thinking(plan) * n_new


def in_evaluations(plan: Plan, seconds: float) -> float:
    """What so much of its own work is worth to a run that stops at a tolerance. A little of it is free."""
    point = thinking(plan) / THINKING_SHARE + DRAWING_SECONDS
    return 0 if plan.goal.spends_budget else max(seconds - FREE_SECONDS, 0) / point


def fewest_evals(plan: Plan) -> int:
    """How many evaluations a run must have made to converge.

    A feature as high as the integrand matters if its volume exceeds rtol, and 3 / rtol points meet it 19 times in 20.
    Dearer points buy less of that insurance.
    """
    cheapness = DEFAULT_SECONDS / max(thinking(plan), 1e-12)
    least, most = min(2 * cheapness ** (1 / 3), 1000), min(2 * math.sqrt(cheapness), 4000)
    return int(max(min(3 / max(plan.goal.rtol, 1e-9), most), least, 24))


def first_round(plan: Plan) -> int:
    """The points of the first look at the integrand."""
    wanted = min(max(plan.max_evals // 32, 64), 1024)
    if not plan.goal.spends_budget:
        wanted = min(wanted, max(2 * fewest_evals(plan) - 16, 32))
    return floor_pow2(min(max(wanted, 2 * plan.min_round - 1), plan.remaining))


def widest_look(plan: Plan) -> int:
    """Where there is one narrow peak there may be others, and only uniform points find them."""
    return floor_pow2(min(plan.max_evals / 16, 2**13 if plan.dim > 2 else 2**12, STORE_NUMBERS / plan.dim))


def fitted_points(plan: Plan) -> int:
    """The most points that a sampler is fitted to. A covariance needs many more than it has entries."""
    affordable = min(max(4096, 2e9 * thinking(plan), plan.spent / 4), 2**14)
    return int(max(min(max(affordable, 32 * min(plan.dim, 64) ** 2), STORE_NUMBERS // 2 // plan.dim), 256))
