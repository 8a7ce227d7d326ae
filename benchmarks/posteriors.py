"""Further posteriors of awkward shapes, each with an exact evidence and a statistic whose mean is known."""

from itertools import permutations
from math import log, pi

import numpy as np
from bayes_models import Model, average, frequencies, midpoints, normal, orbits, over_noise, waves
from scipy import special, stats


def density(name, log_density, dim, low, high, statistic=lambda x: x[:, 0], mean=0.0):
    """A likelihood that is a density with all but a negligible part inside the prior's box."""
    return Model(name, log_density, dim, low, high, -dim * log(high - low), statistic, mean)


def normals(name, centres, widths, shares, low=0, high=1):
    centres, widths, shares = np.array(centres, float), np.array(widths, float), np.array(shares, float)

    def parts(x):
        return np.array([normal(x - c, s * s).sum(1) for c, s in zip(centres, widths, strict=True)]).T + np.log(shares)

    def log_density(x):
        return special.logsumexp(parts(x), 1)

    return density(name, log_density, centres.shape[1], low, high, lambda x: parts(x).argmax(1) == 0, shares[0])


def labels(count, dim):
    centres = np.tile(np.linspace(0.2, 0.8, count)[list(permutations(range(count)))], dim // count)
    return normals(f"labels_{len(centres)}_{dim}d", centres, [0.02] * len(centres), [1 / len(centres)] * len(centres))


def rotation(dim):
    return np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]


def oblique_bananas(dim, count):
    turn = rotation(dim)

    def log_density(x):
        y = x @ turn
        return normal(y[:, count:], 1).sum(1) + normal(y[:, :count] - y[:, count : 2 * count] ** 2 + 1, 0.04).sum(1)

    return density(f"oblique_bananas_{dim}d", log_density, dim, -30, 30)


def deep_funnel(dim):
    """Neal's, with the scale last."""

    def log_density(x):
        return normal(x[:, -1] / 100, 9) - log(100) + normal(x[:, :-1], np.exp(x[:, -1:] / 100)).sum(1)

    return density(f"deep_funnel_{dim}d", log_density, dim, -1500, 1500, lambda x: x[:, -1] < -300, special.ndtr(-1))


def random_effects(groups):
    """Centred. The mean is N(0, 25), and the spread is exponential."""
    y = np.random.default_rng(groups).normal(1, 0.7, groups)

    def transform(u):
        return np.hstack([40 * u[:, :-2] - 20, 5 * special.ndtri(u[:, -2:-1]), -np.log1p(-u[:, -1:] * (1 - 1e-16))])

    def log_likelihood(x):
        effects = x[:, :-2]
        return (normal(y - effects, 1) + normal(effects - x[:, -2:-1], x[:, -1:] ** 2) + log(40)).sum(1)

    tau = -np.log1p(-midpoints(20_000))
    total = 1 + tau**2
    shrink = 1 + 25 * groups / total
    logs = normal(y, total[:, None]).sum(1) + 12.5 * (y.sum() / total) ** 2 / shrink - np.log(shrink) / 2
    log_z, small = average(logs, tau < 0.2)
    return Model(
        f"random_effects_{groups + 2}d",
        log_likelihood,
        groups + 2,
        0,
        1,
        log_z,
        lambda x: x[:, -1] < 0.2,
        small,
        transform,
    )


def shell(dim, radius=2.0, width=0.05):
    r = radius + width * special.ndtri(midpoints(2000))
    log_area = log(2 * pi ** (dim / 2) / special.gamma(dim / 2) * np.mean(r ** (dim - 1)))
    return density(
        f"shell_{dim}d",
        lambda x: normal(np.linalg.norm(x - 1, axis=1) - radius, width**2) - log_area,
        dim,
        -6,
        6,
        mean=1.0,
    )


def ordered(dim):
    def log_density(x):
        return np.where((np.diff(x) > 0).all(1), normal(x, 1).sum(1) + special.gammaln(dim + 1), -np.inf)

    return density(f"ordered_{dim}d", log_density, dim, -10, 10, lambda x: x.sum(1))


