"""The user's function as a checked function on the unit cube."""

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from distmc.errors import InputError
from distmc.problem import conversion, external
from distmc.problem.answers import GROUP, Answers, show
from distmc.problem.caller import Caller
from distmc.problem.conversion import Traits
from distmc.problem.domain import Box, Domain
from distmc.problem.observables import Observables
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretched
from distmc.statistics.derived import Derived
from distmc.statistics.remote_nans import REMOTE, RemoteNans
from distmc.statistics.scores import Binning
from distmc.statistics.values import KnownValues, Values
from distmc.stored import Array
from distmc.threads import pools

MAX_OUTPUTS = 100_000
FIXED_SIZES, DEAR_SIZES = (1024, 64, 4, 1), (GROUP, 4, 1)  # Of the calls of a compiled function; and of a slow one.
DEAR = 1e-3  # Seconds a point.
NO_LOGARITHM = -1e20  # From here down a logarithm has no digits left, and stands in for -inf.
POLE_DISTANCES = np.array([1e-4, 1e-6, 1e-8])
LAYOUT = (
    "It must map an (n, d) array of n points to n values: write x[:, 0] for the first variable, and reduce with "
    "axis=1. If it takes one point, pass vectorized=False; if it takes a (d, n) array, give it x.T"
)


def _by_row(x: Array) -> Array:
    if x.flags.c_contiguous or x.shape[1] > 32:
        return np.ascontiguousarray(x)
    rows = np.empty(x.shape, x.dtype)
    for axis in range(x.shape[1]):  # Several times faster than NumPy's own copy, which loops along the short side.
        rows[:, axis] = x[:, axis]
    return rows


def _absent(*_: Any) -> None:
    raise AssertionError("the user's function stays with the workers")


class Identified:
    """A function of distmc's own making, with data that a few of its values might not reveal."""

    def identity(self) -> dict[str, Any]:
        """Facts that a checkpoint compares, as JSON. Those under "values" are numbers, compared up to rounding."""
        raise NotImplementedError

    def noting(self, traits: Traits) -> Any:
        """The same, noting the traits of the user's functions within it."""
        return self


