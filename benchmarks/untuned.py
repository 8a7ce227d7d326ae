"""More integrals from the fields of `physics.py` and `applied.py`. Only the triangle and basket have shaped `auto`."""

from itertools import combinations
from math import atan, exp, factorial, log, pi, prod, sqrt

import numpy as np
from applied import log_path, spread
from physics import TINY, cotrees, norm, polynomial, simplex
from problems import Problem, cube, normals
from scipy import special


def tensor_gauss(f, dim, order):
    x, w = np.polynomial.legendre.leggauss(order)
    nodes = np.indices((order,) * dim).reshape(dim, -1).T
    return float(f((x[nodes] + 1) / 2) @ (w[nodes] / 2).prod(axis=1))


def lognormal_call(mean, variance, strike):
    d = (mean - log(strike)) / sqrt(variance)
    return exp(mean + variance / 2) * special.ndtr(d + sqrt(variance)) - strike * special.ndtr(d)


def circuit(u):
    """The midpoint voltage of a push-pull amplifier."""
    b1, b2, rf, c1, c2, gain = spread(u, [50, 25, 0.5, 1.2, 0.25, 50], [150, 70, 3, 2.5, 1.2, 300])
    load = gain * (c2 + 9)
    return ((12 * b2 / (b1 + b2) + 0.74) * load + 11.35 * rf + 0.74 * rf * load / c1) / (load + rf)


def beam(u):
    """The tip displacement of a cantilever under two loads."""
    modulus, x, y, width, height = spread(u, [2.5e7, 300, 700, 2, 2], [3.3e7, 700, 1300, 4, 4])
    return 4e6 / (modulus * width * height) * np.hypot(y / height**2, x / width**2)


def geometric_asian(u):
    return np.maximum(np.exp(log_path(normals(u), 0.05, 0.3, 1).mean(axis=1)) - 1.1, 0)


def running_maximum(u):
    """Of a random walk, as in a lookback option. Spitzer's identity gives its mean."""
    return np.maximum(np.cumsum(normals(u), axis=1).max(axis=1), 0)


BASKET = 0.25**2 * 0.6 ** np.abs(np.subtract.outer(np.arange(12), np.arange(12)))


def geometric_basket(u):
    return np.maximum(np.exp((normals(u) @ np.linalg.cholesky(BASKET).T).mean(axis=1)) - 1, 0)


def triangle(u):
    """The massless one-loop vertex at the symmetric point."""
    (a, b, c), jacobian = simplex(u)
    return jacobian / np.maximum(a * b + b * c + c * a, TINY)


FOUR_SPOKES = cotrees([(0, 1), (1, 2), (2, 3), (3, 0), (0, 4), (1, 4), (2, 4), (3, 4)])


def four_spokes(u):
    x, jacobian = simplex(u)
    return jacobian / np.maximum(polynomial(FOUR_SPOKES, x), TINY) ** 2


def three_spheres(x):
    a, b = x[:, :3], x[:, 3:]
    return 1.0 * ((norm(a) < 1) & (norm(b) < 1) & (norm(a - b) < 1))


def two_atoms(x):
    """The repulsion of the electrons of two hydrogen atoms, 2 Bohr radii apart."""
    a, b = x[:, :3], x[:, 3:]
    return np.exp(-2 * (norm(a) + norm(b))) / pi**2 / np.maximum(norm(a - b + [2, 0, 0]), 1e-12)


def resonance_with_cut(u):
    """A Breit-Wigner peak in the product of two momentum fractions, with a cut on the angle."""
    s, cos = u[:, 0] * u[:, 1], 2 * u[:, 2] - 1
    return (1 + cos**2) * (np.abs(cos) < 0.9) / ((s - 0.3) ** 2 + 0.01**2) / -np.log(np.clip(s, TINY, 1 - 1e-16))


def orthant(u):
    z = normals(u)
    return 1.0 * (z[:, 1:] + z[:, :1] > 0).all(axis=1)


def lognormal_margin(u):
    """A product of three resistances falls below one of three loads."""
    return 1.0 * (normals(u) @ np.array([3, 1, 2, -4, -2, -1]) < -2.8 * sqrt(35))


def free_field(x):
    """The partition function of a ring of 10 sites."""
    return np.exp(-(x * x + 2 * (x - np.roll(x, 1, axis=1)) ** 2).sum(axis=1))


def level_repulsion(u):
    """Mehta's integral for the unitary ensemble."""
    z = normals(u)
    return np.prod([(z[:, i] - z[:, j]) ** 2 for i, j in combinations(range(4), 2)], axis=0)


STEPS = np.arange(1, 101) / 100
PROBLEMS = [
    Problem("circuit_6d", circuit, cube(6), tensor_gauss(circuit, 6, 10)),
    Problem("beam_5d", beam, cube(5), tensor_gauss(beam, 5, 14)),
    Problem(
        "geometric_asian_100d",
        geometric_asian,
        cube(100),
        lognormal_call(0.005 * STEPS.mean(), 0.09 * np.minimum.outer(STEPS, STEPS).mean(), 1.1),
    ),
    Problem("running_maximum_40d", running_maximum, cube(40), sum((2 * pi * k) ** -0.5 for k in range(1, 41))),
    Problem("geometric_basket_12d", geometric_basket, cube(12), lognormal_call(0, BASKET.mean(), 1)),
    Problem("triangle_2d", triangle, cube(2), float(special.polygamma(1, 1 / 3) * 2 / 3 - 4 * pi**2 / 9)),
    Problem("four_spokes_7d", four_spokes, cube(7), 20 * float(special.zeta(5))),
    Problem("three_spheres_6d", three_spheres, [(-1.0, 1.0)] * 6, 5 * pi**2 / 6),
    Problem("two_atoms_6d", two_atoms, [(-9.0, 9.0)] * 6, 0.5 - exp(-4) * (0.5 + 11 / 8 + 1.5 + 4 / 6)),
    Problem("resonance_with_cut_3d", resonance_with_cut, cube(3), (0.9 + 0.9**3 / 3) * 100 * (atan(70) + atan(30))),
    Problem("orthant_11d", orthant, cube(11), 1 / 11),
    Problem("lognormal_margin_6d", lognormal_margin, cube(6), float(special.ndtr(-2.8))),
    Problem(
        "free_field_10d",
        free_field,
        [(-3.0, 3.0)] * 10,
        prod(sqrt(pi / (5 - 4 * np.cos(2 * pi * k / 10))) for k in range(10)),
    ),
    Problem("level_repulsion_4d", level_repulsion, cube(4), prod(factorial(k) for k in range(1, 5))),
]
