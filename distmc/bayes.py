"""The entry points for Bayesian evidence, and for the measure of a set by TPA."""

import math
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.files import PathLike
from distmc.methods.base import Method
from distmc.methods.exact_tpa import ExactTpa
from distmc.methods.table import EVIDENCE_METHODS, resolve
from distmc.options import Options, ProgressOption, Seed
from distmc.problem.distributions import Distributions
from distmc.problem.domain import MAX_DIM, Domain
from distmc.problem.hints import locate_in_prior
from distmc.problem.likelihood import Likelihood
from distmc.problem.named_prior import NamedPrior
from distmc.problem.nested_sets import NestedSets
from distmc.problem.prior import Prior
from distmc.problem.sampler import SamplerProblem, Seeds
from distmc.runtime.entry_point import entry_point
from distmc.runtime.job import Job


@entry_point
def evidence(
    log_likelihood: Callable[..., Any],
    prior_transform: Any,
    ndim: int | None = None,
    *,
    method: str | Method = "auto",
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    periodic: Any = None,
    points: Any = None,
    effective_sample_size: float | None = None,
    rtol: float = 0.05,
    atol: float = 0.0,
    confidence: float = 0.95,
    value_range: tuple[float, float] | None = None,
    stop: str | None = None,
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
    """The evidence Z, the mean of the likelihood under the prior. The other options are those of `integrate`.

    Args:
        log_likelihood: Maps (n, d) parameters to n values, which may be -inf. It may return a pair instead: those,
            and a dict of derived values for each point, which are kept with the samples.
        prior_transform: Maps (n, ndim) points of the unit cube to parameters. Or distributions, as for `expect`.
            Or a dict of distributions and fixed numbers by name: `log_likelihood` then gets a dict of columns.
        ndim: The dimension of the cube. Distributions know their own.
        method: "auto", "nested", "tempering" or "tpa", or an object such as `Nested(live_points=500)`.
        vectorized: If False, both functions take one point.
        periodic: The parameters, by name or axis, whose prior's two ends are the same point, as a phase's are.
        points: Parameters, as (k, d) or by name, at or near which the likelihood is known to peak. For "auto".
        effective_sample_size: Go on until the samples are worth so many, by default up to 2,000. For "auto".
        rtol, atol: The relative error of Z, and the absolute error of ln Z, which add up.
        value_range, stop: No method here can prove its result, so `value_range` only goes with `stop="student"`.

    Returns:
        A result with `log_z`, `log_z_error`, `samples`, `log_weights`, `log_likelihoods` and `derived`.

    >>> result = distmc.evidence(lambda x: stats.norm.logpdf(2, x[:, 0]), [stats.norm()], rng=1)
    >>> round(result.log_z, 1), round(result.resample(rng=1).mean().item(), 1)
    (-2.3, 1.0)
    """
    options = Options.of(locals() | {"log": True})
    prior, chosen = _prior(prior_transform, ndim, vectorized), resolve(method, EVIDENCE_METHODS)
    if chosen.name != "auto" and (points is not None or effective_sample_size is not None):
        raise InputError(f'points and effective_sample_size go with method="auto", not {chosen.name}')
    if points is not None:
        points = locate_in_prior(prior, prior.rows(points) if isinstance(prior, NamedPrior) else points)
    problem = Likelihood(log_likelihood, prior, args, vectorized, hints=points, periodic=_axes(prior, periodic))
    return Job.of(problem, chosen, options)


def _prior(given: Any, ndim: int | None, vectorized: bool) -> Domain:
    if callable(given) and not hasattr(given, "ppf"):
        return Prior(given, checks.whole("ndim", ndim, most=MAX_DIM), vectorized)
    prior = NamedPrior(given) if isinstance(given, Mapping) else Distributions(given, name="prior_transform")
    if ndim not in (None, prior.dim):
        raise InputError(f"ndim is {ndim}, but the prior has {prior.dim} variables")
    return prior


def _axes(prior: Domain, periodic: Any) -> tuple[int, ...]:
    axes: list[int] = []
    periodic = periodic.tolist() if isinstance(periodic, np.ndarray) else periodic
    several = isinstance(periodic, Iterable) and not isinstance(periodic, str)
    for each in periodic if several else [] if periodic is None else [periodic]:
        if isinstance(each, str) and isinstance(prior, NamedPrior):
            axes += prior.axes(each)
        elif isinstance(each, str | bool | np.bool_):
            raise InputError(f"periodic must list axes, counted from 0, or the names of a dict of priors, not {each!r}")
        else:
            axes.append(checks.whole("each axis in periodic", each, 0, prior.dim - 1))
    return tuple(sorted(set(axes)))


@entry_point
def tpa(
    shrink: Callable[..., Any],
    outer: float,
    inner: float,
    *,
    core: Callable[..., Any] | None = None,
    core_measure: float = 1.0,
    rtol: float = 0.05,
    confidence: float = 0.95,
    max_evals: float = 10**8,
    max_time: float | None = None,
    rng: Seed = None,
    workers: int | None = None,
    address: str | None = None,
    resources: Mapping[str, float] | None = None,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    force_resume: bool = False,
    progress: ProgressOption = None,
) -> Job:
    """The measure of the outermost of nested sets A(β), proved to within `rtol` if the draws are exact.

    The measure of A(β) must be continuous and rise with β. The other options are those of `integrate`; `n_evals` and
    `max_evals` count runs, and draws of `core`.

    Args:
        shrink: `shrink(rng, beta)` draws a point of A(β) for each β of an array, and returns for each the least b
            such that A(b) holds it.
        outer, inner: The β of the set to measure, which may be infinite, and that of the core.
        core: `core(rng, n)` returns n hits, or values in [0, 1], whose mean is A(inner)'s measure over `core_measure`.
        core_measure: The measure of a simple set around A(inner); without `core`, that of A(inner) itself.

    >>> def shrink(rng, side):  # Cubes in 20 dimensions
    ...     return side * rng.random(len(side)) ** (1 / 20)
    >>> result = distmc.tpa(shrink, outer=1, inner=0.5, core_measure=0.5**20, rng=1)
    >>> result.guaranteed, round(result.estimate, 1)
    (True, 1.0)
    """
    options = Options.of(locals() | {"atol": 0, "nonfinite": "raise", "min_round": 0})
    checks.function("shrink", shrink)
    if core is not None:
        checks.function("core", core)
    if not checks.number("inner", inner, -math.inf) < (
        outer if outer == math.inf else checks.number("outer", outer, -math.inf)
    ):
        raise InputError(f"inner must be below outer, but they are {inner} and {outer}")
    checks.fraction("rtol", rtol)
    method = ExactTpa(
        log_core_measure=math.log(checks.number("core_measure", core_measure, 5e-324)), has_core=bool(core)
    )
    problem = SamplerProblem(NestedSets(shrink, float(outer), float(inner), core), Seeds(), name="shrink")
    return Job.of(problem, method, options)
