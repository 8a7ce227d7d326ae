"""How large the next round of learning should be, and whether it would pay."""

from distmc.batches.plan import PORTION, Plan, floor_pow2
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.table import MIXTURE
from distmc.methods.auto.knowledge import Knowledge
from distmc.methods.auto.outlook import Outlook
from distmc.samplers.mixture_fit import points_needed

# A search round has so many times the points that a fit needs, for each component and at least; and so many at least.
SEARCH_FITS, FEWEST_SEARCH_FITS, SEARCH_POINTS, SEARCH_POINTS_AN_AXIS = 11, 28, 1400, 22
QUICK_SEARCHES, SEARCH_GROWTH, MOST_GROWTHS = 12, 1.1, 50  # After so many rounds, each is so much larger.
SEARCH_ROUNDS, SMALLEST_SEARCH_ROUND, LARGEST_SEARCH_ROUND = 20, 64, 2**18  # The first is what a budget must allow.
LARGEST_SEARCH = 2**22  # A peak that is not reached by then is a pole.
SMALLEST_SHARE = 1 / 32  # Of the run, for a round.
CHECKING_SHARE, LARGEST_CHECK = 0.2, 2**13  # Of a surrogate's nodes.
LARGEST_CHECK_SHARE = 0.25  # Of the budget that is left.
BESIDE_BUILDER = 0.25  # Of the evaluations so far, for a round that a builder may make needless.
TRAILING_SHARE = 1 / 32  # Of the points still needed. Trailing ones teach a round late, which must cost little.
POOLED_LOSS = 0.25  # Of its points, that a round within the learning share takes from the last stage.
AMPLE_POINTS = 100  # For each entry of a covariance. With fewer, a fit gains from more.
DOUBLING_GAIN, MOST_GAIN = 0.25, 2  # What a fit to scarce points gains from far more of them; and from anything.


def search_size(plan: Plan, known: Knowledge, n_searches: int) -> int:
    """A round on the way to a peak, or 0. Many small ones climb fastest, and they grow only if that takes long."""
    mixture = known.candidates.get(MIXTURE)
    fits = max(SEARCH_FITS * (len(mixture.fitted) if mixture and mixture.fitted else 1), FEWEST_SEARCH_FITS)
    wanted = fits * points_needed(min(plan.dim, settings.MOST_COVARIANCE_DIM))
    wanted = max(wanted, SEARCH_POINTS, SEARCH_POINTS_AN_AXIS * plan.dim)
    wanted *= SEARCH_GROWTH ** min(max(n_searches - QUICK_SEARCHES, 0), MOST_GROWTHS)
    size = _rounded(plan, min(wanted, max(plan.max_evals / SEARCH_ROUNDS, SMALLEST_SEARCH_ROUND), LARGEST_SEARCH_ROUND))
    allowed = min(settings.SEARCH_SHARE * (plan.max_evals - known.began), LARGEST_SEARCH) - (plan.spent - known.began)
    return size if size <= min(allowed, plan.remaining / 2) else 0


def free_points(plan: Plan, known: Knowledge, outlook: Outlook, name: str) -> float:
    """What is left of the share of the run that rounds of this design may take."""
    share = settings.ROUGH_SHARE if outlook.forecasts[name].rate < settings.ROUGH_RATE else settings.LEARNING_SHARE
    return share * outlook.worth - (plan.spent + plan.pending - known.began)


def round_size(plan: Plan, known: Knowledge, outlook: Outlook, last: int, free: float, building: bool) -> int:
    """Twice the last, as far as is free. While a builder may yet win, rounds stay small."""
    size, need = max(SMALLEST_SHARE * outlook.worth, settings.SMALLEST_ROUND), outlook.need
    if not building:
        size = max(size, min(2 * (last or len(known.store)), max(free, POOLED_LOSS * need * (need < plan.remaining))))
    elif not plan.goal.spends_budget:  # The builder may end the run at once.
        size = min(size, max(int(BESIDE_BUILDER * plan.spent), settings.SMALLEST_ROUND))
    return _rounded(plan, min(size, 2 * settings.fitted_points(plan)))


def trailing_lengths(plan: Plan, outlook: Outlook, lengths: list[int]) -> list[int] | None:
    """A round's replicates with a few more points, for workers to do during its slowest call and the next fit."""
    more = floor_pow2(max(PORTION, plan.min_round))
    if more > TRAILING_SHARE * min(outlook.need, plan.remaining) or plan.problem.is_likelihood:
        return None
    each = min(lengths[0], more)
    return [length + each * (k < more // each) for k, length in enumerate(lengths)]


def check_size(plan: Plan, n_nodes: int) -> int:
    """The round that measures a surrogate built from so many nodes, or 0 if too little would be left to use it."""
    least = max(min(PORTION, SMALLEST_SHARE * plan.max_evals), settings.SMALLEST_ROUND)
    size = floor_pow2(max(min(CHECKING_SHARE * n_nodes, LARGEST_CHECK), least))
    return size if size < int(LARGEST_CHECK_SHARE * plan.remaining) else 0


def _rounded(plan: Plan, size: float) -> int:
    return floor_pow2(max(size, 2 * plan.min_round - 1))


def cost(plan: Plan, outlook: Outlook, name: str, size: int, free: float) -> float:
    """The factor by which a round raises the final error. A free one is pooled, or only shortens a replicate."""
    forecast, need = outlook.forecasts[name], outlook.need
    factor = (need / max(need - size * (POOLED_LOSS if size <= free else 1), need / 2)) ** forecast.rate
    if plan.goal.spends_budget and forecast.rate >= settings.ROUGH_RATE:  # It may halve the replicates.
        factor = max(factor, forecast.error(need - size) / max(forecast.error(need), 1e-300))
    return factor * settings.slowdown(plan, settings.LEARNING_SECONDS * size, need)


def gain(plan: Plan, known: Knowledge, size: int, last_gain: float, untried: bool) -> float:
    """The factor by which it should lower it: more while points are scarce, and the root of the last gain anyway."""
    scarcity = min(AMPLE_POINTS * plan.dim**2 / known.store.effective_size, 1) ** 0.5
    from_points = 1 + DOUBLING_GAIN * scarcity * size / (size + len(known.store))
    return min(from_points * max(last_gain, 1) ** 0.5 * (settings.CLEAR_GAIN if untried else 1), MOST_GAIN)
