"""A log-likelihood, which may take its parameters by name and return derived values beside its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem import conversion
from distmc.problem.integrand import Problem
from distmc.problem.named_prior import NamedPrior, column_names
from distmc.statistics.derived import Derived
from distmc.stored import Array


def _size(item: Any) -> int:
    return len(item) if isinstance(item, tuple | list) else math.prod(getattr(item, "shape", ()))


@dataclass(frozen=True)
class Likelihood(Problem):
    log: bool = True
    name: str = "log_likelihood"
    is_likelihood: bool = True

    def answer(self, x: Array) -> tuple[Array, Derived | None]:
        answer = self.f(self.argument(self.domain.by_name(x) if isinstance(self.domain, NamedPrior) else x), *self.args)
        if isinstance(answer, tuple | list) and len(answer) == 2 and isinstance(answer[1], Mapping):
            return self.numbers(answer[0]), self.derived(answer[1], x.shape[:-1])
        # A plain sequence of n numbers is fine. One whose first item is already n numbers has something beside them.
        if isinstance(answer, tuple | list) and len(answer) > 1 and _size(answer[0]) == math.prod(x.shape[:-1]):
            raise InputError(
                f"log_likelihood returned a {type(answer).__name__} of {len(answer)} items. If the first is ln L and "
                'the rest are derived values (blobs), name them in a dict: return ln_l, {"mass": mass}. If they are '
                "terms of ln L, return their sum"
            )
        return self.numbers(answer), None

    def derived(self, given: Mapping[Any, Any], rows: tuple[int, ...]) -> Derived | None:
        names, columns = [], []
        for name, value in given.items():
            value = checks.unitless(f"the derived value {name}", value)
            array: Array | None
            try:
                array = conversion.as_numbers(str(name), value)
                array = (
                    None
                    if np.iscomplexobj(array)
                    else array[None]
                    if rows == (1,) and array.shape[:1] != rows
                    else array
                )
            except InputError:
                array = None
            if not isinstance(name, str) or array is None or array.shape[: len(rows)] != rows:
                found = repr(value) if array is None else f"shape {array.shape}"
                raise InputError(
                    f"each derived value must have a string for a name, and real numbers for each point, but {name!r} "
                    f"has {found:.80} for {rows[0] if rows else 1} of them"
                )
            columns.append(array.reshape(rows[0] if rows else 1, -1))
            names += column_names(name, columns[-1].shape[1], is_vector=array.ndim > len(rows))
        return Derived(tuple(names), np.hstack(columns)) if names else None
