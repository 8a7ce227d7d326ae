"""Embedded cubature rules on the unit box."""

from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from distmc.stored import Array


class CubatureRule(NamedTuple):
    nodes: Array  # (d, n)
    weights: Array  # (n,), for the mean
    error_weights: Array  # (n,): the rule less the embedded one
    axis_weights: Array  # (d, n): for each axis, a fourth difference that says how much a cut there would help


def size(dim: int) -> int:
    return 15 if dim == 1 else 2**dim + 2 * dim * dim + 2 * dim + 1


@cache
def rule(dim: int) -> CubatureRule:
    return _gauss_kronrod() if dim == 1 else _genz_malik(dim)


def _gauss_kronrod() -> CubatureRule:
    """Seven Gauss nodes, and the eight roots of the Stieltjes polynomial that extend them."""
    gauss, gauss_weights = legendre.leggauss(7)
    x, w = legendre.leggauss(16)
    values = legendre.legvander(x, 8)
    # That polynomial is even, and orthogonal to every odd one of lower degree under the weight P₇.
    products = (values[:, 1::2].T * (w * values[:, 7])) @ values[:, ::2]
    series = np.zeros(9)
    series[::2] = np.append(np.linalg.solve(products[:, :4], -products[:, 4]), 1)
    nodes = np.concatenate([gauss, legendre.legroots(series).real])
    weights = np.linalg.solve(legendre.legvander(nodes, 14).T, np.eye(15)[0])
    difference = weights - np.append(gauss_weights / 2, np.zeros(8))
    return CubatureRule((nodes[None] + 1) / 2, weights, difference, difference[None])


def _genz_malik(d: int) -> CubatureRule:
    """Degree 7, with degree 5 embedded (Genz and Malik, 1980)."""
    eye = np.eye(d)
    inner, outer, corner = np.sqrt([9 / 70, 9 / 10, 9 / 19])
    pairs = [s * eye[i] + t * eye[j] for i, j in combinations(range(d), 2) for s, t in product((1, -1), repeat=2)]
    groups = [
        (np.zeros((1, d)), (12824 - 9120 * d + 400 * d * d) / 19683, (729 - 950 * d + 50 * d * d) / 729),
        (inner * np.vstack([eye, -eye]), 980 / 6561, 245 / 486),
        (outer * np.vstack([eye, -eye]), (1820 - 400 * d) / 19683, (265 - 100 * d) / 1458),
        (outer * np.array(pairs), 200 / 19683, 25 / 729),
        (corner * np.array(list(product((1, -1), repeat=d))), 6859 / 19683 / 2**d, 0),
    ]
    seventh, fifth = (np.concatenate([np.full(len(g[0]), g[k]) for g in groups]) for k in (1, 2))
    ratio, fourth = (inner / outer) ** 2, np.zeros((d, len(seventh)))
    fourth[:, : 4 * d + 1] = np.hstack([np.full((d, 1), 2 * ratio - 2), eye, eye, -ratio * eye, -ratio * eye])
    return CubatureRule((np.vstack([g[0] for g in groups]).T + 1) / 2, seventh, seventh - fifth, fourth)
