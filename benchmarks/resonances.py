"""Scans over the mass of a resonance, with and without warm starts.

python benchmarks/resonances.py [NAME ...] [--rtol 1e-3] [--step 0.5] [--seeds 1]

The step is in widths. Each exact value is one quadrature over the invariant mass.
"""

import argparse
import warnings
from collections.abc import Callable
from math import pi
from typing import NamedTuple

import numpy as np
from scipy.integrate import quad

import distmc

N_MASSES = 20


class Scan(NamedTuple):
    f: Callable
    dim: int
    first: float
    width: float
    exact: Callable[[float], float]


def line(s, mass, width):
    return mass * width / ((s - mass**2) ** 2 + (mass * width) ** 2)


def over_s(density, width, top=1.0):
    return lambda mass: quad(lambda s: line(s, mass, width) * density(s), 0, top, points=[mass**2], limit=400)[0]


def decay(x, mass):
    """The invariant mass is a variable of its own."""
    s, cos, phi, y = x[:, 0], 2 * x[:, 1] - 1, 2 * pi * x[:, 2], x[:, 3]
    return line(s, mass, 0.005) * (1 - s) * (1 + cos**2 + s * cos * np.cos(phi)) * np.exp(-3 * s * y)


def collision(x, mass):
    """It is the product of two momentum fractions, so the peak is a curved ridge."""
    return line(x[:, 0] * x[:, 1], mass, 0.01) * (1 - x[:, 0]) * (1 - x[:, 1]) * (1 + (2 * x[:, 2] - 1) ** 2)


def oblique(x, mass):
    """It is a sum of two variables."""
    return line((x[:, 0] + x[:, 1]) / 2, mass, 0.005) * (1 + x[:, 2] * x[:, 3]) * (1 + np.cos(pi * x[:, 4]) / 2)


def pair(x, mass):
    """Two resonances share a limited energy."""
    return (
        line(x[:, 0], mass, 0.005) * line(x[:, 1], mass, 0.005) * (x[:, 0] + x[:, 1] < 1) * (1 + x[:, 2:].prod(axis=1))
    )


def pair_exact(mass):
    def inner(s):
        return np.arctan((1 - s - mass**2) / (mass * 0.005)) + np.arctan(mass / 0.005)

    return over_s(inner, 0.005)(mass) * (1 + 0.5**4)


SCANS = {
    "decay_4d": Scan(decay, 4, 0.5, 0.005, over_s(lambda s: (1 - s) * 4 / 3 * -np.expm1(-3 * s) / (3 * s), 0.005)),
    "collision_3d": Scan(collision, 3, 0.3, 0.01, over_s(lambda s: (2 * (s - 1) - (1 + s) * np.log(s)) * 4 / 3, 0.01)),
    "oblique_5d": Scan(oblique, 5, 0.55, 0.005, over_s(lambda s: 5 * min(s, 1 - s), 0.005)),
    "pair_6d": Scan(pair, 6, 0.5, 0.005, pair_exact),
}


def measure(scan: Scan, rtol: float, step: float, seeds: int) -> str:
    masses = scan.first + step * scan.width * np.arange(N_MASSES)
    cases, exact = [{"args": (mass,)} for mass in masses] * seeds, [scan.exact(mass) for mass in masses] * seeds
    cases = [case | {"rng": k} | ({} if k % N_MASSES else {"warm_start": None}) for k, case in enumerate(cases)]
    totals, texts = [], []
    for name, start in (("cold", None), ("warm", "previous")):
        results = distmc.sweep(distmc.integrate, cases, f=scan.f, a=[0] * scan.dim, b=1, rtol=rtol, warm_start=start)
        covered = np.mean([abs(r.estimate - value) <= r.error for r, value in zip(results, exact, strict=True)])
        totals.append(np.mean([result.n_evals for result in results]))
        texts.append(f"{name} {totals[-1]:9,.0f} evaluations, {covered:4.0%} covered")
    return f"{'; '.join(texts)}; ratio {totals[1] / totals[0]:.2f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(SCANS))
    parser.add_argument("--rtol", type=float, default=1e-3)
    parser.add_argument("--step", type=float, default=0.5)
    parser.add_argument("--seeds", type=int, default=1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", distmc.IntegrationWarning)
    for name in given.names:
        print(f"{name:14}", measure(SCANS[name], given.rtol, given.step, given.seeds), flush=True)
