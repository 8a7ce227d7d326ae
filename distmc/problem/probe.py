"""The first calls of the user's function, which find its shape and catch the usual mistakes."""

from contextlib import nullcontext, suppress
from dataclasses import replace

import numpy as np

from distmc import checks
from distmc.errors import InputError, RunError
from distmc.problem import conversion
from distmc.problem.answers import show
from distmc.problem.conversion import Traits
from distmc.problem.grid import Grid
from distmc.problem.integrand import LAYOUT, MAX_OUTPUTS, Problem
from distmc.problem.limit_state import LimitState
from distmc.problem.signature import Signature
from distmc.sequences.streams import Stream
from distmc.stored import Array

MOST_POINTS = 16
REPEATS = 4  # Before a function is refused. Noise with two values often comes out the same once.


def trial_points(dim: int) -> Array:
    """The first lie near the middle, where values are the least likely to underflow."""
    u = Stream(0).uniform(8, dim, "probe")
    u[:4] = 0.3 + 0.4 * u[:4]
    return u


def probe(problem: Problem, u: Array) -> tuple[Signature, int]:
    """The function's signature, and the number of points that finding it took. `u` has eight to choose from."""
    usage = f"{problem.name} is called with one array that holds all the variables, and then args"
    checks.takes(problem.f, 1 + len(problem.args), usage)
    prober, signature = _probed(problem, u)
    problem = prober.problem
    x, counts = problem.domain.unreached()[:4], np.zeros(0, bool)
    with suppress(Exception) if problem.skips_failures else nullcontext():
        if len(x):
            values = np.reshape(problem.call(x.copy()) * np.ones(1), (-1, signature.outputs))
            counts = (values != (-np.inf if problem.log else 0)).any(axis=1)
    if counts.any():
        raise InputError(f"the proposal never reaches x = {show(x[counts.argmax()])}, where {problem.name} is not 0")
    if isinstance(problem.domain, Grid) and problem.domain.volume.data[0]:
        prober.check_overflow(np.array([problem.domain.shape]) - 1)
    return check_signature(problem, signature), prober.n_evals + len(x)


def _probed(problem: Problem, u: Array) -> tuple["_Prober", Signature]:
    """With arrays; or if those fail as they would in PyTorch, with tensors."""
    errors = []
    for tensor in ("", *conversion.tensor_types()):
        traits = Traits(conversion.EPSILONS.get(tensor, 0.0), bool(tensor), tensor == "float32")
        prober = _Prober(replace(problem.noting(traits), signature=Signature(tensor=tensor)), u)
        try:
            signature = prober.signature()
        except Exception as error:
            errors.append(error)
            if not isinstance(error.__cause__ or error, TypeError | AttributeError | RuntimeError | ValueError):
                break
        else:
            return prober, replace(signature, tensor=tensor, **vars(traits))
    # If tensors got further, their error is the one to mend.
    raise errors[-1] if "Tensor" in str(errors[0]) else errors[0]


def check_signature(problem: Problem, signature: Signature) -> Signature:
    if not 0 < signature.outputs <= MAX_OUTPUTS:
        raise InputError(f"{problem.name} has {signature.outputs:,} outputs; it may have from 1 to {MAX_OUTPUTS:,}")
    if signature.is_complex and (problem.is_likelihood or problem.value_range or problem.lipschitz):
        raise InputError(f"{problem.name} returned complex values, but evidence and proofs need real ones")
    if signature.is_complex and problem.observables:
        raise InputError(f"{problem.name} returned complex values, but histograms and samples need real ones")
    if isinstance(problem, LimitState) and (signature.shape or signature.layout or signature.is_complex):
        raise InputError("g must return one real number for each point. If any of several may fail, take their minimum")
    if problem.is_likelihood and signature.shape:
        raise InputError(f"log_likelihood must return one number for each point, not shape {signature.shape}: sum it")
    return signature


def signature_of(answer: Array) -> Signature:
    return Signature(() if answer.shape[1:] == (1,) else answer.shape[1:], np.iscomplexobj(answer))


def _close(a: Array, b: Array, rtol: float) -> bool:
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=rtol, atol=0, equal_nan=True))