@dataclass(frozen=True)
class Problem:
    """A function, its domain, and what its values may be."""

    f: Callable[..., Any]
    domain: Domain
    args: tuple[Any, ...] = ()
    vectorized: bool = True
    log: bool = False
    value_range: tuple[float, float] | None = None
    lipschitz: float | None = None
    zero_nonfinite: bool = False
    name: str = "f"
    hints: Array | None = None  # Points of the unit cube where the user says that something happens.
    is_likelihood: bool = False
    periodic: tuple[int, ...] = ()  # The axes of the cube whose faces join.
    threads: int = 1  # For the function's own BLAS and OpenMP.
    call_seconds: float = 0.1  # Long enough to hide the overhead of a task, short enough to stop promptly.
    fingerprinted: bool = False  # Whether a checkpoint wants some points with their values.
    skips_failures: bool = False
    traces_failures: bool = True  # Otherwise a call's points fail together.
    goes_singly: bool = False  # Whether each point gets a call of its own, though f takes many.
    may_go_by_column: bool = True  # Whether sparing a copy of the points is worth trying f on column-major ones.
    timeout: float | None = None  # Seconds for a point.
    signature: Signature = field(default_factory=Signature)
    any_shape: bool = False  # Whether the signature is still unknown.
    traits: Traits | None = None  # To note them in, during the first calls.
    fixed_sizes: tuple[int, ...] = FIXED_SIZES
    observables: Observables | None = None
    caller: Caller = field(default_factory=Caller)

    @property
    def is_pointwise(self) -> bool:
        """Whether every call has one point."""
        return self.goes_singly or not self.vectorized

    @property
    def call_multiple(self) -> int:
        """Calls may be cut at multiples of this many points without changing how BLAS rounds."""
        if self.is_pointwise:
            return 1
        return self.fixed_sizes[0] if self.signature.is_compiled else GROUP

    def costing(self, seconds: float) -> Self:
        """The same, with calls that suit a point's stated cost. Calls shape the bits, so no clock has a say."""
        problem = self
        if seconds >= DEAR:
            problem = replace(problem, fixed_sizes=DEAR_SIZES, may_go_by_column=False)
        if seconds >= self.call_seconds and self.vectorized:
            problem = replace(problem, goes_singly=True)
        return replace(problem, domain=self.domain.for_lone_points()) if problem.is_pointwise else problem

    def call_sizes(self, n: int) -> list[int]:
        """The calls that n points take. A compiled function gets only a few sizes, with no padding."""
        if not self.signature.is_compiled:
            return [n]
        sizes = []
        for size in self.fixed_sizes:
            count, n = divmod(n, size)
            sizes += [size] * count
        return sizes

    def noting(self, traits: Traits) -> Self:
        return replace(self, traits=traits, f=self.f.noting(traits) if isinstance(self.f, Identified) else self.f)

    def knowing(self, signature: Signature) -> "Problem":
        domain = self.domain.in_single_precision() if signature.rounds_points else self.domain
        domain = domain.with_state_floor(signature.state_floor) if signature.state_floor else domain
        domain = Stretched(domain, signature.stretches) if signature.stretches else domain
        return replace(self, signature=signature, domain=domain)

    @property
    def slopes(self) -> Array:
        """The Lipschitz constant along each axis of the unit cube."""
        assert self.lipschitz is not None and isinstance(self.domain, Box)
        return self.lipschitz * self.domain.width

    def without_code(self) -> "Problem":
        """The same facts, for a process that only coordinates."""
        observables = self.observables and self.observables.without_code()
        return replace(self, f=_absent, args=(), domain=self.domain.without_code(), observables=observables)

    @property
    def neutral(self) -> float:
        """What a point that failed counts as: zero, or the end of `value_range` that is nearest to it."""
        return float(np.clip(-np.inf if self.log else 0.0, *(self.value_range or (-np.inf, np.inf))))

    def prepare(self) -> None:
        with self.threaded():
            external.prepare(self.f)

    def answers(self, u: Array) -> tuple[Answers, Array | None]:
        """The function's own answers at points of the unit cube, and the logarithm of the Jacobian."""
        x, log_jacobian = self.domain.map(u)
        with self.threaded():
            return self.caller.answers(self, x, lambda: self.domain.map(u)[0]), log_jacobian

    def binning(self, u: Array) -> Binning | None:
        if (wanted := self.observables) is None:
            return None
        bins, outputs = np.zeros((len(u), len(wanted.histograms)), np.int64), []
        for k, each in enumerate(wanted.histograms):
            bins[:, k] = each.bins(self.domain.map(u)[0], self.args, self.vectorized)
            outputs.append(
                conversion.places(self.signature.layout, self.signature.outputs, each.output, each.name).start
            )
        return Binning(bins, tuple(len(each.edges) - 1 for each in wanted.histograms), tuple(outputs), wanted.n_samples)

    def failures(self, u: Array, answers: Answers) -> tuple[Array | None, str]:
        """If the run goes on without them: which points failed, and the first of them in words."""
        if not self.skips_failures or not answers.failures:
            return np.zeros(len(u), bool) if self.skips_failures else None, ""
        row, reason = min(answers.failures.items())
        first = f"at {self.where(u, row)}, {self.name} {reason}"
        return np.isin(np.arange(len(u)), list(answers.failures)), first

    def evaluate(self, u: Array) -> Values:
        """The function at points of the unit cube."""
        answers, log_jacobian = self.answers(u)
        raw, (failed, first) = answers.values, self.failures(u, answers)
        if failed is not None and first:
            blank = np.zeros((len(u), self.signature.outputs), complex if self.signature.is_complex else float)
            raw = np.where(failed[:, None], self.neutral, blank if answers.all_failed else raw)
        raw, remote_nans = self.without_remote_nans(u, raw)
        try:  # The function may have edited x, so a message maps the point again.
            raw, n_nonfinite = self.check(raw, lambda row: self.where(u, row))
        except InputError:
            self.refuse_pole(u, raw)
            raise
        if log_jacobian is not None and np.iscomplexobj(log_jacobian):
            raw, log_jacobian = self.flipped(raw, log_jacobian.imag[:, None] > 0), log_jacobian.real
        derived = Derived.blank(len(u)) if answers.all_failed else answers.derived
        values = Values(raw, self.log, log_jacobian, n_nonfinite, derived=derived, failed=failed, first_failure=first)
        if remote_nans is not None or self.signature.state_floor:
            values = replace(values, remote_nans=remote_nans, has_rare_states=bool(self.signature.state_floor))
        if not self.fingerprinted or not len(good := np.flatnonzero(self.is_usable(answers.values).all(axis=1))):
            return values
        rows = good[[len(good) // 2, (raw[good, 0].real if self.log else np.abs(raw[good, 0])).argmax()]]
        return replace(values, known_values=KnownValues(u[rows], raw[rows]))

    def without_remote_nans(self, u: Array, raw: Array) -> tuple[Array, RemoteNans | None]:
        """Count as zero the NaNs that lie far out in the tails. The run's end decides whether that is harmless."""
        if self.zero_nonfinite or self.value_range or not (is_nan := np.isnan(raw)).any():
            return raw, None
        rows = np.flatnonzero(is_nan.any(axis=1))
        chances = self.domain.tail_chances(u[rows])
        rows, chances = rows[chances < REMOTE], chances[chances < REMOTE]
        if not len(rows):
            return raw, None
        raw = raw.copy()
        raw[rows] = np.where(is_nan[rows], self.neutral, raw[rows])
        return raw, RemoteNans(len(rows), float(chances.max()), self.where(u, int(rows[chances.argmax()])))

    def refuse_pole(self, u: Array, raw: Array) -> None:
        """If f has overflowed at a face, and rises towards it as 1/x does or faster."""
        row = int(np.isinf(raw).any(axis=1).argmax())
        near = np.minimum(u[row], 1 - u[row]) < POLE_DISTANCES[-1]
        if self.log or self.zero_nonfinite or not np.isinf(raw[row]).any() or not near.any():
            return
        ray = np.where(near, np.abs(u[row].round() - POLE_DISTANCES[:, None]), u[row])
        lenient = replace(self, zero_nonfinite=True, skips_failures=True, value_range=None, caller=Caller())
        masses = lenient.evaluate(ray).log_sizes[:, np.isinf(raw[row]).argmax()] + near.sum() * np.log(POLE_DISTANCES)
        if np.isfinite(masses).all() and (np.diff(masses) > -0.01).all():
            raise InputError(
                f"the integral diverges: {self.name} rises at least as 1/x does towards a limit, and overflows at "
                f"{self.where(u, row)}. Mend it, or move that limit"
            ) from None

    def flipped(self, raw: Array, where: Array) -> Array:
        if not self.log:
            return np.where(where, -raw, raw)
        if not self.signature.is_complex:
            raise InputError(
                "with log=True, reversed limits need f to return complex logarithms, which can be negative"
            )
        return raw + 1j * np.pi * where

    def where(self, u: Array, row: int) -> str:
        return f"x = {show(self.domain.map(u[row : row + 1])[0][0])}"

    def threaded(self) -> AbstractContextManager[Any]:
        return pools().limit(limits=self.threads) if self.threads > 1 else nullcontext()

    def call(self, x: Array) -> Array:
        """The function's answer as an array of float64 or complex128, of whatever shape it has."""
        with self.threaded():
            return self.caller.trial(self, x)

    def laid_out(self, x: Array) -> Array:
        return np.asfortranarray(x) if self.signature.by_column else _by_row(x)

    def answer(self, x: Array) -> tuple[Array, Derived | None]:
        """One call, of points (n, d) or of one point (d,)."""
        answer = self.outputs(self.f(self.argument(x), *self.args), x.shape[:-1])
        is_bare_nan = not self.vectorized and not answer.ndim and answer != answer
        return np.full(self.signature.shape, answer) if is_bare_nan else answer, None

    def argument(self, x: Any) -> Any:
        return conversion.as_tensor(x, self.signature.tensor, self.f) if self.signature.tensor else x

    def outputs(self, answer: Any, rows: tuple[int, ...]) -> Array:
        if not isinstance(answer, Mapping):
            return self.numbers(answer)
        known = self.signature.layout or (self.traits.layout if self.traits else {})
        parts = {name: self.numbers(part) for name, part in answer.items()}
        joined, layout = conversion.side_by_side(self.name, parts, rows, known)
        if self.traits is not None:
            self.traits.layout = layout
        return joined

    def numbers(self, answer: Any) -> Array:
        if self.traits is not None:
            self.traits.note(answer)
        return conversion.as_numbers(self.name, answer)

    def rows(self, answer: Array, n: int) -> Array:
        """The answer as (n, outputs), if it fits the signature."""
        signature = self.signature
        if self.any_shape:
            return np.resize(answer, (n, max(answer.size // n, 1)))
        if answer.ndim == 0 and answer == signature.constant:
            answer = np.full(n, answer)
        if n == 1 and answer.size == signature.outputs:  # Many functions squeeze a lone point.
            answer = answer.reshape(1, *signature.shape)
        if answer.shape != (n, *signature.shape) and (answer.shape != (n, 1) or signature.shape):
            raise InputError(f"{self.name} returned shape {answer.shape} for {n} points. {LAYOUT}")
        if np.iscomplexobj(answer) and not signature.is_complex:
            raise InputError(f"{self.name} returned real values at first, then complex ones: always return complex")
        return answer.reshape(n, -1).astype(np.complex128 if signature.is_complex else np.float64, copy=False)

    def is_usable(self, raw: Array) -> Array:
        return (raw.real < np.inf) & (raw == raw) if self.log else np.isfinite(raw)

    def unusable(self, values: Array) -> dict[int, str]:
        """The rows that are failures because they are not finite."""
        if self.zero_nonfinite or (good := self.is_usable(values)).all():
            return {}
        return {int(row): f"returned {values[row][~good[row]][0]}" for row in np.flatnonzero(~good.all(axis=1))}

    def check(self, raw: Array, where: Callable[[int], str]) -> tuple[Array, int]:
        """Refuse values that are not finite or out of range. Returns them, and how many became zero."""
        n_nonfinite = 0
        good = self.is_usable(raw)
        if not good.all():
            if not self.zero_nonfinite:
                row = int(np.argmin(good.all(axis=1)))
                raise InputError(
                    f"{self.name} returned {raw[row][~good[row]][0]} at {where(row)}. "
                    + "If it overflows, return its logarithm with log=True. "
                    * bool(np.isinf(raw[row]).any() and not self.log)
                    + 'Mend it, narrow the domain, or pass nonfinite="zero" to count such values as zero'
                )
            n_nonfinite = int((~good).any(axis=1).sum())
            raw = np.where(good, raw, -np.inf if self.log else 0.0)
        if self.value_range is not None:
            low, high = self.value_range
            if raw.min() < low or raw.max() > high:
                row, column = np.argwhere((raw < low) | (raw > high))[0]
                raise InputError(
                    f"{self.name} returned {raw[row, column]} at {where(int(row))}, outside value_range={low, high}"
                )
        if self.log and raw.real.min() <= NO_LOGARITHM:
            raw = np.where(raw.real > NO_LOGARITHM, raw, -np.inf)
        return raw, n_nonfinite
