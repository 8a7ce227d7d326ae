"""The 30-dimensional integral J of Abdul Rahman (2012), by 1-division and 2-division, at the text's budgets."""

import math

import numpy as np

import distmc

EXACT = 2 * math.log(4 / 3) * (math.e - 1) ** 16 / 2**10
# s: the evaluations behind the last row of the text's table, and its standard error.
TEXT = {1: (19 * 50_000, 0.066780), 2: (9 * 15_000, 0.157892)}


def f(x):
    x1, x2, x3, x4 = x[:, :4].T
    head = 4 * x1 * x3**2 * np.exp(2 * x1 * x3) / (1 + x2 + x4) ** 2
    return head * np.exp(x[:, 4:20].sum(axis=1)) * x[:, 20:].prod(axis=1)


def main():
    results = {}
    for s, (budget, theirs) in TEXT.items():
        method = distmc.Subdivision(axes_per_split=s)
        r = results[s] = distmc.integrate(f, [0] * 30, 1, method=method, rtol=0, max_evals=budget, rng=1)
        print(f"{s}-division, {r.n_evals:,} evaluations, {r.regions.num_rows} regions: {r.estimate:.4f}")
        print(f"  exact {EXACT:.4f}; standard error {r.standard_error:.4f}, and {theirs:.4f} in the text")
    return results


if __name__ == "__main__":
    main()
