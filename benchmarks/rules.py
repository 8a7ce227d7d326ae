"""What proofs cost, as median evaluations at 95%; and Abdul Rahman's table.

python benchmarks/rules.py streams     each rule, at rtol = 0.01
python benchmarks/rules.py integrals   auto beside plain
python benchmarks/rules.py table       the standard error of one region a step
"""

import math
import runpy
import sys
import warnings
from pathlib import Path

import numpy as np

import distmc


def huber(rng, n):
    x = rng.normal(size=n)
    return np.exp((x**2 - np.abs(x) ** 2.5) / 2) / 1.5


STREAMS = {
    "Beta(2, 5)": lambda rng, n: rng.beta(2, 5, n),
    "Huber's example": huber,
    "Bernoulli(0.2)": lambda rng, n: rng.random(n) < 0.2,
}
RULES = ["gbas", "dklr", "hoeffding", "bernstein", "betting", None]
# Each lies in [0, 1] on a unit cube. With its dimension and tolerance.
INTEGRALS = {
    "exp(−8 ‖x − 0.45‖²)": (lambda x: np.exp(-8 * ((x - 0.45) ** 2).sum(axis=1)), 4, 1e-3),
    "exp(−200 ‖x − 0.45‖²)": (lambda x: np.exp(-200 * ((x - 0.45) ** 2).sum(axis=1)), 3, 1e-2),
    "A quarter disc": (lambda x: (x**2).sum(axis=1) < 1, 2, 3e-4),
    "1 / (1 + Σ x/j)": (lambda x: 1 / (1 + x @ (1 / np.arange(1, 21))), 20, 1e-4),
    "A ball's part of its cube": (lambda x: (x**2).sum(axis=1) < 1, 8, 1e-2),
}


def streams():
    for name, draw in STREAMS.items():
        sample = draw(np.random.default_rng(0), 10**6)
        counts = [math.ceil((1.96 * sample.std() / sample.mean() / 0.01) ** 2)]
        for stop in RULES:
            runs = [distmc.mean(draw, value_range=(0, 1), rtol=0.01, stop=stop, rng=seed) for seed in range(21)]
            counts.append(int(np.median([r.n_evals for r in runs])))
        print(f"| {name} | " + " | ".join(f"{count:,}" for count in counts) + " |")


def integrals():
    for name, (f, dim, rtol) in INTEGRALS.items():
        options = {"value_range": (0, 1), "rtol": rtol}
        runs = [distmc.integrate(f, [0] * dim, 1, rng=seed, **options) for seed in range(9)]
        middle = sorted(runs, key=lambda r: r.n_evals)[len(runs) // 2]
        plain = distmc.integrate(f, [0] * dim, 1, method="plain", rng=0, **options)
        way = {key: middle.details[key] for key in ("control", "points_per_draw", "weight_bound")}
        print(
            f"| {name} | {dim} | {rtol:g} | {middle.n_evals:,} | {plain.n_evals:,} | {middle.stop} {way} |", flush=True
        )


def table():
    j = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "abdul_rahman.py"))
    for s, (_, _, theirs) in j["TEXT"].items():
        errors = [j["as_in_the_text"](s, seed).standard_error for seed in range(20)]
        print(f"{s}-division: least, median and largest", np.quantile(errors, [0, 0.5, 1]).round(3), "against", theirs)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distmc.IntegrationWarning)
    {figure.__name__: figure for figure in (streams, integrals, table)}[sys.argv[1]]()
