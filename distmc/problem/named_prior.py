"""A prior given as a dict: a distribution or a fixed value for each name."""

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from distmc.errors import InputError
from distmc.problem.distributions import Distributions, Law
from distmc.stored import Array


def column_names(name: str, width: int, is_vector: bool) -> list[str]:
    return [f"{name}[{k}]" for k in range(width)] if is_vector else [name]


class NamedPrior(Distributions):
    def __init__(self, given: Mapping[Any, Any]) -> None:
        if odd := [name for name in given if not isinstance(name, str)]:
            raise InputError(f"the prior's names must be strings, not {odd[0]!r}")
        self.fixed = {name: value for name, value in given.items() if isinstance(value, numbers.Real | np.bool_)}
        laws = {name: Law(f"the prior of {name!r}", law) for name, law in given.items() if name not in self.fixed}
        if not laws:
            raise InputError("the prior needs a distribution for at least one parameter")
        super().__init__([law.given for law in laws.values()], name="prior_transform")
        self.order = list(given)
        self.names: list[str] = []
        self.columns: dict[str, int | slice] = {}
        for name, law in laws.items():
            start, is_vector = len(self.names), law.dim > 1
            self.columns[name] = slice(start, start + law.dim) if is_vector else start
            self.names += column_names(name, law.dim, is_vector)

    def by_name(self, x: Array) -> dict[str, Any]:
        """Points (n, d) as columns, or one point as numbers."""
        free = {name: x[..., column].copy()[()] for name, column in self.columns.items()}
        return {
            name: free[name] if name in free else np.full(x.shape[:-1], self.fixed[name])[()] for name in self.order
        }

    def axes(self, name: str) -> list[int]:
        if name in self.columns:
            return np.arange(self.dim)[self.columns[name]].ravel().tolist()
        if name not in self.names:
            raise InputError(f"{name!r} is not one of the prior's free parameters: {', '.join(self.columns)}")
        return [self.names.index(name)]

    def rows(self, points: Any) -> Any:
        """Points that are given by name, as a dict of columns or a list of dicts, in the order of the axes."""
        if isinstance(points, list | tuple) and points and all(isinstance(point, Mapping) for point in points):
            return np.concatenate([self.rows(point) for point in points])
        if not isinstance(points, Mapping):
            return points
        if wrong := (self.columns.keys() - points.keys()) | (points.keys() - set(self.order)):
            raise InputError(f"points must name each free parameter and no other: see {min(map(repr, wrong))}")
        try:
            return np.hstack([np.reshape(points[name], (-1, len(self.axes(name)))) for name in self.columns])
        except ValueError:
            raise InputError("points must give as many values for each parameter") from None

    def describe(self) -> dict[str, Any]:
        return super().describe() | {"names": self.names, "fixed": self.fixed}
