"""Huber's integral of exp(-|x|^2.5 / 2) over the real line, proved to within 1% with probability 95%.

With x the normal quantile of u, the integrand over (0, 1) is f(x) over the normal density. That ratio is bounded,
which is all that GBAS and DKLR need.
"""

import math

import numpy as np
from scipy.special import ndtri

import distmc

EXACT = 2**1.4 * math.gamma(1.4)
BOUND = 1.5 * math.sqrt(2 * math.pi)


def ratio(u):
    x = ndtri(u[:, 0])
    return math.sqrt(2 * math.pi) * np.exp((x**2 - np.abs(x) ** 2.5) / 2)


def main():
    results = {}
    print(f"exactly {EXACT:.6f}")
    for stop in ("gbas", "dklr"):
        r = results[stop] = distmc.integrate(
            ratio, 0, 1, method="plain", value_range=(0, BOUND), stop=stop, rtol=0.01, rng=1
        )
        print(f"{stop}: between {r.interval[0]:.4f} and {r.interval[1]:.4f}, after {r.n_evals:,} evaluations")
    return results


if __name__ == "__main__":
    main()
