"""The real scheduler with workers on a simulated clock, for clusters far larger than this machine."""

import heapq
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

import distmc
from distmc.batches.batch import Reply
from distmc.problem.domain import Box
from distmc.problem.integrand import Problem
from distmc.runtime import coordinator, driver
from distmc.runtime.executor import InProcess
from distmc.runtime.ray.connection import connected
from distmc.runtime.scheduler import Scheduler
from distmc.runtime.tasks import FitTask, Task

SHORTEST_STEP = 0.05  # Seconds of the simulated clock that a wait may skip, however short its timeout.


class Costs(NamedTuple):
    each_task: float  # The coordinator's CPU seconds, in all its threads. Here the workers share its cores.
    round_trip: float


def ray_costs():
    """As measured now, on a real Ray."""
    with connected(2, None):
        import ray

        from distmc.runtime.ray import shipping
        from distmc.runtime.ray.allocation import Allocation
        from distmc.runtime.ray.executor import RayExecutor
        from distmc.runtime.ray.worker import Payload

        problem = Problem(np.sum, Box([0], 1))
        packer, options = shipping.Packer([problem]), mock.Mock(workers=2, address=None)
        payload = Payload(ray.put((packer.packed, {})), "costs")
        executor = RayExecutor(payload, options, Allocation.of_caller({}), [])
        executor.load(0, ray.put(packer.pack(problem)))
        task, times = Task(0, problem.signature, (), ()), []
        for flying, clock in ((200, time.process_time), (1, time.perf_counter), (200, time.process_time)):
            began, done = clock(), 0
            for ticket in range(2000):
                executor.submit(ticket, task)
                while ticket + 1 - done >= flying or (ticket == 1999 and done < 2000):
                    done += len(executor.wait(1))
            times.append((clock() - began) / 2000)
    return Costs(times[2], times[1])


class Cluster(InProcess):
    """Its clock also runs while the coordinator computes, and a fit takes a worker as long as it takes this machine.

    A point takes `seconds` on average: within a tenth of that, or log-uniform over a `factor`.
    """

    runs_ahead = True

    def __init__(self, n_workers, costs, seconds=1.0, factor=1.0):
        super().__init__()
        self.n_workers, self.costs, self.seconds, self.factor = n_workers, costs, seconds, factor
        self.offset, self.ending, self.free = -time.perf_counter(), [], [0.0] * n_workers

    def now(self):
        return time.perf_counter() + self.offset

    def capacity(self):
        return self.n_workers

    def slots(self):
        return self.n_workers + self.n_workers // 2

    def duration(self, n, rng):
        """Of so many points."""
        if self.factor == 1:
            return self.seconds * n * rng.uniform(0.9, 1.1)
        return self.seconds * (self.factor ** rng.random(n)).sum() * np.log(self.factor) / (self.factor - 1)

    def submit(self, ticket, task):
        sent = self.now() + self.costs.each_task
        outcome = self.workers[task.run].execute(task)
        if not isinstance(task, FitTask):
            paid = [answer for piece, answer in zip(task.pieces, outcome.answers, strict=False) if not piece.is_known]
            n = sum(answer.n_evals if isinstance(answer, Reply) else len(answer.raw) for answer in paid)
            outcome = outcome._replace(seconds=self.duration(n, np.random.default_rng(ticket)))
        end = max(sent + self.costs.round_trip, self.free[0]) + outcome.seconds
        heapq.heapreplace(self.free, end)
        heapq.heappush(self.ending, (end, ticket, outcome))
        self.offset = sent - time.perf_counter()

    def wait(self, timeout):
        self.offset += min(max(self.ending[0][0] - self.now(), 0), max(timeout, SHORTEST_STEP) if timeout else 0.001)
        now, ended = self.now(), []
        while self.ending and self.ending[0][0] <= now:
            ended.append(heapq.heappop(self.ending)[1:])
        return ended


def run(cluster, f, dim, **options):
    """The integral over the unit cube, and the seconds that it took on the cluster's clock."""
    with (
        mock.patch.object(driver, "InProcess", lambda: cluster),
        mock.patch.object(coordinator, "Scheduler", lambda executor: Scheduler(executor, executor.now)),
    ):
        began = cluster.now()
        return distmc.integrate(f, [0] * dim, 1, **options), cluster.now() - began
