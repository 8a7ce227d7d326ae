"""Standing in for the user's function, when the user evaluates it: finding a batch's points, and giving it values."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc.batches.batch import Reply
from distmc.batches.checks import Probe
from distmc.errors import InputError
from distmc.problem import conversion
from distmc.problem.answers import Answers, Record
from distmc.problem.caller import Caller, Function
from distmc.problem.combined import Combined
from distmc.problem.integrand import Problem
from distmc.runtime.tasks import Call
from distmc.statistics.derived import Derived
from distmc.statistics.values import Values
from distmc.stored import Array

Told = Any  # An array (n, ...), a dict of such, or a likelihood's pair of an array and a dict.


class StandIn:
    """It takes the function's place in the problem, and returns whatever the caller has just put in it."""

    answer: Any = None

    def __call__(self, x: Any, *args: Any) -> Any:
        return np.full(np.shape(x)[:-1], np.nan) if self.answer is None else self.answer


def _stand_in(problem: Problem) -> StandIn:
    f = problem.f.f if isinstance(problem.f, Combined) else problem.f
    assert isinstance(f, StandIn)
    return f


@dataclass
class _Wanted(BaseException):
    x: Array


class _Stopping(Caller):
    def answers(self, f: Function, x: Array, mapped_again: Any) -> Answers:
        raise _Wanted(x)


class _Answering(Caller):
    def __init__(self, problem: Problem, keeps: bool = False) -> None:
        super().__init__(keeps=keeps)
        self.stand_in = _stand_in(problem)

    def call(self, f: Function, x: Array, patient: bool = False) -> tuple[Array, Derived | None, float]:
        self.stand_in.answer = self.answer_at(x)
        try:
            return super().call(f, x, patient)
        finally:
            self.stand_in.answer = None

    def answer_at(self, x: Array) -> Any:
        raise NotImplementedError


class _Noting(_Answering):
    """Answers as a well-behaved function would, and notes the points."""

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.points: list[Array] = []

    def answer_at(self, x: Array) -> Any:
        self.points.append(np.array(x, ndmin=2))
        return np.arctan(x).sum(axis=-1)


class _Telling(_Answering):
    def __init__(self, problem: Problem, keeps: bool, x: Array, told: Told) -> None:
        super().__init__(problem, keeps)
        self.x, self.told = x, told
        self.n_used = 0

    def answer_at(self, x: Array) -> Any:
        """Those of the next points. The trial calls may repeat some once more, which keep their last values."""
        points = np.atleast_2d(x)
        which = np.arange(self.n_used, self.n_used + len(points))
        if which[-1] < len(self.x) and np.array_equal(self.x[which], points):
            self.n_used += len(points)
        else:
            which = np.array([np.flatnonzero((self.x == point).all(axis=1))[-1] for point in points])
        return rows(self.told, which if x.ndim > 1 else which[0])


def points_of(call: Call, problem: Problem) -> Array:
    """The points (n, d) at which this work calls the function."""
    if isinstance(call.batch, Probe):
        noting = _Noting(problem)
        try:
            call.run(replace(problem, caller=noting))
        except Exception:  # The made-up answers may well be refused.
            if not noting.points:
                raise
        return np.concatenate(noting.points).astype(noting.points[0].dtype)
    try:
        call.run(replace(problem, caller=_Stopping()))
    except _Wanted as wanted:
        return wanted.x
    raise AssertionError("the work called no function")


def answered(call: Call, problem: Problem, x: Array, told: Told) -> tuple[Reply | Values, list[Record]]:
    """What a worker would send back for this work, if the function gave those values at its points x."""
    caller = _Telling(problem, call.keeps, x, told)
    is_trial = isinstance(call.batch, Probe)
    answer = call.run(replace(problem, caller=caller, goes_singly=problem.goes_singly and is_trial))
    if is_trial and isinstance(answer, Reply) and answer.summary is not None:
        answer = replace(answer, summary=replace(answer.summary, by_column=False))  # No function has shown that.
    untimed = [
        record._replace(answers=record.answers._replace(seconds=np.full(len(record.x), np.nan)))
        for record in caller.records or []
    ]
    return answer, untimed


def rows(told: Told, which: Any) -> Told:
    if isinstance(told, Mapping):
        return {name: part[which] for name, part in told.items()}
    return (told[0][which], rows(told[1], which)) if isinstance(told, tuple) else told[which]


def checked(values: Any, n: int, problem: Problem, is_first: bool) -> Told:
    """What the user has told for n points, as arrays with a row for each. Any other shape is refused."""
    if _has_derived(values) and problem.is_likelihood:
        return checked(values[0], n, problem, is_first), _columns(values[1], n)
    if isinstance(values, list | tuple) and values:  # Perhaps the answers of a function of one point, one by one.
        if problem.is_likelihood and all(map(_has_derived, values)):
            first, derived = zip(*values, strict=True)
            return checked((first, _stacked(derived)), n, problem, is_first)
        if all(isinstance(each, Mapping) for each in values):
            values = _stacked(values)
    signature = problem.signature
    if not is_first and isinstance(values, Mapping) != bool(signature.layout):
        before = f"a dict of {', '.join(signature.layout)}" if signature.layout else "one array"
        raise InputError(f"tell was given {before} before, so it needs that again")
    if isinstance(values, Mapping):
        return _columns(values, n)
    array = _array(values, n, "tell")
    if not is_first and array.shape[1:] != signature.shape and (signature.shape or array.shape[1:] != (1,)):
        raise InputError(f"tell needs shape {(n, *signature.shape)}, as its first values had, not {array.shape}")
    return array


def _has_derived(values: Any) -> bool:
    is_pair = isinstance(values, list | tuple) and len(values) == 2
    return is_pair and isinstance(values[1], Mapping) and not isinstance(values[0], Mapping)


def _stacked(dicts: Any) -> dict[Any, Any]:
    if any(each.keys() != dicts[0].keys() for each in dicts):
        raise InputError("tell was given dicts with different names for different points")
    return {name: [each[name] for each in dicts] for name in dicts[0]}


def _columns(named: Mapping[Any, Any], n: int) -> dict[Any, Array]:
    return {name: _array(part, n, f"under {name!r}, tell") for name, part in named.items()}


def _array(values: Any, n: int, subject: str) -> Array:
    """In the precision that they were given in, since the error allows for that."""
    if values is None:
        raise InputError(f"{subject} was given None, not the values of the {n} points that ask gave")
    traits = conversion.Traits()
    traits.note(values)
    array = conversion.as_numbers("the function", values)
    if n == 1 and not array.ndim:
        array = array[None]
    if array.shape[:1] != (n,):
        raise InputError(f"{subject} needs a value for each of the {n} points that ask gave, not shape {array.shape}")
    if not traits.epsilon:
        return array
    is_half = traits.epsilon > conversion.EPSILONS["float32"] and np.abs(array).max() < np.finfo(np.float16).max
    return array.astype(np.complex64 if np.iscomplexobj(array) else np.float16 if is_half else np.float32)
