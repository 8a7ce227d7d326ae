"""How busy the workers are kept: ideal time over wall time.

python benchmarks/scaling.py short        short runs of costly points with the default options, on a real Ray
python benchmarks/scaling.py minutes      a run of one-minute points on 1,000 workers, on a simulated clock
python benchmarks/scaling.py sleeping 16  on a real Ray, with so many workers that sleep
python benchmarks/scaling.py searches     the same for probability and evidence
python benchmarks/scaling.py sweeps       the same for many cases
python benchmarks/scaling.py simulated    the real scheduler on a simulated clock
python benchmarks/scaling.py checkpoints  the share of a run that goes on its checkpoint
python benchmarks/scaling.py kills        the work that a SIGKILL costs
python benchmarks/scaling.py memory       the coordinator's peak memory
"""

import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from functools import partial
from itertools import product
from pathlib import Path
from unittest import mock

import bayes_models
import numpy as np
import simulation
from scipy import stats

import distmc
from distmc.checkpoints.file import Checkpoint
from distmc.problem.integrand import Problem
from distmc.runtime import coordinator
from distmc.runtime.ray.connection import connected

DIM = 6


def integrand(x):
    """A correlated bump with a kink, so that no method is done early."""
    s = x - 0.45
    return np.exp(-4 * (s**2).sum(axis=-1) - 2 * np.abs(s.sum(axis=-1)))


def cost(x):
    """20 ms a point, and 400 ms at one point in 200."""
    return np.where(spread(x) < 1 / 200, 0.4, 0.02).sum()


def sleepy(x):
    time.sleep(cost(x))
    return integrand(x)


def efficiency(workers, **options):
    costs = []
    distmc.integrate(lambda x: costs.append(cost(x)) or integrand(x), [0] * DIM, 1, **options)
    result = distmc.integrate(sleepy, [0] * DIM, 1, workers=workers, **options)
    return f"{sum(costs) / workers / result.elapsed:.1%} of {result.n_evals:,}"


def sleeping():
    """With `own`, on a Ray that the caller started, where each run starts its coordinator."""
    budget, tolerance = {"rtol": 0, "max_evals": 2**15}, {"rtol": 1.7e-3}
    jobs = {"budget": budget, "tolerance": tolerance, "subdivision": budget | {"method": "subdivision"}}
    workers, chosen = int(sys.argv[2]), sys.argv[3:]
    with callers_ray(workers) if "own" in chosen else distmc.local_ray(workers):
        warm_up(workers)
        for name in [name for name in jobs if name in chosen] or jobs:
            shares = (efficiency(workers, rng=seed, **jobs[name]) for seed in range(1 + 2 * (workers > 16)))
            print(f"{workers} workers  {name:12}", *shares, sep="  ", flush=True)


def spread(x):
    """For each point a number from 0 to 1, which follows no pattern that a method could learn."""
    return (x * np.arange(1, x.shape[-1] + 1) ** 0.5).sum(axis=-1) * 1e6 % 1


def short():
    """The time is the caller's, around the whole call. Points that ran ahead and were not used count as idle time."""

    def share(call, f, seconds, workers):
        costs = []
        call(lambda x, *args: costs.append(seconds(x)) or f(x, *args))
        began = time.perf_counter()
        call(lambda x, *args: time.sleep(seconds(x)) or f(x, *args), workers=workers)
        return f"{sum(costs) / workers / (time.perf_counter() - began):.1%}"

    def smooth(seed):
        call = partial(distmc.integrate, a=[0] * 4, b=1, rtol=0, max_evals=128, eval_cost=1, rng=seed)
        return share(call, lambda x: np.exp(-((x - 0.4) ** 2).sum(axis=1)), lambda x: (0.5 + spread(x)).sum(), 16)

    def kinked(seed):
        call = partial(distmc.integrate, a=[0] * 5, b=1, rtol=0, max_evals=2**15, rng=seed)
        return share(call, lambda x: np.exp(-8 * np.abs(x - 0.37).sum(axis=1)), cost, 16)

    def swept(seed):
        cases, shared = [{"args": (p,)} for p in np.linspace(0.1, 6, 60)], {"rtol": 0, "max_evals": 128, "rng": seed}

        def call(f, **run):
            distmc.sweep(distmc.integrate, cases, f=f, a=[0] * 3, b=1, **shared, **run)

        return share(call, lambda x, p: np.exp(-p * x.sum(axis=1)), lambda x: 0.05 * len(x), 8)

    rows = {
        "smooth": (smooth, distmc.local_ray, 16),
        "kinked": (kinked, callers_ray, 16),
        "swept": (swept, distmc.local_ray, 8),
    }
    for name in sys.argv[2:] or rows:
        measure, ray, workers = rows[name]
        with ray(workers):
            warm_up(workers)
            print(f"{workers} workers  {name:8}", *map(measure, range(3)), sep="  ", flush=True)


