"""One job for each method, rule and kind of value. Tests of the runtime run them all."""

import functools
import inspect

import numpy as np
from scipy import stats

import distmc
from distmc.methods.table import EVIDENCE_METHODS, METHODS

SLOPE = np.array([0.7, 1.3, 2.1])


def bump(x):
    return np.exp(-((x - 0.4) ** 2) @ (4 * SLOPE))


def peaks(x):
    return sum(np.exp(-200 * ((x - c) ** 2).sum(axis=1) - 100 * (x[:, 0] - x[:, 1]) ** 2) for c in (0.3, 0.7))


def waves(x):
    return np.exp(1j * (x @ SLOPE))[:, None] * x[:, :2]


def job(entry_point, f, *where, **options):
    names = list(inspect.signature(entry_point).parameters)[1:]
    arguments = dict(zip(names, where, strict=False)) | {"rtol": 0, "max_evals": 20_000, "rng": 11} | options

    def run(wrap=lambda f: f, **changes):
        return entry_point(wrap(f), **arguments | changes)

    run.entry_point, run.f, run.arguments = entry_point, f, arguments
    return run


def integral(f=bump, dim=3, **options):
    return job(distmc.integrate, f, [0] * dim, 1, **{"eval_cost": 0} | options)


PROVED = {"value_range": (0, 1), "rtol": 0.03, "max_evals": 10**6}
CASES = {
    **{name: integral(method=name) for name in METHODS},
    "auto-controls": integral(lambda x: np.exp(-x @ SLOPE), max_evals=200, eval_cost=4e-3),
    "auto-costly": integral(rtol=2e-3, max_evals=600, eval_cost=0.1, min_round=16),
    "auto-kinks": integral(lambda x: np.exp(-8 * np.abs(x - 0.37).sum(axis=1)), dim=4, max_evals=16_000),
    "auto-peaks": integral(peaks, dim=5, max_evals=60_000),
    "auto-jump": integral(lambda x: (x**2).sum(axis=1) < 0.6, dim=2, rtol=1e-4, max_evals=10**6),
    "auto-complex-array": integral(waves),
    **{name: integral(method=distmc.QMC(sequence=name)) for name in ("halton", "additive", "lattice")},
    "two-division": integral(method=distmc.Subdivision(axes_per_split=2), rtol=2e-3, max_evals=10**6),
    "hit-or-miss": integral(method=distmc.Plain(hit_or_miss=True), stop="student", **PROVED),
    "complex-array": integral(waves, method="subdivision"),
    "log": integral(lambda x: -900 - 9 * x @ SLOPE, method="subdivision", log=True),
    **{
        f"{method}-{stop}": integral(method=method, stop=stop, **PROVED)
        for method in ("plain", "stratified", "subdivision")
        for stop in ("gbas", "dklr")
    },
    "auto-cheapest": integral(**PROVED | {"rtol": 5e-3}),
    "auto-hoeffding": integral(stop="hoeffding", **PROVED | {"rtol": 0.1}),
    "auto-nets": integral(lambda x: x[:, 0], dim=7, **PROVED | {"rtol": 2e-3}),
    "mean-betting": job(distmc.mean, lambda rng, n: rng.beta(2, 5, (n, 2)), **PROVED | {"rtol": 0.01}),
    "reduced-proof": integral(
        variance_reduction=[distmc.Antithetic(), distmc.Controls(lambda x: x**2, [1 / 3] * 3, (0, 1))],
        lipschitz=3,
        **PROVED | {"rtol": 0.01},
    ),
    "certain": integral(method="riemann", lipschitz=3, rtol=0.1, max_evals=10**6),
    "recursion": integral(method=distmc.Miser(points_per_region=48), rtol=3e-3, max_evals=10**5),
    "one-a-step": integral(method=distmc.Subdivision(points_per_region=200, axes_per_split=2)),
    "mean-reduced": job(
        distmc.mean,
        lambda rng, n: np.exp(rng.normal(size=n)),
        variance_reduction=[distmc.Antithetic(), distmc.Controls(lambda rng, n: rng.normal(size=n) ** 2, 1)],
    ),
    "reduced": integral(
        variance_reduction=[distmc.Binned(), distmc.Antithetic(), distmc.Controls(lambda x: x**2, [1 / 3] * 3)]
    ),
    "expect": job(
        distmc.expect,
        bump,
        [stats.norm(), stats.poisson(2), stats.expon()],
        proposal=[stats.norm(0.4), stats.poisson(1), stats.expon()],
        eval_cost=0,
    ),
    **{
        f"evidence-{name}": job(
            distmc.evidence, lambda x: -30 * ((x - 0.4) ** 2).sum(axis=1), lambda u: 2 * u, 3, method=name, eval_cost=0
        )
        for name in EVIDENCE_METHODS
    },
    "probability": job(
        distmc.probability, lambda x: 4 - np.abs(x @ SLOPE) / 2, [stats.norm()] * 3, max_evals=8000, min_round=256
    ),
    "steep": integral(lambda x: x[:, 0] ** -0.4, method="qmc", rtol=3e-3, max_evals=10**6),
    "divergent": integral(lambda x: 1 / x[:, 0], dim=2, rtol=0.2, max_evals=40_000, rng=0),
    "limits": job(distmc.integrate, bump, 0, [1, lambda x: x[:, 0] - 0.2, 1], method="vegas"),
    "layer": integral(lambda x: bump(x) + 1e5 * np.exp(-1e6 * x[:, 1]), rtol=0.01, max_evals=10**6),
    **{
        f"scored-{name}": integral(
            lambda x: bump(x)[:, None] * x, method=name, histograms={"h": (lambda x: x[:, 1], [0, 0.3, 1])}, samples=300
        )
        for name in ("auto", "vegas")
    },
    "hints": integral(points=[0.4] * 3),
    "sum-exact": job(distmc.discrete_sum, lambda k: bump(k / 70), [70] * 3, max_evals=10**6),
    "sum-sampled": job(distmc.discrete_sum, lambda k: bump(k / 1e7), [10**7] * 3, eval_cost=0),
}

# For checks that cost too much to repeat on every case by default: the three adaptive engines, and one case for each
# family of batches and each kind of problem.
REPRESENTATIVE = (
    "auto",
    "auto-controls",
    "evidence-auto",
    "probability",
    "subdivision",
    "qmc",
    "cubature",
    "plain-gbas",
    "mean-betting",
    "expect",
    "scored-vegas",
    "sum-exact",
)


@functools.cache
def undisturbed(name):
    return CASES[name]()
