"""How large the next round of learning should be, and whether it would pay."""

from distmc.batches.plan import PORTION, Plan, floor_pow2
from distmc.methods.auto import peaks, settings
from distmc.methods.auto.outlook import Outlook
from distmc.methods.auto.state import AutoState
from distmc.samplers.mixture_fit import points_needed

SEARCH_FITS = 13  # A round of the search has so many times the points that one Gaussian's fit needs, for each.
SEARCH_ROUNDS = 12  # What a search usually takes. The budget must allow so many, and later ones grow.
POOLED_LOSS = 0.25  # The share of its points that a round takes from the last stage, if its estimate is pooled.
DOUBLING_GAIN = 0.25  # The share of the error that a fit to scarce points sheds with far more of them.
MOST_GAIN = 2  # The factor by which one round is expected to lower the error, at most.


def leaves_room(plan: Plan, n_needed: float, last_size: int = 0) -> bool:
    """Whether the run is long enough to gain from one more round, with `n_needed` points still to come."""
    least = max(last_size, settings.AMPLE_ROUND / 2)
    return settings.LEARNING_SHARE * n_needed > least or n_needed >= plan.remaining


def short_round(plan: Plan, state: AutoState) -> float:
    """The size of a round in a run that learns throughout: half of what the learned samplers have drawn."""
    return max((state.store.n_drawn - state.n_explored) / 2, settings.points_a_fit(plan), 2 * settings.SMALLEST_ROUND)


def search_size(plan: Plan, state: AutoState) -> int:
    """The size of the next round on the way to a peak, or 0 if the search has had its share of the budget.

    Many small rounds climb fastest, so they grow only if that takes long.
    """
    mixture = peaks.mixture(state)
    n_gaussians = max(len(mixture.fitted) if mixture and mixture.fitted else 0, 2)
    n_spent = plan.spent - state.restarted_at
    n_needed = points_needed(min(plan.dim, settings.MOST_COVARIANCE_DIM))
    wanted = max(SEARCH_FITS * n_gaussians * n_needed, settings.AMPLE_ROUND, n_spent / SEARCH_ROUNDS)
    if settings.learns_throughout(plan):
        wanted = min(wanted, max(short_round(plan, state), n_gaussians * n_needed))
    # A peak that is not reached within the most that any run learns for is a pole.
    longest = settings.LEARNING_SHARE * settings.LARGEST_RUN
    budget = min(settings.ROUGH_SHARE * (plan.max_evals - state.restarted_at), longest)
    size = settings.round_size(plan, min(wanted, max(budget / SEARCH_ROUNDS, 2 * settings.SMALLEST_ROUND)))
    return size if size <= min(budget - n_spent, plan.remaining / 2) else 0


def free_points(plan: Plan, state: AutoState, outlook: Outlook, name: str) -> float:
    """The evaluations that are left of the share of the run which rounds of this design may take."""
    is_rough = outlook.forecasts[name].rate < settings.ROUGH_RATE
    share = settings.ROUGH_SHARE if is_rough else settings.LEARNING_SHARE
    return share * outlook.n_total - (plan.spent + plan.pending - state.restarted_at)


def round_size(plan: Plan, state: AutoState, outlook: Outlook, last_size: int, free: float, is_building: bool) -> int:
    """The size of the next training round: twice the last, as far as the `free` evaluations allow.

    While a surrogate is being built, which may yet win, rounds stay small.
    """
    size = max(settings.SMALL_SHARE * outlook.n_total, settings.SMALLEST_ROUND)
    if not is_building:
        ends_at_tolerance = outlook.n_needed < plan.remaining
        affordable = max(free, POOLED_LOSS * outlook.n_needed if ends_at_tolerance else 0)
        size = max(size, min(2 * (last_size or len(state.store)), affordable))
    elif not plan.goal.spends_budget:  # The surrogate may end the run at once.
        size = min(size, max(settings.LEARNING_SHARE * plan.spent, settings.SMALLEST_ROUND))
    if settings.learns_throughout(plan):
        size = min(size, short_round(plan, state))
    return settings.round_size(plan, min(size, 2 * settings.fitted_points(plan)))


def check_size(plan: Plan, n_nodes: int) -> int:
    """The size of the round that measures a surrogate of so many nodes, or 0 if too little would be left to use it."""
    least = max(min(PORTION, settings.SMALL_SHARE * plan.max_evals), settings.SMALLEST_ROUND)
    if settings.learns_throughout(plan):
        least = max(min(least, n_nodes), settings.SMALLEST_ROUND)
    size = floor_pow2(max(min(settings.LEARNING_SHARE * n_nodes, settings.WIDEST_LOOK), least))
    return size if size < int(settings.LARGEST_STEP_SHARE * plan.remaining) else 0


def promise(plan: Plan, n_steps: int) -> int:
    """The least size of a check that is foreseen: enough to fill the workers' time behind so many short steps.

    With a tolerance none is promised, since idle workers may guess.
    """
    size = floor_pow2(min(n_steps * PORTION, settings.LEARNING_SHARE * plan.remaining))
    return size if plan.goal.spends_budget and size >= settings.SMALLEST_ROUND else 0


def cost(plan: Plan, outlook: Outlook, name: str, size: int, free: float) -> float:
    """The factor by which a round of `size` points raises the final error, since the last stage lacks those.

    A round within the `free` evaluations costs less: it is pooled, or only shortens a replicate.
    """
    forecast = outlook.forecasts[name]
    n_needed = outlook.n_needed
    n_lost = POOLED_LOSS * size if size <= free else size
    factor = (n_needed / max(n_needed - n_lost, n_needed / 2)) ** forecast.rate
    if plan.goal.spends_budget and forecast.rate >= settings.ROUGH_RATE:  # It may halve the replicates.
        factor = max(factor, forecast.error(n_needed - size) / max(forecast.error(n_needed), 1e-300))
    return factor * settings.slowdown(plan, settings.LEARNING_SECONDS * size, n_needed)


def gain(plan: Plan, state: AutoState, size: int, last_gain: float, is_untried: bool) -> float:
    """The factor by which a round of `size` points is expected to lower the final error.

    It is larger while points are scarce, after a round that gained much, and for a sampler that has had no round.
    """
    scarcity = min(settings.POINTS_AN_ENTRY * plan.dim**2 / state.store.effective_size, 1) ** 0.5
    from_points = 1 + DOUBLING_GAIN * scarcity * size / (size + len(state.store))
    from_trying = settings.CLEAR_GAIN if is_untried else 1
    return min(from_points * max(last_gain, 1) ** 0.5 * from_trying, MOST_GAIN)