def callers_ray(workers):
    """As after a plain `ray.init`: each run starts its own coordinator."""
    return connected(workers, None)


def warm_up(workers):
    distmc.integrate(sleepy, [0] * DIM, 1, method="plain", rtol=0, max_evals=600 * workers, workers=workers)


def searches():
    def slowly(f):
        return lambda x: time.sleep(0.02 * len(x)) or f(x)

    def failure(**run):
        return distmc.probability(
            slowly(lambda x: 4.5 - np.abs(x.sum(axis=1)) / DIM**0.5), stats.norm([0] * DIM), **run
        )

    def model(m):
        return lambda **run: distmc.evidence(slowly(m.log_likelihood), m.prior_transform, m.ndim, **run)

    models = {m.name: model(m) for m in bayes_models.PROBLEMS if m.name in ("logistic_5d", "bananas_10d", "galaxy_8d")}
    with distmc.local_ray(16):
        distmc.integrate(sleepy, [0] * DIM, 1, method="plain", rtol=0, max_evals=4000, workers=16)
        for name, call in ({"probability": failure} | models).items():
            for min_round in (0, 1024) * (name in sys.argv[2:] or not sys.argv[2:]):
                result = call(rtol=0, max_evals=30_000, workers=16, min_round=min_round, rng=0)
                share = result.n_evals * 0.02 / 16 / result.elapsed
                print(f"16 workers  {name:12} min_round={min_round:<4} {share:.1%}", flush=True)


def sweeps():
    def slowly(x, seconds, centre):
        time.sleep(seconds * len(x))
        return np.exp(-((x - centre) ** 2).sum(axis=1))

    with distmc.local_ray(8):
        distmc.integrate(sleepy, [0] * DIM, 1, method="plain", rtol=0, max_evals=2000, workers=8)
        for method, seconds, n_cases, n in (("qmc", 0.01, 200, 128), ("auto", 0.05, 200, 128), ("auto", 0.02, 3, 8192)):
            cases, began = [{"args": (seconds, centre)} for centre in np.linspace(0, 1, n_cases)], time.perf_counter()
            shared = {"method": method, "rtol": 0, "max_evals": n, "workers": 8, "rng": 0}
            results = distmc.sweep(distmc.integrate, cases, f=slowly, a=[0] * 4, b=1, **shared)
            share = sum(result.n_evals for result in results) * seconds / 8 / (time.perf_counter() - began)
            print(
                f"8 workers  {n_cases} cases of {n} points  {method:5} {1e3 * seconds:.0f} ms  {share:.1%}", flush=True
            )


def minutes():
    costs = simulation.ray_costs()
    rows = [("eval_cost alone", 0, 1.0), ("with min_round", 1000, 1.0), ("and uneven costs", 1000, 10.0)]
    for name, min_round, factor in rows:
        shown = []
        for seed in range(3):
            options = {"rtol": 0.01, "eval_cost": 60, "min_round": min_round, "rng": seed}
            result, seconds = simulation.run(simulation.Cluster(1000, costs, 60, factor), integrand, DIM, **options)
            shown.append(f"{seconds / 60:.1f} min for {result.n_evals:,}")
        print(f"simulated, 1000 workers  {name:17}", *shown, sep="  ", flush=True)


