"""Tasks on Ray."""

import math
import os
import time
from typing import Any

import ray

from distmc.options import Options
from distmc.runtime.ray import shipping
from distmc.runtime.ray.capacity import capacity
from distmc.runtime.ray.connection import REAL_HOME
from distmc.runtime.tasks import Lost, Outcome, Task, Worker
from distmc.threads import pools

_workers: dict[str, Worker] = {}


def execute(name: str, payload: list[Any], task: Task) -> Outcome:
    """Runs on a worker, which unpacks the user's function once."""
    if name not in _workers:
        if REAL_HOME in os.environ:
            os.environ["HOME"] = os.environ.pop(REAL_HOME)
        _workers.clear()
        packed = ray.get(payload[0])
        try:
            _workers[name] = Worker(shipping.unpack(packed))
        except Exception as error:
            error.add_note("this happened while a worker loaded the function: are its imports installed there?")
            return Outcome([shipping.pack_error(error)], 0.0)
        # For libraries that load later, and for external programs. An inherited value would win over Ray's.
        os.environ["OMP_NUM_THREADS"] = str(_workers[name].problem.threads)
        pools.cache_clear()
    with pools().limit(limits=1):
        answers, seconds = _workers[name].execute(task)
    return Outcome([shipping.pack_error(a) if isinstance(a, BaseException) else a for a in answers], seconds)


class RayExecutor:
    runs_ahead = True

    def __init__(self, name: str, payload: list[Any], options: Options) -> None:
        self.name, self.payload = name, payload
        self.cap = options.workers if options.workers and options.workers > 0 else 2**31
        self.request = {"CPU": 1.0} | options.resources
        custom = dict(self.request)
        named = {"num_cpus": custom.pop("CPU"), "num_gpus": custom.pop("GPU", 0), "memory": custom.pop("memory", None)}
        # The scheduler does the retrying, so that it can count the tries. GPU workers are kept like any other.
        self.remote = ray.remote(max_calls=0, max_retries=0, resources=custom, **named)(execute)
        self.tickets: dict[Any, int] = {}
        self.refs: dict[int, Any] = {}
        self.room, self.counted = 0, -math.inf
        self.alone = options.address is None and len(ray.nodes()) == 1

    def capacity(self) -> int:
        if time.monotonic() > self.counted + 1 + self.room / 200:
            self.room, self.counted = capacity(self.request), time.monotonic()
        return min(self.room, self.cap)

    def slots(self) -> int:
        """Tasks beyond the cluster's room wait in Ray's queue, which is the demand that an autoscaler sees."""
        room = self.capacity()
        # On one machine with no more room than the cap, Ray keeps to it, and a queue spares each task a round trip.
        return min(room + max(room // 2, 2), 2**31 if self.alone and self.room <= self.cap else self.cap)

    def submit(self, ticket: int, task: Task) -> None:
        ref = self.remote.remote(self.name, self.payload, task)
        self.tickets[ref], self.refs[ticket] = ticket, ref

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        ready, rest = ray.wait(list(self.tickets), timeout=timeout)
        if ready and rest:  # Each wait scans the whole list, so drain it in groups.
            ready += ray.wait(rest, num_returns=len(rest), timeout=0)[0]
        ended: list[tuple[int, Outcome | Lost]] = []
        for ref in ready:
            ticket = self.tickets.pop(ref)
            del self.refs[ticket]
            try:
                ended.append((ticket, ray.get(ref)))
            except ray.exceptions.RayError as error:
                ended.append((ticket, Lost(f"{type(error).__name__}: {error}")))
        return ended

    def cancel(self, ticket: int) -> None:
        ref = self.refs.pop(ticket)
        del self.tickets[ref]
        ray.cancel(ref, force=True)  # A soft cancel interrupts neither a sleep nor compiled code.

    def close(self) -> None:
        if self.tickets:  # A moment's grace keeps the workers warm for the next run.
            ray.wait(list(self.tickets), num_returns=len(self.tickets), timeout=0.3)
            self.wait(0)
        for ticket in list(self.refs):
            self.cancel(ticket)
