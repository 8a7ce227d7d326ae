"""Limit states with exact probabilities, each hard in another way than those of `applied.py`. Failure is g < 0."""

from math import sqrt

import numpy as np
from applied import standard
from scipy import integrate, signal, special, stats

TAIL = stats.norm.sf


def along(x):
    return x.sum(axis=1) / sqrt(x.shape[1])


def across(x):
    return along(x * (-1) ** np.arange(x.shape[1]))


def either(*probabilities):
    """Of independent events."""
    return float(-np.expm1(np.log1p(-np.array(probabilities)).sum()))


def misleading(x):
    """The steep branch leads to a region with a thousandth of the probability."""
    return np.minimum(0.1 * (5.5 - along(x)), 4 - across(x))


def curved(x):
    return 4 - x[:, 0] - 0.08 * (x[:, 1:] ** 2).sum(axis=1)


def noisy(x):
    """A solver's error, of spread 0.1, which depends on the point as if at random."""
    return 4 - along(x) + 0.1 * special.ndtri(np.abs(x[:, 0] * 1e7) % 1 * (1 - 2e-12) + 1e-12)


def island(x):
    return np.linalg.norm(x - [3, 2, -2], axis=1) - 0.5


def pocket(x):
    """A ball with nearly half of the probability, while nearly everywhere the slope leads to a plane."""
    return np.minimum(4.2 - along(x), 2 * (np.linalg.norm(x - 3 * np.eye(8)[0] + 3 * np.eye(8)[1], axis=1) - 1.4))


def first_passage(x):
    """A stationary autoregressive process rises above a level at any of its steps: dozens of overlapping regions."""
    return 4.5 - signal.lfilter([sqrt(1 - 0.81)], [1, -0.9], x[:, 1:], zi=0.9 * x[:, :1])[0].max(axis=1)


def passage_probability(steps):
    nodes, weights = np.polynomial.legendre.leggauss(300)
    nodes, weights = 6.25 * nodes - 1.75, 6.25 * weights
    density, total = stats.norm.pdf(nodes), TAIL(4.5)
    for _ in range(steps - 1):
        total += (density * weights) @ TAIL((4.5 - 0.9 * nodes) / sqrt(0.19))
        density = stats.norm.pdf(nodes[:, None], 0.9 * nodes, sqrt(0.19)) @ (density * weights)
    return total


CURVED = integrate.quad(lambda s: stats.chi2.pdf(s, 9) * TAIL(4 - 0.08 * s), 0, 200, epsabs=0)[0]
LIMIT_STATES = [
    ("even_odds_3d", along, standard(3), 0.5),
    ("extreme_5d", lambda x: 7 - along(x), standard(5), TAIL(7)),
    ("plane_1000d", lambda x: 4.5 - along(x), standard(1000), TAIL(4.5)),
    ("two_sided_100d", lambda x: 4.5 - np.abs(along(x)), standard(100), 2 * TAIL(4.5)),
    ("misleading_30d", misleading, standard(30), either(TAIL(5.5), TAIL(4))),
    ("weakest_of_20d", lambda x: 4.5 - x.max(axis=1), standard(20), either(*[TAIL(4.5)] * 20)),
    ("first_passage_60d", first_passage, standard(60), passage_probability(59)),
    ("all_of_5d", lambda x: 1.8 - x.min(axis=1), standard(5), TAIL(1.8) ** 5),
    ("outside_ball_10d", lambda x: 45 - (x * x).sum(axis=1), standard(10), stats.chi2.sf(45, 10)),
    ("curved_10d", curved, standard(10), CURVED),
    ("island_3d", island, standard(3), stats.ncx2.cdf(0.25, 3, 17)),
    ("pocket_8d", pocket, standard(8), TAIL(4.2) + stats.ncx2.cdf(1.4**2, 8, 18)),
    ("noisy_6d", noisy, standard(6), TAIL(4 / sqrt(1.01))),
    ("stairs_4d", lambda x: 3.5 - np.floor(along(x)), standard(4), TAIL(4)),
    ("two_values_2d", lambda x: 0.5 - (np.abs(x[:, 0] * x[:, 1]) > 12.5), standard(2), 8.0350859649598e-07),
    ("two_values_20d", lambda x: 0.5 - (along(x) > 4), standard(20), TAIL(4)),
    ("counts_6d", lambda x: 39.5 - x.sum(axis=1), [stats.poisson(3)] * 6, stats.poisson.sf(39, 18)),
    ("one_axis_1d", lambda x: 30 - x[:, 0] ** 2, standard(1), 2 * TAIL(sqrt(30))),
]
