"""Finds the generating vector in distmc/sequences/quasirandom.py, one component at a time.

Each component is the best of 96 odd numbers by its worst P₂ criterion over 2⁶ to 2¹⁸ points, relative to the best
candidate at each size, with product weights 1 / (j + 1).
"""

import numpy as np

BITS, DIM, CANDIDATES = 18, 40, 96


def main():
    n, rng = 2**BITS, np.random.default_rng(0)
    index = np.arange(n)
    kernel = 2 * np.pi**2 * ((index / n) ** 2 - index / n + 1 / 6)
    vector, product = [1], 1 + kernel
    for j in range(1, DIM):
        candidates, scores = 2 * rng.integers(2**31, size=CANDIDATES) + 1, []
        for z in candidates:
            terms = product * (1 + kernel[index * z & (n - 1)] / (j + 1))
            scores.append([terms[:: 2**skip].mean() - 1 for skip in range(BITS - 5)])
        z = int(candidates[(scores / np.min(scores, axis=0)).max(axis=1).argmin()])
        vector.append(z)
        product *= 1 + kernel[index * z & (n - 1)] / (j + 1)
    print(vector)


if __name__ == "__main__":
    main()
