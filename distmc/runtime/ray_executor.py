"""Tasks on Ray."""

import os
import time
import uuid
from typing import Any

import ray

from distmc.options import Options
from distmc.runtime import shipping
from distmc.runtime.coordinator import blas
from distmc.runtime.session import REAL_HOME
from distmc.runtime.tasks import Lost, Outcome, Task, Worker

_workers: dict[str, Worker] = {}


def execute(name: str, parcel: list[Any], task: Task) -> Outcome:
    """Runs on a worker, which unpacks the user's function once."""
    if name not in _workers:
        if REAL_HOME in os.environ:
            os.environ["HOME"] = os.environ.pop(REAL_HOME)
        _workers.clear()
        packed = ray.get(parcel[0])
        try:
            _workers[name] = Worker(shipping.unpack(packed))
        except Exception as error:
            error.add_note("this happened while a worker loaded the function: are its imports installed there?")
            return Outcome([shipping.seal(error)], 0.0)
    with blas().limit(limits=1):
        answers, seconds = _workers[name].execute(task)
    return Outcome([shipping.seal(a) if isinstance(a, BaseException) else a for a in answers], seconds)


class RayExecutor:
    runs_ahead = True

    def __init__(self, parcel: list[Any], options: Options) -> None:
        self.name, self.parcel = uuid.uuid4().hex, parcel
        self.cap = None if options.workers == -1 else options.workers
        # The scheduler does the retrying, so that it can count the tries.
        self.remote = ray.remote(execute).options(num_cpus=1, max_retries=0)
        self.tickets: dict[Any, int] = {}
        self.refs: dict[int, Any] = {}
        self.cpus, self.counted = 1, -float("inf")

    def slots(self) -> int:
        if time.monotonic() > self.counted + 1:
            self.cpus, self.counted = max(int(ray.cluster_resources().get("CPU", 0)), 1), time.monotonic()
        return self.cpus if self.cap is None else min(self.cap, self.cpus)

    def submit(self, ticket: int, task: Task) -> None:
        ref = self.remote.remote(self.name, self.parcel, task)
        self.tickets[ref], self.refs[ticket] = ticket, ref

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        refs = list(self.tickets)
        ready, rest = ray.wait(refs, timeout=timeout)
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
        ray.cancel(ref)
