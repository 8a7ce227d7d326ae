"""Huber's integral of exp(-|x|^2.5 / 2) over the real line, proved to within 1% with probability 95%.

With x the normal quantile of u, the integrand over (0, 1) is f(x) over the normal density. That ratio is bounded,
which is all that GBAS, DKLR and betting need. TPA instead shrinks the interval [-β, β] with exact draws.
"""

import math

import numpy as np
from scipy.special import gammainc, gammaincinv, ndtri

import distmc

EXACT = 2**1.4 * math.gamma(1.4)
CORE = 0.5
BOUND = 1.5 * math.sqrt(2 * math.pi)


def ratio(u):
    x = ndtri(u[:, 0])
    return math.sqrt(2 * math.pi) * np.exp((x**2 - np.abs(x) ** 2.5) / 2)


def shrink(rng, beta):
    """|X| for X drawn from the integrand within [-beta, beta]: |X|^2.5 / 2 follows a gamma law."""
    return (2 * gammaincinv(0.4, rng.random(len(beta)) * gammainc(0.4, beta**2.5 / 2))) ** 0.4


def core(rng, n):
    """Whether points of the box [-CORE, CORE] × [0, 1] lie under the integrand."""
    return rng.random(n) < np.exp(-((CORE * rng.random(n)) ** 2.5) / 2)


def by_tpa(**options):
    return distmc.tpa(shrink, math.inf, CORE, core=core, core_measure=2 * CORE, **options)


def main():
    results = {}
    print(f"exactly {EXACT:.6f}")
    for stop in ("gbas", "dklr", "betting"):
        r = results[stop] = distmc.integrate(
            ratio, 0, 1, method="plain", value_range=(0, BOUND), stop=stop, rtol=0.01, rng=1
        )
        print(f"{stop}: between {r.interval[0]:.4f} and {r.interval[1]:.4f}, after {r.n_evals:,} evaluations")
    r = results["tpa"] = by_tpa(rtol=0.01, rng=1)
    print(f"tpa: between {r.interval[0]:.4f} and {r.interval[1]:.4f}, after {r.details['runs']:,} runs")
    return results


if __name__ == "__main__":
    main()
