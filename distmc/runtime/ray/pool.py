"""Tasks on actors, for two cases that plain tasks do not serve.

A plain task gets any free GPU, but a model stays where it was built. And a plain task cannot go to whichever comes
first of the resources that the caller lends and those that the cluster frees.
"""

import logging
import os
from collections import deque
from dataclasses import dataclass
from typing import Any

import ray

from distmc.options import Options
from distmc.runtime.ray import faults
from distmc.runtime.ray.allocation import Allocation
from distmc.runtime.ray.executor import RayExecutor
from distmc.runtime.ray.worker import Payload, execute
from distmc.runtime.tasks import FitTask, Lost, Outcome, Task


class WorkerActor:
    def start(self, environment: dict[str, str]) -> str:
        """Returns the id of its node."""
        os.environ.update(environment)
        return ray.get_runtime_context().get_node_id()

    def execute(self, payload: Payload, task: Task | FitTask) -> Outcome:
        return execute(payload, task)


@dataclass
class Member:
    handle: Any
    share: int | None  # Which share of the caller's resources it works in. None if it has reserved its own.
    node: str | None = None  # Known once it is up.


class ActorPool(RayExecutor):
    """Each actor holds one task's resources until the run ends. Tasks wait here for one that is up and idle."""

    def __init__(
        self, payload: Payload, options: Options, allocation: Allocation, logged: list[logging.LogRecord]
    ) -> None:
        super().__init__(payload, options, allocation, logged)
        self.actor_class = ray.remote(WorkerActor)
        self.free_shares = list(range(allocation.n_lent))
        self.queue: deque[tuple[int, Payload, Task | FitTask]] = deque()
        self.starting: dict[Any, Member] = {}  # By the call that ends when each is up.
        self.idle: list[Member] = []
        self.busy: dict[int, Member] = {}

    def submit(self, ticket: int, task: Task | FitTask) -> None:
        self.queue.append((ticket, self.payload_of(task), task))
        self.deal()

    def deal(self) -> None:
        while self.queue and self.idle:
            (ticket, payload, task), member = self.queue.popleft(), self.idle.pop()
            self.busy[ticket] = member
            self.track(ticket, member.handle.execute.remote(payload, task))
        # Only an actor in a lent share is sure to come up, so those that wait for the cluster do not count here.
        while self.free_shares and sum(each.share is not None for each in self.starting.values()) < len(self.queue):
            self.start(self.free_shares.pop(0))
        while len(self.starting) < len(self.queue):
            self.start(None)

    def start(self, share: int | None) -> None:
        if share is None:
            options, environment = self.allocation.options(), {}
        else:
            options, environment = self.allocation.lent_options(), self.allocation.lent_devices(share)
        handle = self.actor_class.options(**options).remote()
        self.starting[handle.start.remote(environment)] = Member(handle, share)

    def retire(self, member: Member) -> None:
        ray.kill(member.handle)
        if member.share is not None:
            self.free_shares.append(member.share)

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        ray.wait([*self.tickets, *self.starting], timeout=timeout)
        ended = super().wait(0) if self.tickets else []
        for ticket, outcome in ended:
            member = self.busy.pop(ticket)
            if isinstance(outcome, Lost):
                self.retire(member)
            else:
                self.idle.append(member)
        ended += self.admit_started()
        self.deal()
        return ended

    def admit_started(self) -> list[tuple[int, Lost]]:
        """An actor that died on its way up costs a waiting task one try, so that this cannot go on for ever."""
        if not self.starting:
            return []
        lost = []
        for ref in ray.wait(list(self.starting), num_returns=len(self.starting), timeout=0)[0]:
            member = self.starting.pop(ref)
            try:
                member.node = ray.get(ref)
                self.idle.append(member)
            except ray.exceptions.RayError as error:
                self.retire(member)
                if self.queue:
                    ticket, _, _ = self.queue.popleft()
                    lost.append((ticket, Lost(faults.loss(error).reason, is_crash=False)))
        return lost

    def node_of(self, ticket: int) -> str | None:
        return self.busy[ticket].node

    def cancel(self, ticket: int) -> None:
        self.queue = deque(item for item in self.queue if item[0] != ticket)
        if ticket in self.busy:
            del self.tickets[self.refs.pop(ticket)]
            self.retire(self.busy.pop(ticket))

    def close(self, gently: bool) -> None:
        for member in (*self.starting.values(), *self.idle, *self.busy.values()):
            self.retire(member)
        for held in (self.queue, self.starting, self.idle, self.busy, self.tickets, self.refs):
            held.clear()
