"""The 30-dimensional integral J of Abdul Rahman (2012), by 1-division and 2-division, at the text's budgets."""

import math

import numpy as np

import distmc

EXACT = 2 * math.log(4 / 3) * (math.e - 1) ** 16 / 2**10
# s: the divisions behind the last row of the text's table, the points in a region, and the standard error.
TEXT = {1: (9, 50_000, 0.066780), 2: (2, 15_000, 0.157892)}


def f(x):
    x1, x2, x3, x4 = x[:, :4].T
    head = 4 * x1 * x3**2 * np.exp(2 * x1 * x3) / (1 + x2 + x4) ** 2
    return head * np.exp(x[:, 4:20].sum(axis=1)) * x[:, 20:].prod(axis=1)


def as_in_the_text(s, rng):
    """One region a step. The budget also pays for the fresh points that the estimate is taken from."""
    steps, points, _ = TEXT[s]
    regions = steps * (2**s - 1) + 1
    method = distmc.Subdivision(axes_per_split=s, points_per_region=points, max_regions=regions)
    budget = (steps * 2**s + 1 + regions) * points + 8
    return distmc.integrate(f, [0] * 30, 1, method=method, rtol=0, max_evals=budget, rng=rng)


def main():
    results = {}
    for s, (steps, points, theirs) in TEXT.items():
        method, budget = distmc.Subdivision(axes_per_split=s), (steps * 2**s + 1) * points
        r = results[s] = distmc.integrate(f, [0] * 30, 1, method=method, rtol=0, max_evals=budget, rng=1)
        print(f"{s}-division, {r.n_evals:,} evaluations, {r.regions.num_rows} regions: {r.estimate:.4f}")
        print(f"  exact {EXACT:.4f}; standard error {r.standard_error:.4f}, and {theirs:.4f} in the text")
        print(f"  {as_in_the_text(s, rng=1).standard_error:.4f} with one region a step, as there")
    return results


if __name__ == "__main__":
    main()
