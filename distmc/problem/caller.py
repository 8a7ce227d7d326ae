"""Calling the user's function: each call is timed and limited, and a failure is traced to its point."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

import numpy as np

from distmc.errors import InputError, RunError, Unavailable
from distmc.problem.alarm import TimedOut, alarm
from distmc.problem.answers import GROUP, Answers, Record, groups, show
from distmc.problem.external import CPUS
from distmc.statistics.derived import Derived
from distmc.stored import Array

SLACK = 4  # Times its usual length, that a call of several points may take beyond the time-out of one.
LONGEST_REASON = 2000  # Characters.
NO_POINTS_FAULT = (InputError, Unavailable)  # These end the run, even if failures are skipped.
SKIP = 'With on_failure="skip" the run goes on without such points'


class Function(Protocol):
    @property
    def name(self) -> str: ...

    @property
    def vectorized(self) -> bool: ...

    @property
    def skips_failures(self) -> bool: ...

    @property
    def traces_failures(self) -> bool: ...

    @property
    def is_pointwise(self) -> bool: ...

    @property
    def timeout(self) -> float | None: ...

    @property
    def threads(self) -> int: ...

    def answer(self, x: Array) -> tuple[Array, Derived | None]: ...

    def call_sizes(self, n: int) -> list[int]: ...

    def laid_out(self, x: Array) -> Array: ...

    def rows(self, answer: Array, n: int) -> Array: ...

    def unusable(self, values: Array) -> dict[int, str]: ...


class Unfinished(Exception):
    """The deadline has passed. These are the answers at the first points."""

    def __init__(self, answers: Answers) -> None:
        self.answers = answers


class Caller:
    """Gets the answers for one piece of work."""

    def __init__(
        self, known: Answers | None = None, keeps: bool = False, usual: float = math.inf, may_exit: bool = False
    ) -> None:
        self.known = known  # The answers, if they need no call.
        self.records: list[Record] | None = [] if keeps else None
        self.usual, self.may_exit = usual, may_exit  # A point's seconds; whether a hung process may end itself.
        self.deadline = math.inf  # After it, no further point is begun if they go one by one.
        self.under_way: tuple[float, Array] | None = None  # When the present call began, and its points.

    def answers(self, f: Function, x: Array, mapped_again: Callable[[], Array]) -> Answers:
        """The function may edit x, so the points are mapped again if they are needed after a call."""
        if self.known is not None:
            self.keep(0, x, self.known)
            if self.known.failures and not f.skips_failures:
                row, reason = min(self.known.failures.items())
                raise RunError(f"{f.name} {reason} at x = {show(x[row])}. {SKIP}")
            unusable = f.unusable(self.known.values) if f.skips_failures else {}  # Another run may have let them pass.
            return self.known._replace(failures=unusable | self.known.failures)
        if f.is_pointwise:
            return self.singly(f, x, 0)
        return (
            self.together(f, x, mapped_again, 0) if self.records is None else self.together(f, x.copy("K"), x.copy, 0)
        )

    def limited(self, timeout: float | None, n: int, patient: bool = False) -> AbstractContextManager[None]:
        if timeout is None:
            return nullcontext()
        return alarm(min(n * timeout, math.inf if patient else timeout + SLACK * n * self.usual), self.may_exit)

    def call(self, f: Function, x: Array, patient: bool = False) -> tuple[Array, Derived | None, float]:
        """One call, and its seconds."""
        began = time.perf_counter()
        self.under_way = began, x
        cpus = CPUS.set(f.threads)
        try:
            with self.limited(f.timeout, len(x) if f.vectorized else 1, patient):
                return *f.answer(x), time.perf_counter() - began
        finally:
            CPUS.reset(cpus)
            self.under_way = None

    def trial(self, f: Function, x: Array) -> Array:
        """The answer in whatever shape it has, while that is still being found out."""
        if not f.vectorized and x.ndim == 2:
            return np.array([self.trial(f, point) for point in x])
        points = np.atleast_2d(x.copy())
        answer, derived, seconds = self.call(f, x if f.vectorized else x.copy())
        n, start = len(points), sum(len(record.x) for record in self.records or ())
        if answer.size and (answer.shape[:1] == (n,) or answer.ndim == 0 or not f.vectorized):
            values = np.full((n, 1), answer) if answer.ndim == 0 else answer.reshape(n, -1)
            self.keep(start, points, Answers(values, np.full(n, seconds / n), derived, {}))
        return answer

    def keep(self, start: int, x: Array, answers: Answers) -> None:
        if self.records is not None:
            self.records.append(Record(start, x, answers))

    def whole(self, f: Function, x: Array, patient: bool = False) -> Answers:
        parts = np.split(x, np.cumsum(f.call_sizes(len(x))[:-1], dtype=int))
        return Answers.concatenate([self.in_one_call(f, part, patient) for part in parts])

    def in_one_call(self, f: Function, x: Array, patient: bool) -> Answers:
        answer, derived, seconds = self.call(f, f.laid_out(x), patient)
        values = f.rows(answer, len(x))
        failures = f.unusable(values) if f.skips_failures or self.records is not None else {}
        return Answers(values, np.broadcast_to(seconds / len(x), len(x)), derived, failures)

    def together(self, f: Function, x: Array, fresh: Callable[[], Array], start: int) -> Answers:
        try:
            answers = self.whole(f, x)
        except NO_POINTS_FAULT:
            raise
        except Exception as raised:
            error = raised
        else:
            self.keep(start, x if self.records is None else fresh(), answers)
            return answers
        if not f.traces_failures:
            self.keep(start, fresh(), answers := Answers.concatenate([Answers.failure(_reason(f, error))] * len(x)))
            return answers
        answers = self.apart(f, fresh(), start)
        if not f.skips_failures and not isinstance(error, TimedOut):
            error.add_note(f"{f.name} failed in a call of {len(x)} points, and at none of them alone")
            raise error
        return answers

    def apart(self, f: Function, x: Array, start: int) -> Answers:
        """Groups, and then single points. Which points go alone does not depend on how the batch was cut."""
        if len(parts := groups(len(x), GROUP)) > 1:
            pieces = [self.together(f, x[a:b].copy(), x[a:b].copy, start + a) for a, b in parts]
            return Answers.concatenate(pieces)
        answers = self.singly(f, x, start)
        if (
            not answers.failures and len(x) > 1
        ):  # The fault has passed, and a whole group gives an undisturbed run's bits.
            try:
                answers = self.whole(f, x.copy(), patient=True)
            except Exception as error:
                if isinstance(error, Unavailable) or not f.skips_failures:
                    raise
        self.keep(start, x, answers)
        return answers

    def singly(self, f: Function, x: Array, start: int) -> Answers:
        values: list[Array] = []
        seconds: list[float] = []
        derived: list[Derived | None] = []
        failures: dict[int, str] = {}
        error: Exception | None = None
        for row, point in enumerate(x):
            began = time.perf_counter()
            try:
                answer, extra, _ = self.call(f, point[None].copy() if f.vectorized else point.copy())
                if f.skips_failures and not answer.ndim and (unusable := f.unusable(answer.reshape(1, 1))):
                    failures[row], extra = unusable[0], Derived.blank(1)  # The shape of the others may be unknown yet.
                else:
                    values.append(answer[0] if f.vectorized and answer.shape[:1] == (1,) else answer)
            except Unavailable as raised:  # No failure is kept for this point, or a later run would skip it.
                if row and f.is_pointwise:
                    self.keep(start, x[:row], _stacked(f, values, seconds, derived, failures))
                raised.add_note(f"{f.name} was called at x = {show(point)}")
                raise
            except Exception as raised:
                failures[row], extra = _reason(f, raised), Derived.blank(1)
                if isinstance(raised, InputError) or not f.skips_failures:
                    error = _naming(f, raised, point)
            derived.append(extra)
            seconds.append(time.perf_counter() - began)
            if error is not None or (f.is_pointwise and began + seconds[-1] > self.deadline):
                break
        answers = _stacked(f, values, seconds, derived, failures)
        if f.is_pointwise:
            self.keep(start, x[: len(seconds)], answers)
        elif error is not None:  # A lone point may round otherwise than in its group, so only the failure is kept.
            self.keep(start + row, x[row : row + 1], Answers.failure(failures[row], seconds[-1]))
        if error is not None:
            raise error
        if len(seconds) < len(x):
            raise Unfinished(answers)
        return answers


def _reason(f: Function, error: Exception) -> str:
    if isinstance(error, TimedOut):
        return f"did not end within its timeout of {f.timeout:g} s"
    return f"raised {type(error).__name__}: {error}"[:LONGEST_REASON]


def _naming(f: Function, error: Exception, point: Array) -> Exception:
    if isinstance(error, TimedOut):
        error.args = (f"{f.name} {_reason(f, error)} at x = {show(point)}. {SKIP}",)
    else:
        error.add_note(f"{f.name} was called at x = {show(point)}")
    return error


def _stacked(
    f: Function, values: list[Array], seconds: list[float], derived: list[Derived | None], failures: dict[int, str]
) -> Answers:
    """The answers of single calls as one. `values` has only those of the points that did not fail."""
    if any(extra is None for extra in derived) and any(extra and extra.names for extra in derived):
        raise InputError(f"{f.name} returned derived values for some points only: return NaN for the others")
    n, rest = len(seconds), Answers(np.zeros(0), np.array(seconds), Derived.concatenate(derived), failures)
    if not values:
        return rest._replace(values=np.full((n, 1), np.nan))
    if odd := [value.shape for value in values if value.shape != values[0].shape]:
        raise InputError(f"{f.name} returned shape {values[0].shape}, then {odd[0]}")
    good, rows = f.rows(np.array(values), len(values)), np.delete(np.arange(n), list(rest.failures))
    stacked = np.full((n, good.shape[1]), np.nan, good.dtype)
    stacked[rows] = good
    unusable = {int(rows[row]): why for row, why in f.unusable(good).items()}
    return rest._replace(values=stacked, failures=rest.failures | unusable)
