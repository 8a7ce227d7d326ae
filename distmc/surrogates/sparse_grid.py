"""A sparse grid of Gauss rules, with the polynomial through its values and a guess at what each extension would add.

An index gives some axes a level above 0, and stands for the product of those levels' rules. Its surplus is what that
product adds to those just below it. The grid is the sum of the surpluses of a set of indices with no gaps (Gerstner and
Griebel, 2003, "Dimension-adaptive tensor-product quadrature"; Conrad and Marzouk, 2013, "Adaptive Smolyak
pseudospectral approximations"). Its integral is exact to about twice the degree of its polynomial.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from itertools import combinations, product

import numpy as np
from numpy.polynomial import hermite_e, legendre
from scipy import special

from distmc.samplers.base import PointSet
from distmc.stored import Array, Ints
from distmc.surrogates.polynomials import CheckedRule
from distmc.surrogates.sparse_polynomial import SparsePolynomial, Term, orthonormal

# Checkpoints hold values at the nodes, so these two must stay as they are.
SIZES = (1, 3, 5, 9, 17)  # The nodes of each level's rule. They share the middle one.
SHIFT = 1e-4  # Of the nodes, and another on each axis: code often divides by zero in the middle or on a diagonal.
FASTEST_DECAY = 1e-2  # From one level's surplus to the next, as far as that is foreseen.

Index = tuple[tuple[int, int], ...]  # Pairs of an axis and a level above 0, in order.


@dataclass(frozen=True)
class GridRule(CheckedRule):
    polynomial: SparsePolynomial  # A complex output has two columns in it.

    def evaluate(self, u: Array) -> Array:
        values = self.polynomial.centred(PointSet(u)) + self.polynomial.mean
        return np.ascontiguousarray(values).view(self.integral.data.dtype)


def index_of(levels: Ints) -> Index:
    """From a level for every axis."""
    return tuple((axis, level) for axis, level in enumerate(levels.tolist()) if level)


def cost(index: Index) -> int:
    """The nodes that no lower index has: those that are off the middle on all of its axes."""
    return math.prod(SIZES[level] - 1 for _, level in index)


def exists(index: Index) -> bool:
    """Whether there is a rule for each of its levels."""
    return all(level < len(SIZES) for _, level in index)


@cache
def _line(level: int, axis: int, normal: bool) -> Array:
    """A rule's nodes, the middle one first: as normal variables, or from -1 to 1."""
    x = (hermite_e.hermegauss if normal else legendre.leggauss)(SIZES[level])[0]
    return np.append(0, np.delete(x, len(x) // 2)) + SHIFT * math.sin(axis + 1)


@cache
def _analysis(level: int, axis: int, normal: bool) -> Array:
    """The matrix that turns values at those nodes into the coefficients of orthonormal polynomials."""
    return np.linalg.inv(orthonormal(_line(level, axis, normal)[None], SIZES[level] - 1, normal).T)


def nodes(indices: list[Index], dim: int, normal: bool) -> Array:
    """The points (n, d) of the unit cube that these indices add, in their order."""
    middle = [_line(0, axis, normal)[0] for axis in range(dim)]
    parts = []
    for index in indices:
        parts.append(np.tile(middle, (cost(index), 1)))
        lines = [_line(level, axis, normal)[1:] for axis, level in index]
        parts[-1][:, [axis for axis, _ in index]] = list(product(*lines))
    x = np.concatenate(parts)
    return np.asfortranarray(special.ndtr(x) if normal else (x + 1) / 2)


def _lowered(index: Index, places: tuple[int, ...]) -> Index:
    """One level lower at each of these places among its pairs."""
    pairs = ((axis, level - (place in places)) for place, (axis, level) in enumerate(index))
    return tuple(pair for pair in pairs if pair[1])


class Grid:
    """The surpluses of indices, each of which comes after those below it. `values` (n, k) are those at their nodes."""

    def __init__(self, indices: list[Index], values: Array, normal: bool) -> None:
        self.normal = normal
        self.n_nodes = len(values)
        ends = np.cumsum([cost(index) for index in indices])
        self._own = dict(zip(indices, np.split(values, ends[:-1]), strict=True))
        self._products: dict[Index, Array] = {}
        self.surpluses = {index: self._surplus(index) for index in indices}  # Coefficients (degrees..., k).
        self.gains = {index: each.reshape(-1, values.shape[1])[0] for index, each in self.surpluses.items()}

    def _product(self, index: Index) -> Array:
        """The coefficients of the polynomial through the values of one product of rules."""
        values = np.empty((*(SIZES[level] for _, level in index), self._own[()].shape[1]))
        for is_off in product((False, True), repeat=len(index)):
            block = values[tuple(slice(1, None) if off else slice(1) for off in is_off)]
            own = self._own[tuple(pair for pair, off in zip(index, is_off, strict=True) if off)]
            block[...] = own.reshape(block.shape)
        for place, (axis, level) in enumerate(index):
            values = np.moveaxis(np.tensordot(_analysis(level, axis, self.normal), values, (1, place)), 0, place)
        return values

    def _surplus(self, index: Index) -> Array:
        self._products[index] = self._product(index)
        surplus = np.zeros_like(self._products[index])
        for steps in product((0, 1), repeat=len(index)):
            lower = self._products[_lowered(index, tuple(place for place, step in enumerate(steps) if step))]
            block = surplus[tuple(slice(SIZES[level - step]) for (_, level), step in zip(index, steps, strict=True))]
            block += (-1) ** sum(steps) * lower.reshape(block.shape)
        return surplus

    def polynomial(self) -> SparsePolynomial:
        """The sum of the surpluses."""
        sums: dict[Term, Array | float] = defaultdict(float)
        for index, surplus in self.surpluses.items():
            factors = [[(), *(((axis, degree),) for degree in range(1, SIZES[level]))] for axis, level in index]
            for parts, row in zip(product(*factors), surplus.reshape(-1, surplus.shape[-1]), strict=True):
                sums[sum(parts, ())] += row
        return SparsePolynomial.of(list(sums), np.array(list(sums.values())), self.normal)

    def extensions(self, dim: int, units: Array) -> dict[Index, float]:
        """The indices that could join, each with a guess at the error that it would remove, over the outputs' `units`.

        That is what it adds to the integrals, and one residual of a check with as many points as there are nodes.
        Some may need a level beyond the last.
        """
        sizes = {}
        for index, surplus in self.surpluses.items():
            pointwise = np.linalg.norm(surplus.reshape(-1, len(units)), axis=0) / self.n_nodes
            sizes[index] = float(np.max((np.abs(self.gains[index]) + pointwise) / units)) + 1e-300
        sizes[()] = 1.0
        found: dict[Index, float] = {}
        for index in sizes:
            levels = dict(index)
            for axis in range(index[-1][0] if index else 0, dim):  # So that each is met once.
                level = levels.get(axis, 0) + 1
                new = tuple((levels | {axis: level}).items())
                below = (_lowered(new, (place,)) for place in range(len(new)))
                if new not in sizes and all(each in sizes for each in below):
                    found[new] = _guess(new, sizes)
        return found


def _guess(index: Index, sizes: dict[Index, float]) -> float:
    """A level lowers a surplus by about the same factor, whatever the levels of the other axes."""
    if len(index) == 1:
        below = _lowered(index, (0,))
        if not below:
            return math.inf
        return sizes[below] * min(max(sizes[below] / sizes[_lowered(below, (0,))], FASTEST_DECAY), 1)
    logs = []
    for one, other in combinations(range(len(index)), 2):
        a, b, both = (math.log(sizes[_lowered(index, places)]) for places in ((one,), (other,), (one, other)))
        logs.append(min(a + b - both, max(a, b)))
    return math.exp(sum(logs) / len(logs))
