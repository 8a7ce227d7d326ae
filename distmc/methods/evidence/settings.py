"""How much each part of the work may take. All of it grows with the budget, and shrinks with a point's stated cost."""

from distmc.batches.plan import Plan, floor_pow2

PATIENT_SECONDS = 1000  # What a user who states the cost of a point will spend on looking further.
FEWEST_TO_PLAN, AN_ENTRY = 1500, 20  # However dear the points; the second is for each entry of a Hessian.
SURVEY_SHARE, SURVEY_NUMBERS, FEWEST_SURVEYED, MOST_SURVEYED = 1 / 32, 2**17, 16, 2**14
SURVEYED_AN_AXIS = 1024  # Doubled for each axis: in few dimensions a narrow peak is easier to meet.
CLIMBING_SHARE, CLIMBING_EVALS, MOST_CLIMBS = 0.08, 30_000, 24  # Of one wave.
FEWEST_CLIMBS = 6  # They miss one of two equal basins 3 times in 100.
SEARCH_SHARE, DOUBTED_SHARE = 0.4, 0.78  # The second holds while the run could not converge without more.
TEMPERING_FROM, MOST_TEMPERED_DIM = 20_000, 32  # With fewer points or more axes, a quick pass seldom reaches the mass.
CHAINS_SHARE, FEWEST_CHAINS, MOST_CHAINS = 1 / 256, 8, 256  # Then one chain is a share that rtol=0.05 can ignore.
FEWEST_STEPS, STEPS, MOST_STEPS = 3, 8, 24
STEPS_AN_AXIS = 1.5  # Where that is fewer.
STEPS_POWER = 0.75  # Under 1, since many short walks do less than a few long ones.
ROUND_SHARE, SMALLEST_ROUND, USUAL_ROUND, POINTS_AN_AXIS = 1 / 32, 256, 2048, 60  # Enough to fit the next proposal to.
FEW_AXES = 400  # Points for each, where that is fewer.
SAMPLES_SHARE, USUAL_SAMPLES = 1 / 8, 2000  # The effective sample size, unless one is asked for.
USUAL_RTOL, FINE_RTOL = 0.05, 0.015  # What a run that spends its budget is held to, and what it aims for.
TOLERATED_SHARE, TOLERATED = 0.25, (0.004, 0.02)  # Of rtol, for the mass that may be missing; and its limits.


def effort(plan: Plan) -> int:
    """The budget to plan for."""
    if not plan.eval_cost:
        return plan.max_evals
    return int(min(plan.max_evals, max(PATIENT_SECONDS / plan.eval_cost, FEWEST_TO_PLAN + AN_ENTRY * plan.dim**2)))


def survey_size(plan: Plan) -> int:
    useful = min(SURVEY_NUMBERS / plan.dim, MOST_SURVEYED, SURVEYED_AN_AXIS << plan.dim)
    size = min(SURVEY_SHARE * effort(plan), useful)
    return max(floor_pow2(max(size, FEWEST_SURVEYED)), plan.min_round, plan.state_points)


def climb_cost(dim: int) -> int:
    """A quasi-Newton method takes about as many steps as there are variables, and a few to come near."""
    return (2 * dim + 4) * (dim + 12)


def n_climbs(plan: Plan) -> int:
    affordable = min(CLIMBING_SHARE * effort(plan), CLIMBING_EVALS) // climb_cost(plan.dim)
    return int(min(max(affordable, FEWEST_CLIMBS), MOST_CLIMBS))


def tempers_at_once(plan: Plan) -> bool:
    """Otherwise tempering waits until the peaks have proved a poor picture of the posterior."""
    return effort(plan) >= TEMPERING_FROM and plan.dim <= MOST_TEMPERED_DIM


def n_chains(plan: Plan) -> int:
    return max(_chains_needed(plan), plan.min_round)


def _chains_needed(plan: Plan) -> int:
    return int(max(min(CHAINS_SHARE * effort(plan), MOST_CHAINS), FEWEST_CHAINS))


def n_steps(plan: Plan) -> int:
    """Of a walk. More chains than it needs, to keep a cluster busy, take fewer."""
    usual = min(STEPS + plan.dim / 2, MOST_STEPS, 1 + STEPS_AN_AXIS * plan.dim)
    return max(round(usual * (_chains_needed(plan) / n_chains(plan)) ** STEPS_POWER), FEWEST_STEPS)


def first_round(plan: Plan) -> int:
    usual = max(min(USUAL_ROUND, FEW_AXES * plan.dim), POINTS_AN_AXIS * plan.dim)
    return int(max(min(ROUND_SHARE * effort(plan), usual), SMALLEST_ROUND, 2 * plan.min_round))


def n_samples(plan: Plan) -> float:
    return plan.n_samples or min(SAMPLES_SHARE * effort(plan), USUAL_SAMPLES)


def tolerated(plan: Plan) -> float:
    """A share of the mass that may be missing with no more than an allowance in the error."""
    return min(max(TOLERATED_SHARE * (plan.goal.rtol or USUAL_RTOL), TOLERATED[0]), TOLERATED[1])
