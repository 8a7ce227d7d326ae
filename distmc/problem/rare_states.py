"""Importance sampling of the rare states of discrete variables.

A state of mass 1e-5 in the middle of a table is a sliver of its axis, which no sample meets and no slope leads to. But
the masses are known. So each rare state is given a fixed share of the axis, the `floor`, and its points weigh less.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from distmc.problem.domain import TINY
from distmc.stored import Array, Ints

LARGEST_FLOOR = 1 / 8
RARE_SHARE = 1 / 4  # The most that the rare states of all variables get together. No weight then exceeds about 4/3.
FEW_STATES, MOST_STATES = 4, 4096  # Of a family: so few have no tails to speak of; more are not listed.
UNLISTED = 1e-12  # The mass that rounding may take from a list of all the states.
EDGE = 2.0**-53


@dataclass(frozen=True)
class Table:
    """The states of one variable in rising order, and their masses."""

    states: Array
    masses: Array

    @staticmethod
    def of(states: Array, masses: Array) -> "Table":
        return Table(states[masses > 0], masses[masses > 0] / masses.sum())

    @cached_property
    def edges(self) -> Array:
        """The distribution function before each state, and after the last."""
        return np.concatenate([[0], np.minimum(self.masses.cumsum()[:-1], 1), [1]])

    def row_at(self, u: Array) -> Ints:
        """That of the state at each of these quantiles."""
        return self.edges[1:-1].searchsorted(u)

    def is_rare(self, floor: float) -> Array:
        """Stored points rest on this rule, so it never changes."""
        return self.masses < floor / 2

    @property
    def has_valley(self) -> bool:
        """Whether some state is far less likely than others on both sides of it."""
        before, after = np.maximum.accumulate(self.masses), np.maximum.accumulate(self.masses[::-1])[::-1]
        return bool((self.masses < np.minimum(before, after) / 2).any())


def tables_of(given: Any, dim: int) -> list[Table | None]:
    """For each variable of a discrete law of SciPy's, its table, unless its rare states are just its tails.

    The tails of a family such as Poisson's are explored as those of any continuous law are.
    """
    if not hasattr(given, "support"):
        return [None] * dim
    lowest, highest = (np.broadcast_to(end, dim).astype(float) for end in given.support())
    family = getattr(given, "dist", given)
    if hasattr(family, "xk"):  # It was given as a table, whose order may mean nothing.
        return [Table.of(family.xk + (low - family.xk[0]), np.asarray(family.pk, float)) for low in lowest]
    longest = (highest - lowest).max()
    is_users_own = not type(family).__module__.startswith("scipy.")  # It may be a table that states no last value.
    if not (longest < MOST_STATES or (is_users_own and np.isfinite(lowest).all())):
        return [None] * dim
    states = lowest + np.arange(min(longest + 1, MOST_STATES))[:, None]
    try:
        masses = np.reshape(given.pmf(states), states.shape)
    except Exception:  # The user's own formula need not hold beyond the states that have mass.
        return [None] * dim
    if longest >= MOST_STATES:
        masses = np.where(masses > EDGE, masses, 0)  # No quantile reaches further into an endless tail.
    if not np.allclose(masses.sum(axis=0), 1, rtol=0, atol=UNLISTED):
        return [None] * dim
    tables = [Table.of(*columns) for columns in zip(states.T, masses.T, strict=True)]
    return [table if len(table.states) <= FEW_STATES or table.has_valley else None for table in tables]


def floor_for(tables: dict[int, Table]) -> float:
    """The largest power of two that every rare state can be given as its share, or 0 if no state is then rare."""
    masses = np.concatenate([np.zeros(0), *(table.masses for table in tables.values())])
    floor = LARGEST_FLOOR
    while floor * (masses < floor / 2).sum() > RARE_SHARE:
        floor /= 2
    return floor if (masses < floor / 2).any() else 0.0


class States(NamedTuple):
    """One variable at some points."""

    rows: Ints  # Of its table.
    quantiles: Array  # The coordinates that would give the same without any change of variable.
    weights: Array


class RareAxis:
    """An axis that ends with a cell of width `floor` for each rare state. The other states share the rest.

    Quasi-random points fill such cells exactly, since their edges are multiples of a power of two.
    """

    def __init__(self, table: Table, floor: float) -> None:
        self.table, self.floor, self.is_rare = table, floor, table.is_rare(floor)
        self.rest = 1 - floor * self.is_rare.sum()
        self.rows = np.argsort(self.is_rare, kind="stable")  # In their order along the axis.
        common = table.masses[~self.is_rare]
        self.widths = np.append(self.rest * common / common.sum(), np.full(self.is_rare.sum(), floor))
        starts = np.append(0, self.widths[: len(common) - 1].cumsum())
        self.starts = np.append(starts, np.arange(self.rest, 1, floor))

    def cells(self, u: Array) -> tuple[Ints, Array]:
        """The cell of each coordinate, and its place within that, from 0 to 1."""
        cells = self.starts[1:].searchsorted(u, "right")
        return cells, (u - self.starts[cells]) / self.widths[cells]

    def draw(self, u: Array) -> States:
        cells, within = self.cells(u)
        rows = self.rows[cells]
        masses = self.table.masses[rows]
        return States(rows, self.table.edges[rows] + masses * within, masses / self.widths[cells])

    def draw_given(self, u: Array, mean: Array, deviation: float) -> States:
        """Under a copula, where the earlier variables leave this one's normal quantile such a mean and deviation.

        The masses then differ from point to point, so the rest of the axis holds the whole table, rare states too.
        """
        (cells, within), in_rest, squeezed = self.cells(u), u < self.rest, u / self.rest
        usual = self.table.row_at(special.ndtr(mean + deviation * normal_quantiles(squeezed)))
        rows = np.where(in_rest, usual, self.rows[cells])
        starts, ends = special.ndtr((special.ndtri(self.table.edges[[rows, rows + 1]]) - mean) / deviation)
        masses = np.maximum(ends - starts, TINY)
        weights = masses / (self.rest * masses + self.floor * self.is_rare[rows])
        return States(rows, np.where(in_rest, squeezed, starts + masses * within), weights)

    def locate(self, quantiles: Array) -> Array:
        """The middle of the cell of the state at each quantile."""
        cells = np.argsort(self.rows)[self.table.row_at(quantiles)]
        return self.starts[cells] + self.widths[cells] / 2


class RareStates:
    """The change of variable on all the axes of the cube that have rare states."""

    def __init__(self, tables: dict[int, Table], floor: float, root: Any) -> None:
        """`root` is the Cholesky factor of the variables' Gaussian copula, if they have one."""
        self.axes = {k: RareAxis(table, floor) for k, table in sorted(tables.items()) if table.is_rare(floor).any()}
        self.root = root

    def draw(self, u: Array) -> tuple[Array, dict[int, Array], Array]:
        """For points (n, d): the same in the plain cube, the states on each such axis, and ln of the weights."""
        plain, states, log_weights = np.array(u), {}, np.zeros(len(u))
        for k, axis in self.axes.items():
            if self.root is None:
                drawn = axis.draw(u[:, k])
            else:  # The mean is summed row by row, so that a point's bits do not depend on how many come with it.
                factors = self.root.T @ (np.arange(u.shape[1]) == k).astype(float)  # Its row, also if it is sparse.
                mean = np.multiply(normal_quantiles(plain[:, :k]), factors[:k], order="C").sum(axis=1)
                drawn = axis.draw_given(u[:, k], mean, factors[k])
            plain[:, k], states[k] = drawn.quantiles, axis.table.states[drawn.rows]
            log_weights += np.log(drawn.weights)
        return plain, states, log_weights

    def locate(self, plain: Array) -> Array:
        """Points at which `draw` gives the states that these have in the plain cube, for independent variables."""
        u = np.array(plain)
        for k, axis in self.axes.items():
            u[:, k] = axis.locate(plain[:, k])
        return u


def normal_quantiles(u: Array) -> Array:
    """Those of a Gaussian copula, which reach equally far in both tails."""
    return special.ndtri(np.clip(u, EDGE, 1 - EDGE))