def simulated():
    costs = simulation.ray_costs()
    print(f"measured: {1 / costs.each_task:.0f} tasks a second at most, {1e3 * costs.round_trip:.1f} ms a round trip")

    def share(workers, **options):
        cluster = simulation.Cluster(workers, costs)
        result, seconds = simulation.run(cluster, integrand, DIM, rtol=0, max_evals=10**6, rng=0, **options)
        return f"{result.n_evals / workers / seconds:.1%}"

    for workers, method in product(map(int, sys.argv[2:] or (100, 1000, 10_000)), ("auto", "subdivision")):
        text = (
            f"{share(workers, method=method)}; with min_round {share(workers, method=method, min_round=32 * workers)}"
        )
        if workers >= 1000:
            with mock.patch.object(Problem, "call_multiple", 1):  # As with vectorized=False, but quicker to evaluate.
                text += f"; pointwise {share(workers, method=method, min_round=8 * workers)}"
        print(f"simulated, {workers:6} workers  {method:12} {text}", flush=True)


def checkpoints():
    spent = []

    def timed(function):
        def call(*args):
            began, answer = time.perf_counter(), function(*args)
            spent.append(time.perf_counter() - began)
            return answer

        return call

    Checkpoint.write, coordinator.snapshot = timed(Checkpoint.write), timed(coordinator.snapshot)
    for method in ("auto", "subdivision"):
        with tempfile.TemporaryDirectory() as folder:
            spent.clear()
            path, options = Path(folder, "run.ckpt"), {"method": method, "rtol": 0, "max_evals": 1e11, "max_time": 40}
            result = distmc.integrate(integrand, [0] * DIM, 1, checkpoint=path, rng=0, **options)
            print(f"{method:12} {sum(spent) / result.elapsed:.2%} of the time, for {path.stat().st_size / 1e6:.1f} MB")


def logged(x, log):
    time.sleep(1)
    with open(log, "a") as file:
        print(time.time(), x[0], file=file)
    return x[0] * x[1]


def until_killed(folder, kept, workers):
    options = {kept: Path(folder, kept), "workers": workers, "args": (Path(folder, "log"),)}
    distmc.integrate(logged, [0, 0], 1, vectorized=False, **options)


def kills():
    """At 1 s a point: how long before a SIGKILL the oldest point ended that a second run pays for again."""
    for kept, workers, wait in product(("checkpoint", "evaluations"), (None, 4), np.arange(6, 9, 0.75)):
        with tempfile.TemporaryDirectory() as folder:
            log, again = Path(folder, "log"), []
            run = multiprocessing.get_context("spawn").Process(target=until_killed, args=(folder, kept, workers))
            run.start()
            while not log.exists():
                time.sleep(0.02)
            time.sleep(wait)
            run.kill()
            killed, (ended, points) = time.time(), np.loadtxt(log, unpack=True)
            run.join()
            # Without the checks of stored values, which are no lost work.
            options = {kept: Path(folder, kept), "args": (log,), "force_resume": True, "max_time": 2}
            distmc.integrate(
                lambda x, _, to=again: to.append(x[0]) or x[0] * x[1], [0, 0], 1, vectorized=False, **options
            )
            lost = ended[1:][np.isin(points[1:], again)]
            age = killed - min([*lost, killed])
            print(f"{kept:12} workers={workers}  {len(lost)} of {len(points)} lost, {age:.1f} s", flush=True)


def coordinator_memory():
    """Its own megabytes. The resident total also counts whichever pages of Ray's object store it has touched."""
    for status in Path("/proc").glob("[0-9]*/cmdline"):
        try:
            if "CoordinatorActor" in status.read_text() and os.getsid(int(status.parent.name)) == os.getsid(0):
                return int((status.parent / "status").read_text().split("RssAnon:")[1].split()[0]) / 1024
        except (OSError, IndexError):
            continue
    return 0


def memory():
    for method, n in product(("plain", "subdivision", "auto"), (10**7, 10**8)):
        options, sizes = {"method": method, "rtol": 0, "max_evals": n, "rng": 0, "workers": 2}, []
        result = distmc.integrate(
            integrand, [0] * DIM, 1, progress=lambda _, seen=sizes: seen.append(coordinator_memory()), **options
        )
        print(f"{method:12} {n:.0e} evaluations  {result.regions.num_rows:6} regions  {max(sizes):.0f} MB", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore", distmc.IntegrationWarning)
    figures = short, minutes, sleeping, searches, sweeps, simulated, checkpoints, kills, memory
    {figure.__name__: figure for figure in figures}[sys.argv[1]]()
