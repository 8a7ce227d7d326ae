"""The cost of distmc's own machinery, as ratios measured side by side. Needs the machine to itself.

python benchmarks/runtime.py [overhead] [outputs] [regions] [growth] [workers]
"""

import math
import sys
import time
import tracemalloc
from itertools import product
from unittest import mock

import numpy as np

import distmc
from distmc.batches.strata import StrataSolver


def best_times(*jobs, repeats=5):
    """The least time of each job, taking turns so that all meet the same noise."""
    times = [[] for _ in jobs]
    for _ in range(repeats):
        for job, seen in zip(jobs, times, strict=True):
            began = time.perf_counter()
            job()
            seen.append(time.perf_counter() - began)
    return [min(seen) for seen in times]


def by_hand(f, dim, n, block=2**14):
    rng, total, squares = np.random.default_rng(0), 0.0, 0.0
    for _ in range(n // block):
        y = f(rng.random((block, dim)))
        total += y.sum()
        squares += (y * y).sum()
    return total / n, math.sqrt((squares / n - (total / n) ** 2) / n)


def overhead():
    """`plain` against a NumPy loop over the same integrand."""
    cases = {
        "exp(-x²), 1-D": (lambda x: np.exp(-(x[:, 0] ** 2)), 1),
        "disc, 2-D": (lambda x: 1.0 * ((x**2).sum(axis=1) < 0.64), 2),
        "Gaussian, 5-D": (lambda x: np.exp(-(x**2).sum(axis=1)), 5),
        "sin³ product, 10-D": (lambda x: (2 * np.sin(np.pi * x) ** 3).prod(axis=1), 10),
        "Gaussian, 30-D": (lambda x: np.exp(-(x**2).sum(axis=1)), 30),
    }
    for name, (f, dim) in cases.items():
        n = 2**24 if dim < 10 else 2**22
        hand, ours = best_times(
            lambda f=f, dim=dim, n=n: by_hand(f, dim, n),
            lambda f=f, dim=dim, n=n: distmc.integrate(f, [0] * dim, 1, method="plain", rtol=0, max_evals=n),
        )
        print(f"{name:20} by hand {hand:.2f} s, plain {ours:.2f} s, ratio {ours / hand:.2f}")


def outputs():
    """CPU time over the integrand's own, for 90,000 outputs and 4,000 points."""
    slopes, own = np.linspace(1, 2, 90_000), []

    def f(x, shape):
        began = time.process_time()
        values = shape(np.outer(x.sum(axis=1), slopes))
        own.append(time.process_time() - began)
        return values

    for (name, shape), method in product({"a product": np.asarray, "its sine": np.sin}.items(), ("plain", "auto")):
        own.clear()
        began = time.process_time()
        distmc.integrate(f, [0, 0], 1, args=(shape,), method=method, rtol=0, max_evals=4000, rng=0)
        seconds = time.process_time() - began
        print(f"{name:10} {method:6} {seconds:.1f} s, of which f {sum(own):.1f} s, ratio {seconds / sum(own):.1f}")


def regions():
    """The time to plan a round of `subdivision`, against the number of regions."""
    ask, seen = StrataSolver.ask, []

    def timed(self, plan):
        before, began = self.n_rounds, time.perf_counter()
        ask(self, plan)
        if self.n_rounds > before:
            seen.append((len(self.partition.leaves), time.perf_counter() - began))

    method = distmc.Subdivision(max_regions=2**18)
    with mock.patch.object(StrataSolver, "ask", timed):
        distmc.integrate(lambda x: np.exp(x.sum(1)), [0] * 3, 1, method=method, rtol=0, max_evals=2e7, rng=0)
    for n, seconds in seen:
        if n > 1000:
            print(f"{n:8} regions  {seconds:.3f} s  {1e9 * seconds / (n * math.log2(n)):.0f} ns per n log₂ n")


def growth():
    """Time and peak memory of `auto` for 2¹³ evaluations, with ten times the dimensions or the outputs."""
    for name, sizes in (("dimensions", [(100, 1), (1000, 1)]), ("outputs", [(3, 1000), (3, 10_000)])):
        seen = []
        for dim, outputs in sizes:
            tracemalloc.start()
            scale = np.linspace(1, 2, outputs) / dim**0.5
            result = distmc.integrate(
                lambda x, s: np.exp(np.outer((x - 0.5).sum(1), s)),
                [0] * dim,
                1,
                args=(scale,),
                rtol=0,
                max_evals=2**13,
                rng=0,
            )
            seen.append((result.elapsed, tracemalloc.get_traced_memory()[1] / 2**20))
            tracemalloc.stop()
        print(f"{name:12}" + ", then ".join(f"{seconds:.1f} s and {peak:.0f} MB" for seconds, peak in seen))


def busy(x):
    total = 0.0
    for k in range(1, 3000):
        total += math.sin(k * x[0]) / k**2
    return total + x[1]


def workers():
    """Two Ray workers against one on a CPU-bound integrand, with Ray already started."""
    with distmc.local_ray(2):
        for method in ("plain", "subdivision"):
            options = {"method": method, "vectorized": False, "rtol": 0, "max_evals": 15_000, "rng": 0}
            jobs = [lambda n=n, o=options: distmc.integrate(busy, [0, 0], 1, workers=n, **o) for n in (1, 2)]
            one, two = best_times(*jobs, repeats=2)
            print(f"{method:12} 1 worker {one:.1f} s, 2 workers {two:.1f} s, ratio {one / two:.2f}")


if __name__ == "__main__":
    figures = {figure.__name__: figure for figure in (overhead, outputs, regions, growth, workers)}
    for name in sys.argv[1:] or figures:
        print(figures[name].__doc__)
        figures[name]()
