"""Tasks on Ray."""

import logging
import math
import time
from typing import Any

import ray

from distmc.options import Options
from distmc.runtime.ray import faults
from distmc.runtime.ray.allocation import Allocation
from distmc.runtime.ray.worker import Payload, execute
from distmc.runtime.tasks import FitTask, Lost, Outcome, Task

GRACE = 2.0  # Seconds: about what it takes to start a worker.


class RayExecutor:
    runs_ahead = True

    def __init__(
        self, payload: Payload, options: Options, allocation: Allocation, logged: list[logging.LogRecord]
    ) -> None:
        """The workers' log records are added to `logged`."""
        self.payload, self.allocation, self.logged = payload, allocation, logged
        self.problems: dict[int, Any] = {}
        self.cap = options.workers if options.workers and options.workers > 0 else 2**31
        # The scheduler does the retrying, so that it can count the tries.
        self.remote = ray.remote(max_calls=0, max_retries=0, **allocation.options())(execute)
        self.tickets: dict[Any, int] = {}
        self.refs: dict[int, Any] = {}
        self.room, self.counted = 0, -math.inf
        self.alone = options.address is None and len(ray.nodes()) == 1

    def load(self, run: int, code: Any) -> None:
        self.problems[run] = code

    def unload(self, run: int) -> None:
        del self.problems[run]

    def payload_of(self, task: Task | FitTask) -> Payload:
        return self.payload._replace(problem=self.problems[task.run])

    def capacity(self) -> int:
        if time.monotonic() > self.counted + 1 + self.room / 200:
            self.room, self.counted = self.allocation.capacity(), time.monotonic()
        return min(self.room, self.cap)

    def slots(self) -> int:
        """Tasks beyond the cluster's room wait in Ray's queue, so that a worker finds its next one there."""
        room = self.capacity()
        # On one machine with no more room than the cap, Ray keeps to it, and a queue spares each task a round trip.
        return min(room + max(room // 2, 2), 2**31 if self.alone and self.room <= self.cap else self.cap)

    def submit(self, ticket: int, task: Task | FitTask) -> None:
        self.track(ticket, self.remote.remote(self.payload_of(task), task))

    def track(self, ticket: int, ref: Any) -> None:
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
                ended.append((ticket, outcome := ray.get(ref)))
                self.logged += outcome.logged
            except ray.exceptions.RayError as error:
                ended.append((ticket, faults.loss(error, self.node_of(ticket))))
        return ended

    def node_of(self, ticket: int) -> str | None:
        """Where a task ran. For a plain task that is not known, nor needed: Ray itself says if its node died."""
        return None

    def cancel(self, ticket: int) -> None:
        ref = self.refs.pop(ticket)
        del self.tickets[ref]
        ray.cancel(ref, force=True)  # A soft cancel interrupts neither a sleep nor compiled code.

    def close(self, gently: bool) -> None:
        """Cancel all that is in flight. Gently, a call that ends soon leaves its worker warm for the next run."""
        if gently and self.tickets:
            for ref in self.tickets:
                ray.cancel(ref)
            ray.wait(list(self.tickets), num_returns=len(self.tickets), timeout=GRACE)
            self.wait(0)
        for ticket in list(self.refs):
            self.cancel(ticket)