class _Prober:
    def __init__(self, problem: Problem, u: Array) -> None:
        self.problem, self.n_evals = problem, 0
        dim = problem.domain.dim
        # Neither count equals d, so a transposed layout cannot pass.
        self.many, self.few = (5 if dim == 4 else 4), (3 if dim == 2 else 2)
        problem.domain.check(u[: self.many])
        self.x = problem.domain.map(u)[0]

    def call(self, rows: slice, by_column: bool = False) -> Array:
        x = np.array(self.x[rows], order="F" if by_column else "C")
        self.n_evals += len(x)
        return self.problem.call(x)

    def refuse(self, finding: str) -> InputError:
        return InputError(f"{self.problem.name} {finding}. {LAYOUT}")

    def signature(self) -> Signature:
        if not self.problem.vectorized:
            return self.pointwise()
        return (self.problem.goes_singly and self.lone_row()) or self.vectorized()

    def lone_row(self) -> Signature | None:
        """From one call of one point, since every later call will be such. None if that leaves the layout in doubt."""
        try:
            first = self.call(slice(1))
        except (TypeError, ValueError, IndexError):
            return None
        except Exception as error:
            error.add_note(f"{self.problem.name} was called at x = {show(self.x[0])}")
            raise
        if self.problem.skips_failures and first.ndim < 2 and self.problem.unusable(first.reshape(1, -1)):
            raise RunError("a bare NaN does not show how many outputs there are")
        return signature_of(first) if first.shape[:1] == (1,) else None

    def pointwise(self) -> Signature:
        try:
            first = self.call(slice(1))
        except Exception as error:
            takes_rows = replace(self.problem, vectorized=True).call
            if not (isinstance(error, IndexError) and checks.succeeds(takes_rows, self.x[:1].copy())):
                error.add_note(f"{self.problem.name} was called at x = {show(self.x[0])}")
                raise
            raise InputError(
                f"{self.problem.name} failed on one point of shape (d,) but takes (n, d): leave out vectorized=False"
            ) from error
        if self.problem.skips_failures and first.ndim == 1 and self.problem.unusable(first[:, None]):
            raise RunError("a bare NaN does not show how many outputs there are")
        return signature_of(first)

    def vectorized(self) -> Signature:
        try:
            first = self.call(slice(self.many))
        except InputError:
            raise
        except Exception as error:
            if isinstance(error, TypeError | ValueError | IndexError) and self.takes_another_layout():
                raise self.refuse(
                    f"failed on points of shape (n, {self.x.shape[1]}) ({type(error).__name__}: {error})"
                ) from error
            if not self.problem.skips_failures:
                x = self.x[: self.many]
                failing = (point for point in x if not checks.succeeds(self.problem.call, point[None].copy()))
                error.add_note(f"{self.problem.name} was called at x = {show(next(failing, x))}")
            raise
        if first.ndim == 0 and self.x.dtype.kind == "i":  # On a grid, single points cannot expose a reduction.
            raise self.refuse("returned a single number for several points")
        if first.ndim == 0:
            return self.constant(first)
        if len(first) != self.many:
            raise self.refuse(f"returned shape {first.shape} for {self.many} points")
        signature = signature_of(first)
        rows = slice(1, 1 + self.few)
        # Code that reads raw memory takes column-major points for other ones. Only distinct values rule that out.
        are_distinct = len(np.unique(first.reshape(self.many, -1)[:, 0])) == self.many
        if self.problem.may_go_by_column and are_distinct and self.agrees_by_column(first, rows):
            return replace(signature, by_column=True)
        second = self.call(rows)
        if second.shape != first[rows].shape:
            raise self.refuse(f"returned shape {second.shape} for {self.few} points")
        # A noisy function differs from call to call; a faulty one differs only with the company of a point.
        if not _close(second, first[rows], 1e-2) and self.repeats([(rows, second), (slice(self.many), first)]):
            raise self.refuse("gave a point a value that depends on the other points in the call")
        return replace(signature, is_noisy=not _close(second, first[rows], 1e-2))

    def repeats(self, calls: list[tuple[slice, Array]]) -> bool:
        return all(_close(self.call(rows), answer, 0) for rows, answer in calls * REPEATS)

    def agrees_by_column(self, first: Array, rows: slice) -> bool:
        try:
            return _close(self.call(rows, by_column=True), first[rows], 1e-10)
        except Exception:  # Compiled functions often insist on row-major arrays.
            return False

    def constant(self, first: Array) -> Signature:
        if not all(_close(self.call(slice(row, row + 1)), first, 0) for row in range(len(self.x))):
            raise self.refuse("returned a single number for several points")
        if np.isnan(first):
            raise InputError(f"{self.problem.name} returned nan at x = {show(self.x[0])}")
        return Signature(is_complex=np.iscomplexobj(first), constant=first.item())

    def check_overflow(self, last: Array) -> None:
        """NumPy's integers wrap round in silence, which the last cell shows if it is given as floats too."""
        self.n_evals += 2
        try:
            whole, real = self.problem.call(last.copy()), self.problem.call(last.astype(np.float64))
        except Exception:  # It uses the indices as indices, or the run will meet the failure itself.
            return
        if whole.shape == real.shape and (np.abs(real) > 2**62).any() and not _close(whole, real, 1e-6):
            raise InputError(f"{self.problem.name} overflows int64 at {show(last[0])}: convert with k.astype(float)")

    def takes_another_layout(self) -> bool:
        x, pointwise = self.x[: self.many], replace(self.problem, vectorized=False)
        if checks.succeeds(pointwise.call, x):
            return True
        try:  # A function that only fails at some points answers a transposed array too, but with d values.
            return self.problem.call(x.T.copy()).shape[:1] != x.shape[1:]
        except Exception:
            return False
