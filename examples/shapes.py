"""Three classic tests: a product of sines, a piece of a torus, and a quarter disc."""

import numpy as np
from scipy.integrate import quad

import distmc


def sines(x):
    return (2 * np.sin(np.pi * x) ** 3).prod(axis=1)


def torus(x):
    return x[:, 2] ** 2 + (np.hypot(x[:, 0], x[:, 1]) - 3) ** 2 <= 1


def disc(x):
    return (x**2).sum(axis=1) < 0.8**2


def torus_wall(r):
    """The area of the cylinder of radius r inside the torus, with x >= 1 and y >= -3."""
    half = np.arccos(1 / r)
    return 2 * np.sqrt(1 - (r - 3) ** 2) * r * (half + min(half, np.arcsin(min(1, 3 / r))))


# name: the function, the corners, the exact value
CASES = {
    "sines": (sines, [0] * 10, [1] * 10, (8 / (3 * np.pi)) ** 10),
    "torus": (torus, [1, -3, -1], [4, 4, 1], quad(torus_wall, 2, 4, points=[3, 10**0.5], epsabs=1e-11)[0]),
    "disc": (disc, [0, 0], [1, 1], 0.16 * np.pi),
}


def main():
    results = {}
    for name, (f, a, b, exact) in CASES.items():
        print(f"{name}: exactly {exact:.6f}")
        for method in ("plain", "stratified", "subdivision"):
            r = results[name, method] = distmc.integrate(f, a, b, method=method, rtol=0, max_evals=10**6, rng=1)
            print(f"  {method:12}{r.estimate:.6f} ± {r.error:.6f}")
    return results


if __name__ == "__main__":
    main()
