"""What each release is asked to run: the jobs of `stopped`, and more kinds of input. All have exact values."""

import math
from pathlib import Path

import numpy as np
import stopped
from scipy import special, stats
from stopped import IS_FIRST_RELEASE, bowl, job, kink, on_square, peak, shrink

import distmc

# The mean distance between two points of the unit cube.
ROBBINS = (4 + 17 * 2**0.5 - 6 * 3**0.5 - 7 * math.pi) / 105 + math.log(1 + 2**0.5) / 5 + 0.4 * math.log(2 + 3**0.5)
TABLE = stats.rv_discrete(values=([0, 1, 4], [0.7, 0.05, 0.25]))
NORMAL = stats.multivariate_normal([1, -1], [[1, 1.2], [1.2, 4]])  # The sum of its variables has the variance 7.4.
SPIKE = (1e-4 * math.pi) ** 1.5
BOWL = math.log(math.pi / 100 * math.erf(5) ** 2)
DATA = Path(__file__).parents[1] / "data"
SLOPES = np.linspace(1, 2, 10) / np.linalg.norm(np.linspace(1, 2, 10))


def log_distance(x):
    return np.log(np.linalg.norm(x[:, :3] - x[:, 3:], axis=1))


def spike(x):
    return np.exp(-((x - 0.45) ** 2).sum(axis=1) / 1e-4)


def moments(x):
    return kink(x)[:, None] ** [1, 2, 3]


def holed(x):
    return np.where(x[:, 0] > 0.98, np.nan, 4 * x[:, 0] * x[:, 1])


def total(x):
    return x.sum(axis=1)


def log_normal(x):
    return -(total(x) ** 2) / 2


def ridge(x):
    """The mean of it is 1 / sqrt(2 pi) for ten standard normal variables."""
    return np.maximum(x @ SLOPES, 0)


def undefined_far_out(x):
    return np.where(np.abs(x[:, 1]) > 6, np.nan, x[:, 0])


def bowl_with_radius(x):
    return bowl(x), {"radius": np.linalg.norm(x, axis=1)}


def integral(f, dim, exact, **options):
    return job(distmc.integrate, f, [0] * dim, 1, exact=exact, **{"eval_cost": 0} | options)


def with_inputs(entry_point, f, inputs, exact, **options):
    return job(entry_point, f, inputs, exact=exact, **{"eval_cost": 0, "max_evals": 6000} | options)


JOBS_OF_0_1 = stopped.JOBS_OF_0_1 | {
    "evidence-distance": job(
        distmc.evidence, log_distance, lambda u: u, 6, exact=math.log(ROBBINS), max_evals=100_000, rng=3, eval_cost=0
    ),
    "auto-tolerance": integral(peak, 3, stopped.PEAK, rtol=1e-3, max_evals=10**6),
    **{f"evidence-{name}": stopped.evidence(method=name, max_evals=8000) for name in ("nested", "tempering", "tpa")},
    "auto-small": on_square(max_evals=800),
    "auto-restart": integral(lambda x: 1 + 30 * (np.abs(x - 0.55) < 0.04).all(axis=1), 3, 1 + 30 * 0.08**3),
    "evidence-tolerance": stopped.evidence(rtol=0.01, max_evals=10**6, eval_cost=0),
    "hints": integral(spike, 3, SPIKE, points=[0.45] * 3),
    "hints-background": integral(
        lambda x: 1e-5 + spike(x), 3, 1e-5 + SPIKE, points=[0.45] * 3, rtol=1e-3, max_evals=10**6, rng=2
    ),
    "proved-hints": integral(peak, 3, stopped.PEAK, points=[0.4] * 3, value_range=(0, 1), rtol=0.03, max_evals=10**6),
    "outputs": integral(moments, 2, np.array([1 / 3, 1 / 6, 1 / 10])),
    "complex": integral(lambda x: kink(x) * (1 + 2j), 2, (1 + 2j) / 3, method="subdivision"),
    "logarithm": integral(lambda x: np.log(peak(x)) - 900, 3, math.log(stopped.PEAK) - 900, log=True, method="miser"),
    "infinite": job(distmc.integrate, lambda x: np.exp(bowl(x)), [-np.inf, 0], np.inf, exact=math.pi / 2, method="qmc"),
    "limits": job(distmc.integrate, kink, 0, [1, lambda x: x[:, 0]], exact=1 / 6, method="vegas"),
    "not-finite": integral(holed, 2, 0.98**2, nonfinite="zero", method="stratified"),
    "steep": integral(lambda x: x[:, 0] ** -0.3, 2, 1 / 0.7, method="qmc", rtol=3e-3, max_evals=10**6),
    "periodised": integral(kink, 2, 1 / 3, method=distmc.QMC(periodise="smooth"), max_evals=6000),
    "halton": on_square(method=distmc.QMC(sequence="halton")),
    "hit-or-miss": on_square(method=distmc.Plain(hit_or_miss=True), value_range=(0, 1), stop="student"),
    "mean-proved": job(
        distmc.mean, lambda rng, n: rng.beta(2, 5, n), exact=2 / 7, value_range=(0, 1), rtol=0.02, max_evals=10**6
    ),
    "mean-reduced": job(
        distmc.mean,
        lambda rng, n: np.exp(rng.normal(size=n)),
        exact=math.exp(0.5),
        variance_reduction=[distmc.Antithetic()],
    ),
    "sum-sampled": job(
        distmc.discrete_sum, lambda k: total(k / 1e7), [10**7] * 2, exact=1e7 * (1e7 - 1), eval_cost=0, max_evals=6000
    ),
    "tpa-core": job(
        distmc.tpa,
        shrink,
        1,
        0.5,
        exact=1,
        core=lambda rng, n: rng.random(n) < 0.5,
        core_measure=0.5**4,
        rtol=0.1,
        max_evals=10**6,
    ),
    "expect-proposal": with_inputs(
        distmc.expect, lambda x: x[:, 0] > 3, stats.norm(), stats.norm.sf(3), proposal=stats.norm(3), method="qmc"
    ),
    "expect-table": with_inputs(distmc.expect, lambda x: total(x) ** 2, [TABLE, stats.norm()], 1 + TABLE.moment(2)),
    "expect-normal": with_inputs(distmc.expect, lambda x: np.abs(total(x)), NORMAL, (2 * 7.4 / math.pi) ** 0.5),
    "evidence-table": with_inputs(
        distmc.evidence, log_normal, [TABLE, stats.norm()], math.log(TABLE.pk @ np.exp(-(TABLE.xk**2) / 4) / 2**0.5)
    ),
    "evidence-normal": with_inputs(distmc.evidence, log_normal, NORMAL, -math.log(8.4) / 2),
}

