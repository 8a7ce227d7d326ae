"""A prior transform as a domain."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem.answers import show
from distmc.problem.domain import ALMOST_ONE, Domain, reference_points
from distmc.problem.integrand import LAYOUT
from distmc.statistics.remote_nans import tail_chances
from distmc.stored import Array


class Prior(Domain):
    by_row = False  # Whether a transform that takes many points is given one at a time.

    def __init__(self, transform: Callable[[Array], Any], dim: int, vectorized: bool) -> None:
        self.transform, self.dim, self.vectorized = transform, dim, vectorized

    def for_lone_points(self) -> Domain:
        same = copy.copy(self)
        same.by_row = self.vectorized
        return same

    def map(self, u: Array) -> tuple[Array, Array | None]:
        if self.by_row and len(u) > 1:
            return np.concatenate([self.transformed(row) for row in u[:, None]]), None
        return self.transformed(u), None

    def transformed(self, u: Array) -> Array:
        inside = np.ascontiguousarray(np.clip(u, 2.0**-53, ALMOST_ONE))
        answer = self.transform(inside) if self.vectorized else [self.transform(point) for point in inside]
        answer = checks.unitless("what prior_transform returns", answer)
        try:
            x = np.array(answer, dtype=np.float64)
        except (TypeError, ValueError):
            raise InputError("prior_transform must return an array of numbers") from None
        if x.ndim < 2 and (self.dim == 1 or len(u) == 1):  # It may have squeezed a lone point.
            x = x.reshape(1, -1) if len(u) == 1 else x.reshape(-1, 1)
        if x.ndim != 2 or len(x) != len(u):
            raise InputError(
                f"prior_transform returned shape {x.shape} for {len(u)} points, not their parameters as (n, d). "
                "If it takes one point, pass vectorized=False. Note that log_likelihood comes first"
            )
        if np.isnan(x).any():
            raise InputError(f"prior_transform returned nan or None at u = {show(u[np.isnan(x).any(axis=1).argmax()])}")
        return x

    def tail_chances(self, u: Array) -> Array:
        return tail_chances(u)

    def check(self, u: Array) -> None:
        """A transform written for one point often runs on an array too, and then treats rows as variables."""
        if not self.vectorized:
            return
        try:
            agrees = np.allclose(self.transformed(u)[::-1], self.transformed(u[::-1]), rtol=1e-6, atol=0)
        except (TypeError, ValueError, IndexError) as error:
            pointwise = Prior(self.transform, self.dim, vectorized=False)
            if isinstance(error, InputError) or not checks.succeeds(pointwise.map, u):
                raise
            agrees = False
        if not agrees:
            raise InputError(f"prior_transform does not treat each row as a point. {LAYOUT}")

    def without_code(self) -> Domain:
        bare = copy.copy(self)
        del bare.transform
        return bare

    def characteristics(self) -> dict[str, Array]:
        return {"prior_transform": self.map(reference_points(self.dim))[0]}

    def describe(self) -> dict[str, Any]:
        return {"dim": self.dim}
