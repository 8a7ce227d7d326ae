"""The entry point for integrals over a box."""

from collections.abc import Callable, Mapping
from typing import Any

from numpy.typing import ArrayLike

from distmc.files import PathLike
from distmc.methods.base import Method
from distmc.methods.table import METHODS, resolve
from distmc.options import Options, ProgressOption, Seed
from distmc.problem.domain import Box
from distmc.results.result import Result
from distmc.runtime.driver import solve
from distmc.runtime.job import Job


def integrate(
    f: Callable[..., Any],
    a: ArrayLike,
    b: ArrayLike,
    *,
    method: str | Method = "auto",
    args: tuple[Any, ...] = (),
    vectorized: bool = True,
    log: bool = False,
    rtol: float = 1e-3,
    atol: float = 0.0,
    confidence: float = 0.95,
    value_range: tuple[float, float] | None = None,
    stop: str | None = None,
    nonfinite: str = "raise",
    max_evals: float = 10**8,
    max_time: float | None = None,
    min_round: int = 0,
    rng: Seed = None,
    workers: int | None = None,
    address: str | None = None,
    resources: Mapping[str, float] | None = None,
    checkpoint: PathLike | None = None,
    checkpoint_every: float | None = None,
    force_resume: bool = False,
    progress: ProgressOption = None,
) -> Result:
    """Integrate f over the box from a to b.

    Args:
        f: Maps an (n, d) array of points to (n,) or (n, ...) values, real or complex.
        a, b: The corners, of length d. A scalar stands for every axis. Limits may be infinite or reversed.
        method: A method's name, or an object with its options, such as `Subdivision(axes_per_split=2)`.
        args: Further arguments of f.
        vectorized: If False, f takes one point of shape (d,).
        log: f returns ln f, and the estimate and its errors describe ln I. `rtol` still applies to I.
        rtol, atol: Stop when `error <= atol + rtol * abs(estimate)` for every output. If both are 0, spend the budget.
        confidence: The probability that `error` stands for.
        value_range: Bounds `(low, high)` that f's values never leave. Giving them asks for a proved result.
        stop: The stopping rule. By default "student", or with `value_range` the cheapest proved rule.
        nonfinite: "raise" on a NaN or infinite value, or count it as "zero".
        max_evals, max_time: Hard caps on the evaluations, and on the seconds.
        min_round: The fewest points in a round of an adaptive method. For a large cluster, take 32 for each worker.
            Like the seed, it changes the bits.
        rng: A seed, `SeedSequence` or `Generator`. `result.seed` repeats the run.
        workers: None runs in this process. A count, or -1 for all CPUs, runs on Ray, which is started if need be.
        address: A Ray cluster to join.
        resources: What one task needs, such as `{"CPU": 4, "GPU": 1, "memory": 8e9}`. f gets a thread for each CPU.
        checkpoint: A file that the run keeps current, and continues from if it exists.
        checkpoint_every: Seconds between writes. By default 10, or more if that would take 2% of the time.
        force_resume: Continue even though f no longer gives the values that the checkpoint recorded.
        progress: None shows a bar on a terminal, True anywhere and False never. A function is given `Progress` records.

    Raises:
        InputError: An argument or a value of f cannot be used.
        Exception: Whatever f raises. Any exception that ends a run carries the result so far as `error.result`.

    >>> result = distmc.integrate(lambda x: np.exp(-(x**2).sum(axis=1)), [-np.inf] * 2, np.inf, rng=1)
    >>> result.status, round(result.estimate, 1)
    ('converged', 3.1)
    """
    options = Options.of(locals())
    return solve(Job.of(f, Box(a, b), resolve(method, METHODS), options, args, vectorized, log), options.progress)