JOBS = stopped.JOBS | JOBS_OF_0_1
if not IS_FIRST_RELEASE:
    JOBS |= {
        "failing": integral(holed, 2, 0.98**2, on_failure="skip", max_evals=6000),
        "named-outputs": integral(
            lambda x: {"first": kink(x), "second": kink(x) ** 2}, 2, np.array([1 / 3, 1 / 6]), max_evals=6000
        ),
        "costly": integral(lambda x: np.exp(-total(x)), 3, (1 - 1 / math.e) ** 3, eval_cost=2e-3, max_evals=200),
        "costly-product": integral(lambda x: x.prod(axis=1) - 1, 3, -7 / 8, eval_cost=2e-3, max_evals=200),
        "analytic": integral(lambda x: (1 + total(x)) ** -3.0, 2, 1 / 6, eval_cost=2e-3, max_evals=400),
        "costly-wave": integral(
            lambda x: np.cos(4 * x.prod(axis=1)), 2, special.sici(4)[0] / 4, eval_cost=2e-3, max_evals=200
        ),
        "costly-ridge": with_inputs(
            distmc.expect, ridge, [stats.norm()] * 10, (2 * math.pi) ** -0.5, eval_cost=5e-3, max_evals=300
        ),
        "ridge": with_inputs(distmc.expect, ridge, [stats.norm()] * 10, (2 * math.pi) ** -0.5),
        "warm": integral(
            peak, 3, stopped.PEAK, warm_start=distmc.load(DATA / "learned-peak-0.2.0.parquet"), max_evals=6000
        ),
        "evidence-derived": with_inputs(distmc.evidence, bowl_with_radius, [stats.uniform(-5, 10)] * 2, BOWL),
        "tempering-derived": with_inputs(
            distmc.evidence, bowl_with_radius, [stats.uniform(-5, 10)] * 2, BOWL, method="tempering"
        ),
        "proved-regions": integral(
            peak, 3, stopped.PEAK, method="subdivision", value_range=(0, 1), stop="dklr", rtol=0.03, max_evals=10**6
        ),
        "stepwise": on_square(method=distmc.Subdivision(points_per_region=200), max_evals=6000),
        "evidence-hints": with_inputs(
            distmc.evidence, bowl, [stats.uniform(-5, 10)] * 2, BOWL, points=[[0, 0]], periodic=[1]
        ),
        "expect-copula": with_inputs(
            distmc.expect,
            lambda x: x.prod(axis=1),
            [stats.norm()] * 2,
            0.6,
            correlation=[[1, 0.6], [0.6, 1]],
            method="qmc",
        ),
        "probability-table": with_inputs(
            distmc.probability, total, [TABLE, stats.norm()], TABLE.pk @ stats.norm.sf(7 - TABLE.xk), above=7
        ),
        "probability-normal": with_inputs(distmc.probability, total, NORMAL, special.ndtr(-10 / 7.4**0.5), above=10),
        "probability-failing": with_inputs(
            distmc.probability,
            lambda x: np.where(x[:, 1] > 2, np.nan, x[:, 0]),
            [stats.norm()] * 2,
            stats.norm.sf(3) * stats.norm.cdf(2),
            above=3,
            on_failure="skip",
        ),
    }

# The jobs of the files in data/stopped. Where both tables have a name, the files come from the longer run.
SAMPLED_JOBS = JOBS | stopped.JOBS
if not IS_FIRST_RELEASE:  # 0.2.0 can build this job, but refuses its NaNs.
    SAMPLED_JOBS["remote-nans"] = with_inputs(
        distmc.probability, undefined_far_out, [stats.norm()] * 2, stats.norm.sf(3), above=3
    )


def hashed(points):
    """A 64-bit hash of each of the points (n, d)."""
    hashes = np.zeros(len(points), np.uint64)
    for column in np.array(points, float).view(np.uint64).T:
        hashes = (hashes ^ column ^ (column >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    return hashes


class Recorder:
    """Wraps a job's function, and keeps a 64-bit hash of each point that it gets, or of each value that it draws."""

    def __init__(self):
        self.calls = [np.zeros(0, np.uint64)]

    @property
    def hashes(self):
        return np.concatenate(self.calls)

    def __call__(self, f):
        def recorded(x, *rest):
            values = f(x, *rest)
            points = np.reshape(values, (-1, 1)) if isinstance(x, np.random.Generator) else x
            self.calls.append(hashed(points))
            return values

        return recorded
