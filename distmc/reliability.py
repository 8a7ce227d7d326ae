"""The entry point for the probability of an event, however rare."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

from distmc import checks
from distmc.errors import InputError
from distmc.files import PathLike
from distmc.methods.rare.solver import Levels
from distmc.options import Options, ProgressOption, Seed
from distmc.problem.distributions import Distributions
from distmc.problem.limit_state import LimitState
from distmc.runtime.entry_point import entry_point
from distmc.runtime.job import Job


@entry_point
def probability(
    g: Callable[..., Any],
    distribution: Any,
    *,
    below: float = 0.0,
    above: float | None = None,
    correlation: Any = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    rtol: float = 0.05,
    atol: float = 0.0,
    confidence: float = 0.95,
    nonfinite: str = "raise",
    on_failure: str = "raise",
    timeout: float | None = None,
    max_evals: float = 10**8,
    max_time: float | None = None,
    min_round: int = 0,
    eval_cost: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    address: str | None = None,
    resources: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    evaluations: PathLike | None = None,
    force_resume: bool = False,
    progress: ProgressOption = None,
) -> Job:
    """The probability that g(X) < `below`, or that g(X) > `above`. The other options are those of `expect`.

    Args:
        g: Maps an (n, d) array to n real values. The better they tell how near the event is, the fewer calls it takes.
        nonfinite: With "zero", a point where g is NaN counts as outside the event. Infinite values are always allowed.
        eval_cost: It has no effect, since the search takes little time of its own.

    Returns:
        A result whose `details["regions"]` lists the separate parts of the event, the largest first. Each has its
        `share` of the probability, its likeliest `point`, that point in standard normal variables (`normal_point`),
        and its `distance` from their origin.

    >>> result = distmc.probability(lambda x: abs(x[:, 0] - x[:, 1]), [stats.norm()] * 2, above=8, rng=1)
    >>> f"{result.estimate:.0e}", len(result.details["regions"])
    ('2e-08', 2)
    """
    options = Options.of(locals())
    checks.function("g", g)
    if above is not None and checks.number("below", below, -math.inf) != 0:
        raise InputError("give below or above, not both. For a band, let g be the distance from its middle")
    threshold = checks.number(*(("below", below) if above is None else ("above", above)), -math.inf)
    domain, is_above = Distributions(distribution, correlation=correlation), above is not None
    problem = LimitState(g, domain, args, vectorized, name="g", threshold=threshold, above=is_above)
    return Job.of(problem, Levels(threshold=threshold, above=is_above), options)
