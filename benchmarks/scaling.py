"""How busy the workers are kept: ideal time over wall time.

python benchmarks/scaling.py sleeping 16  on a real Ray, with so many workers that sleep
python benchmarks/scaling.py searches     the same for probability and evidence
python benchmarks/scaling.py sweeps       the same for many cases
python benchmarks/scaling.py simulated    the real scheduler on a simulated clock
python benchmarks/scaling.py checkpoints  the share of a run that goes on its checkpoint
python benchmarks/scaling.py kills        the work that a SIGKILL costs
python benchmarks/scaling.py memory       the coordinator's peak memory
"""

import heapq
import multiprocessing
import os
import sys
import tempfile
import time
import warnings
from itertools import product
from pathlib import Path
from unittest import mock

import bayes_models
import numpy as np
from scipy import stats

import distmc
from distmc.checkpoints.file import Checkpoint
from distmc.problem.integrand import Problem
from distmc.runtime import coordinator, driver
from distmc.runtime.executor import InProcess
from distmc.runtime.ray.connection import connected
from distmc.runtime.scheduler import Scheduler

DIM = 6


def integrand(x):
    """A correlated bump with a kink, so that no method is done early."""
    s = x - 0.45
    return np.exp(-4 * (s**2).sum(axis=-1) - 2 * np.abs(s.sum(axis=-1)))


def cost(x):
    """20 ms a point, and 400 ms at one point in 200."""
    return np.where((x * np.arange(1, x.shape[-1] + 1) ** 0.5).sum(axis=-1) * 1e6 % 1 < 1 / 200, 0.4, 0.02).sum()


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
    with connected(workers, None) if "own" in chosen else distmc.local_ray(workers):
        distmc.integrate(sleepy, [0] * DIM, 1, method="plain", rtol=0, max_evals=600 * workers, workers=workers)
        for name in [name for name in jobs if name in chosen] or jobs:
            shares = (efficiency(workers, rng=seed, **jobs[name]) for seed in range(1 + 2 * (workers > 16)))
            print(f"{workers} workers  {name:12}", *shares, sep="  ", flush=True)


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


def ray_costs():
    """The coordinator's seconds for each task, and a task's round trip, on a real Ray."""
    with distmc.local_ray(2):
        import ray

        from distmc.runtime.ray import shipping
        from distmc.runtime.ray.executor import RayExecutor
        from distmc.runtime.ray.worker import Payload
        from distmc.runtime.tasks import Task

        problem = Problem(integrand, distmc.problem.domain.Box([0] * DIM, 1))
        packer, options = shipping.Packer([problem]), mock.Mock(workers=2, resources={})
        executor = RayExecutor(Payload(ray.put((packer.packed, {})), 0, frozenset()), options, [])
        executor.load(0, ray.put(packer.pack(problem)))
        task, times = Task(0, problem.signature, (), ()), []
        for flying in (200, 1, 200):
            began, done = time.perf_counter(), 0
            for ticket in range(2000):
                executor.submit(ticket, task)
                while ticket + 1 - done >= flying or (ticket == 1999 and done < 2000):
                    done += len(executor.wait(1))
            times.append((time.perf_counter() - began) / 2000)
    return times[2], times[1]


class Cluster(InProcess):
    """Workers on a simulated clock. It also runs while the coordinator computes, at this machine's real speed."""

    runs_ahead = True

    def __init__(self, n_workers, each_task, round_trip):
        super().__init__()
        self.n_workers, self.each_task, self.round_trip = n_workers, each_task, round_trip
        self.offset, self.ending, self.free = -time.perf_counter(), [], [0.0] * n_workers

    def now(self):
        return time.perf_counter() + self.offset

    def capacity(self):
        return self.n_workers

    def slots(self):
        return self.n_workers + self.n_workers // 2

    def submit(self, ticket, task):
        sent = self.now() + self.each_task
        seconds = task.size * np.random.default_rng(ticket).uniform(0.9, 1.1)
        end = max(sent + self.round_trip, self.free[0]) + seconds
        heapq.heapreplace(self.free, end)
        heapq.heappush(self.ending, (end, ticket, self.workers[task.run].execute(task)._replace(seconds=seconds)))
        self.offset = sent - time.perf_counter()

    def wait(self, timeout):
        self.offset += min(max(self.ending[0][0] - self.now(), 0), max(timeout, 0.05) if timeout else 0.001)
        now, ended = self.now(), []
        while self.ending and self.ending[0][0] <= now:
            ended.append(heapq.heappop(self.ending)[1:])
        return ended


def simulate(workers, costs, **options):
    clusters = []

    def cluster():
        clusters.append(Cluster(workers, *costs))
        return clusters[0]

    def scheduler(executor):
        return Scheduler(executor, executor.now)

    with mock.patch.object(driver, "InProcess", cluster), mock.patch("distmc.runtime.coordinator.Scheduler", scheduler):
        result = distmc.integrate(integrand, [0] * DIM, 1, rtol=0, rng=0, **options)
    return result.n_evals / workers / clusters[0].now()


def simulated():
    costs = ray_costs()
    print(f"measured: {1 / costs[0]:.0f} tasks a second at most, {1e3 * costs[1]:.1f} ms a round trip")
    for workers in (100, 1000, 10_000):
        for method in ("auto", "subdivision"):
            shares = [simulate(workers, costs, method=method, max_evals=10**6, min_round=n) for n in (0, 32 * workers)]
            text = "{:.1%}; with min_round {:.1%}".format(*shares)
            if workers >= 1000:
                with mock.patch.object(
                    Problem, "call_multiple", 1
                ):  # As with vectorized=False, but quicker to evaluate.
                    share = simulate(workers, costs, method=method, max_evals=10**6, min_round=8 * workers)
                text += f"; pointwise {share:.1%}"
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
    {figure.__name__: figure for figure in (sleeping, searches, sweeps, simulated, checkpoints, kills, memory)}[
        sys.argv[1]
    ]()
