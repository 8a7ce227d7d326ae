"""Checks `auto` for bias, and its error bar on integrands that hide a part of their mass."""

import argparse
import math
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import physics
from problems import Problem, cube
from scipy import special

import distmc


def smooth(x: np.ndarray) -> np.ndarray:
    return np.exp(-x.sum(axis=1) / 2)


def reciprocal(x: np.ndarray) -> np.ndarray:
    """Smooth too, but no product, which a surrogate would fit to the last digit."""
    return (1 + x.sum(axis=1)) ** -4.0


def peak(x: np.ndarray) -> np.ndarray:
    return np.exp(-20 * ((x - 0.4) ** 2).sum(axis=1))


def jump(x: np.ndarray) -> np.ndarray:
    return x.sum(axis=1) < 1.0


def small_step(x: np.ndarray) -> np.ndarray:
    return smooth(x) + 3 * (np.abs(x - 0.55) < 1e-3**0.2 / 2).all(axis=1)


def pole(x: np.ndarray) -> np.ndarray:
    return 1 / np.hypot(*x.T)


SMOOTH = 2 - 2 * math.exp(-0.5)
PEAK = math.sqrt(math.pi / 80) * (special.erf(0.4 * 20**0.5) + special.erf(0.6 * 20**0.5))
BIAS = [
    Problem("smooth", smooth, cube(3), SMOOTH**3),
    Problem("reciprocal", reciprocal, cube(3), 1 / 24),
    Problem("peak", peak, cube(3), PEAK**3),
    Problem("jump", jump, cube(3), 1 / 6),
]
STEP = Problem("small_step", small_step, cube(5), SMOOTH**5 + 3e-3)
FIELD = {p.name: p for p in physics.PROBLEMS}
HIDDEN = [
    (STEP, {"rtol": 1e-3}),
    (STEP, {"rtol": 0, "max_evals": 2**14, "eval_cost": 0}),
    (Problem("pole", pole, cube(2), 2 * math.asinh(1)), {"rtol": 0.01, "confidence": 0.99}),
    *((FIELD[name], {"rtol": 0.05}) for name in ("view_factor_4d", "wheel3_5d")),
]


def miss(p: Problem, options: dict, seed: int) -> tuple[float, float]:
    warnings.simplefilter("ignore")
    result = distmc.integrate(p.f, *np.transpose(p.bounds), rng=seed, progress=False, **options)
    return result.estimate - p.exact, result.error


def catches(volume: float, budget: int, seed: int) -> bool:
    """Whether the error bar covers a step of this volume, at a random place on a smooth function in 5-D."""
    side = volume**0.2
    corner = np.random.default_rng(seed).uniform(0, 1 - side, 5)

    def stepped(x: np.ndarray) -> np.ndarray:
        return smooth(x) + 0.3 * ((corner < x) & (x < corner + side)).all(axis=1)

    gap, error = miss(Problem("", stepped, cube(5), SMOOTH**5 + 0.3 * volume), {"rtol": 0, "max_evals": budget}, seed)
    return abs(gap) <= error


def between(seeds: int) -> None:
    with ProcessPoolExecutor() as pool:
        for n_expected in (1, 3):
            caught = np.mean(list(pool.map(partial(catches, n_expected / 512, 512), range(seeds))))
            print(f"a step of volume {n_expected}/512 is caught in {caught:.0%} of the runs of 512 evaluations")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("figure", choices=["bias", "hidden", "between"])
    parser.add_argument("--seeds", type=int, default=500)
    parser.add_argument("--budget", type=int, default=128, help="for bias")
    parser.add_argument("--eval-cost", type=float, help="for bias")
    parser.add_argument("--only", default="", help="for bias: problems whose name contains this")
    args = parser.parse_args()
    if args.figure == "between":
        between(args.seeds)
        return
    fixed = {"rtol": 0, "max_evals": args.budget, "eval_cost": args.eval_cost}
    with ProcessPoolExecutor() as pool:
        for p, options in HIDDEN if args.figure == "hidden" else [(p, fixed) for p in BIAS if args.only in p.name]:
            misses, errors = np.array(list(pool.map(partial(miss, p, options), range(args.seeds)))).T
            bias = misses.mean() / misses.std(ddof=1) * len(misses) ** 0.5
            covered, worst = np.mean(np.abs(misses) <= errors), np.max(np.abs(misses) / errors)
            shift = f"bias {misses.mean() / p.exact:.0e}, or {bias:.1f} standard errors"
            print(f"{p.name:16} {options}  {shift}  covered {covered:.1%}  worst {worst:.1f}")


if __name__ == "__main__":
    main()