def product(name, log_factor, dim, low, high):
    axis = low + (high - low) * midpoints(400_000)
    log_z, mean = average(log_factor(axis), axis)
    return Model(f"{name}_{dim}d", lambda x: log_factor(x).sum(1), dim, low, high, dim * log_z, lambda x: x[:, 0], mean)


def change_point():
    """Two Poisson rates with exponential priors. The likelihood is a staircase in the time of the change."""
    counts = np.random.default_rng(7).poisson(np.where(np.arange(110) < 40, 3.0, 1.2))
    before = np.append(0, np.cumsum(counts))

    def transform(u):
        return np.hstack([-2 * np.log1p(-u[:, :2]), 110 * u[:, 2:]])

    def log_likelihood(x):
        k = x[:, 2].astype(int).clip(0, 109)
        return (
            before[k] * np.log(x[:, 0]) - k * x[:, 0] + (before[-1] - before[k]) * np.log(x[:, 1]) - (110 - k) * x[:, 1]
        )

    k = np.arange(110)
    sides = ((before[k], k), (before[-1] - before[k], 110 - k))
    log_z, early = average(sum(special.gammaln(c + 1) - (c + 1) * np.log(n + 0.5) - log(2) for c, n in sides), k < 40)
    return Model("change_point_3d", log_likelihood, 3, 0, 1, log_z, lambda x: x[:, 2] < 40, early, transform)


def period(seed, days, amplitude):
    rng = np.random.default_rng(seed)
    t = np.sort(rng.uniform(0, 900, 50))
    y = amplitude * np.sin(2 * pi * t / days + 6.2) - 2 + rng.normal(0, 2, 50)
    periods, log_prior = frequencies(1e3, 60_000)
    design = np.concatenate([np.full((len(periods), 50, 1), 10.0), waves(t, periods)], 2)
    reference = average(over_noise(design, y) + log_prior, abs(periods / days - 1) < 0.01)
    return orbits(f"period_{days:g}_5d", t, y, 1, 1e3, reference, lambda x: abs(x[:, 2] / days - 1) < 0.01)


def single_precision(dim):
    root = rotation(dim) * np.geomspace(1, 100, dim)

    def log_likelihood(x):
        return np.float32(-3000) - (((x - 1) @ root).astype(np.float32) ** 2).sum(1) / 2

    log_z = -3000 + dim / 2 * log(2 * pi) - np.linalg.slogdet(root)[1] - dim * log(20)
    return Model(f"single_precision_{dim}d", log_likelihood, dim, -10, 10, log_z, lambda x: x[:, 0], 1.0)


PROBLEMS = [
    normals("two_widths_6d", [[0.7] * 6, [0.3] * 6], [0.01, 0.05], [0.5, 0.5]),
    normals("spike_off_centre_10d", [[0.52] * 10, [0.5] * 10], [0.02, 0.08], [0.5, 0.5]),
    normals("two_peaks_24d", [[0.35] * 24, [0.65] * 24], [0.03, 0.035], [0.25, 0.75]),
    labels(4, 8),
    labels(5, 5),
    density(
        "student_8d",
        stats.multivariate_t(np.zeros(8), 0.3 * np.eye(8) + 0.7, df=2.5).logpdf,
        8,
        -1000,
        1000,
        lambda x: x[:, 0] > 0,
        0.5,
    ),
    deep_funnel(8),
    random_effects(14),
    oblique_bananas(4, 1),
    oblique_bananas(8, 2),
    shell(8),
    ordered(6),
    product("cusps", lambda x: -20 * np.abs(x - 0.3), 16, -2, 2),
    product("faces", lambda x: -40 * x, 12, 0, 1),
    product("skewed", lambda x: 4 * x - 4 * np.exp(x), 70, -6, 4),
    product("rastrigin", lambda x: 3 * np.cos(2 * pi * x) - x * x / 2, 4, -5, 5),
    change_point(),
    period(11, 2.71, 4),
    period(12, 17.3, 3),
    single_precision(12),
]
