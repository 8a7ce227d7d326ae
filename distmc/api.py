"""The entry points for integrals, means, expectations and sums. The run options mean the same in all."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from distmc import checks
from distmc.files import PathLike
from distmc.methods.base import Method
from distmc.methods.enumeration import Enumeration
from distmc.methods.plain import Plain
from distmc.methods.table import METHODS, resolve
from distmc.options import Options, ProgressOption, Seed, Tolerance
from distmc.problem import hints
from distmc.problem.distributions import Distributions
from distmc.problem.grid import Grid
from distmc.problem.integrand import Problem
from distmc.problem.limits import region
from distmc.problem.observables import Histograms, Observables
from distmc.problem.probe import MOST_POINTS
from distmc.problem.sampler import SamplerProblem, Seeds
from distmc.problem.techniques import Technique
from distmc.results.result import Result
from distmc.runtime.entry_point import entry_point
from distmc.runtime.job import Job

Limits = ArrayLike | Sequence[float | Callable[..., Any]]


@entry_point
def integrate(
    f: Callable[..., Any],
    a: Limits,
    b: Limits,
    *,
    method: str | Method = "auto",
    points: ArrayLike | None = None,
    warm_start: Result | PathLike | None = None,
    learn_from: PathLike | None = None,
    histograms: Histograms | None = None,
    samples: int | None = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    log: bool = False,
    variance_reduction: Sequence[Technique] | None = None,
    rtol: Tolerance = 1e-3,
    atol: Tolerance = 0.0,
    confidence: float = 0.95,
    value_range: tuple[float, float] | None = None,
    lipschitz: float | None = None,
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
    """Integrate f over the box from a to b.

    Args:
        f: Maps an (n, d) array of points to (n,) or (n, ...) values, real or complex, or to a dict of such.
        a, b: The corners, of length d. A scalar stands for every axis. Limits may be infinite or reversed. One
            may be a function that maps the earlier variables, as (n, j), to n limits.
        method: A method's name, or an object with its options, such as `Subdivision(axes_per_split=2)`.
        points: Where f has narrow peaks, jumps or singularities, as (k, d). In one dimension, a list of numbers.
        warm_start: The result of a run on a similar integrand, or its file. `auto` starts from what that one learned.
        learn_from: Another run's folder of `evaluations`, to learn from instead. Its values stay out of the estimate.
        histograms: For each name, `(observable, edges)`. The observable is called as f is, and each bin gets its part
            of the integral. A third item names the output, if it is not the first. See `Result.histogram`.
        samples: Keep this many weighted points, and go on until there are so many. See `Result.weighted_samples`.
        args: Further arguments of f.
        vectorized: If False, f takes one point of shape (d,).
        log: f returns ln f, and the estimate and its errors describe ln I. `rtol` still applies to I. Complex
            logarithms carry a sign or a phase.
        variance_reduction: Techniques such as `Antithetic()` and `Controls(...)`. They run on plain sampling.
        rtol, atol: Stop when `error <= atol + rtol * abs(estimate)` for every output. If both are 0, spend the budget.
            A dict such as `{"a": 1e-3}` sets one for those outputs only, by name or index.
        confidence: The probability that `error` stands for.
        value_range: Bounds `(low, high)` that f's values never leave. Giving them asks for a proved result.
        lipschitz: A B such that |f(x) - f(y)| <= B |x - y| all over a finite box. It asks for a proved result too,
            and with `method="riemann"` for a certain one.
        stop: The stopping rule. By default "student", or for a proved result the cheapest proved rule.
        nonfinite: "raise" on a NaN or infinite value, or count it as "zero".
        on_failure: "raise" when a point raises, kills its worker or times out, or "skip" it. The estimate is then over
            the part that did not fail, and a warning gives that part's share.
        timeout: Seconds that one point may take. Only on workers can it end a call of compiled code.
        max_evals, max_time: Hard caps on the evaluations, and on the seconds.
        min_round: So many points take no longer than one, and so a round of an adaptive method has at least as many.
            For costly points it is the number of workers, and otherwise 32 times that. It counts up to a sixteenth of
            `max_evals`. Like the seed, it changes the bits.
        eval_cost: About how many seconds one evaluation takes. The dearer it is, the longer `auto` thinks for each
            point, and the sooner it may converge. By default that follows from `max_evals`. From 0.1 s on, f gets one
            point a call, so that every worker can have one. It changes the bits.
        rng: A seed, `SeedSequence` or `Generator`. `result.seed` repeats the run.
        workers: None runs in this process. A count, or -1 for all CPUs, runs on Ray, which is started if need be.
        address: A Ray cluster to join.
        resources: What one task needs, such as `{"CPU": 4, "GPU": 1, "memory": 8e9}`. f gets a thread for each CPU.
        executor: A `concurrent.futures.Executor` to run on in place of Ray, such as a pool of threads or processes.
            `workers` then caps the tasks in flight. It is left open.
        checkpoint: A file that the run keeps current, and continues from if it exists.
        checkpoint_every: Seconds between writes. By default 3, or more if that would take 2% of the time.
        evaluations: A folder that keeps every point with its value, as Parquet. A rerun takes them from there.
        force_resume: Use the values in the checkpoint or the folder although f has changed. An edit of its source is
            then recorded as harmless, and warned of no more.
        progress: None shows a bar on a terminal, True anywhere and False never. A function is given `Progress` records.

    Raises:
        InputError: An argument or a value of f cannot be used.
        Exception: Whatever f raises. Any exception that ends a run carries the result so far as `error.result`.

    >>> result = distmc.integrate(lambda x: np.exp(-(x**2).sum(axis=1)), [-np.inf] * 2, np.inf, rng=1)
    >>> result.status, round(result.estimate, 1)
    ('converged', 3.1)
    """
    options = Options.of(locals())
    checks.function("f", f)  # Before the limits, in case the arguments are in another order.
    problem, chosen = Problem(f, region(a, b, vectorized), args, vectorized, log), resolve(method, METHODS)
    if points is not None and np.size(np.array(checks.unitless("points", points), dtype=object)):
        problem = replace(problem, hints=hints.locate(problem.domain, points))
    problem = replace(problem, observables=Observables.of(histograms, samples, problem.domain.dim))
    return Job.of(problem, chosen, options, variance_reduction).warmed(warm_start, learn_from)


@entry_point
def mean(
    sampler: Callable[..., Any],
    *,
    args: tuple[Any, ...] = (),
    log: bool = False,
    batch_size: int | None = None,
    variance_reduction: Sequence[Technique] | None = None,
    rtol: Tolerance = 1e-3,
    atol: Tolerance = 0.0,
    confidence: float = 0.95,
    value_range: tuple[float, float] | None = None,
    stop: str | None = None,
    nonfinite: str = "raise",
    timeout: float | None = None,
    max_evals: float = 10**8,
    max_time: float | None = None,
    min_round: int = 0,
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
    """The mean of a stream of independent draws. The other options are those of `integrate`.

    Args:
        sampler: `sampler(rng, n, *args)` returns (n,) or (n, ...) draws, with all its randomness from `rng`.
        batch_size: The n of each call, which is also the least that a task can hold. By default 256, growing with the
            run. For a costly simulator, choose one that takes some seconds. Like the seed, it changes the bits.
        timeout: Seconds that one call may take.

    >>> result = distmc.mean(lambda rng, n: rng.beta(2, 5, n), value_range=(0, 1), rtol=0.01, rng=1)
    >>> result.guaranteed, result.stop, round(result.estimate, 1)
    (True, 'betting', 0.3)
    """
    options = Options.of(locals())
    problem = SamplerProblem(sampler, Seeds(), args, log=log, name="sampler")
    return Job.of(problem, Plain(batch_size=batch_size), options, variance_reduction)


@entry_point
def expect(
    h: Callable[..., Any],
    distribution: Any,
    *,
    proposal: Any = None,
    correlation: Any = None,
    method: str | Method = "auto",
    warm_start: Result | PathLike | None = None,
    learn_from: PathLike | None = None,
    histograms: Histograms | None = None,
    samples: int | None = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    log: bool = False,
    variance_reduction: Sequence[Technique] | None = None,
    rtol: Tolerance = 1e-3,
    atol: Tolerance = 0.0,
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
    """The expectation of h(X). The other options are those of `integrate`.

    Args:
        h: Maps an (n, d) array to (n,) or (n, ...) values. With one variable, d is 1.
        distribution: A distribution of `scipy.stats` (frozen or new-style, continuous or discrete, or a multivariate
            normal), or a list of independent ones. Array parameters give one variable each. Every state of a discrete
            table is drawn, however rare.
        proposal: Distributions of the same variables to draw from instead. They must draw, and often enough,
            wherever h matters: a part that they hardly ever reach is missed without a warning.
        correlation: A matrix that makes the variables dependent. It is that of their normal quantiles (a Gaussian
            copula), so only for normal variables is it also their own.

    >>> tail = distmc.expect(lambda x: x[:, 0] > 6, stats.norm(), proposal=stats.norm(6), rng=1)
    >>> f"{tail.estimate:.1e}"
    '9.9e-10'
    """
    options = Options.of(locals())
    checks.function("h", h)
    problem = Problem(
        h, Distributions(distribution, proposal, correlation=correlation), args, vectorized, log, name="h"
    )
    problem = replace(problem, observables=Observables.of(histograms, samples, problem.domain.dim))
    return Job.of(problem, resolve(method, METHODS), options, variance_reduction).warmed(warm_start, learn_from)


@entry_point
def discrete_sum(
    w: Callable[..., Any],
    shape: int | Sequence[int],
    *,
    method: str | Method = "auto",
    warm_start: Result | PathLike | None = None,
    learn_from: PathLike | None = None,
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    log: bool = False,
    rtol: Tolerance = 1e-3,
    atol: Tolerance = 0.0,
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
    """The sum of w over an integer grid. The other options are those of `integrate`.

    With `method="auto"` it is exact if `max_evals` covers the cells and 16 trial points, and sampled otherwise.
    If w proves noisy, the sum is averaged over several passes, with an error bar.
    Sampling misses a few large terms among very many, unless they lie at an end of an axis.

    Args:
        w: Maps an (n, d) array of int64 indices, counted from 0, to (n,) or (n, ...) values.
        shape: The length of each axis, up to 2**44. Their product may be of any size.

    >>> distmc.discrete_sum(lambda k: k[:, 0] + 1, [100]).estimate
    5050.0
    """
    options, chosen = Options.of(locals()), resolve(method, METHODS)
    grid = Grid(shape, options.max_evals - MOST_POINTS if chosen.name == "auto" else 0)
    problem = Problem(w, grid, args, vectorized, log, name="w")
    return Job.of(problem, Enumeration(shape=grid.shape) if grid.enumerated else chosen, options).warmed(
        warm_start, learn_from
    )
