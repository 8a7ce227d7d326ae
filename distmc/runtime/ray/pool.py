"""Tasks on actors, for models on GPUs. A plain task gets any free GPU, but a model stays where it was built."""

import logging
from collections import deque
from typing import Any

import ray

from distmc.options import Options
from distmc.runtime.ray.executor import RayExecutor
from distmc.runtime.ray.worker import Payload, execute
from distmc.runtime.tasks import Lost, Outcome, Task


class WorkerActor:
    def execute(self, payload: Payload, task: Task) -> Outcome:
        return execute(payload, task)


class ActorPool(RayExecutor):
    """Each actor holds one task's resources until the run ends. Tasks wait here for one that is up and idle."""

    def __init__(self, payload: Payload, options: Options, logged: list[logging.LogRecord]) -> None:
        super().__init__(payload, options, logged)
        self.actor_class = ray.remote(**self.needs)(WorkerActor)
        self.queue: deque[tuple[int, Payload, Task]] = deque()
        self.starting: dict[Any, Any] = {}  # By the call that ends when each is up.
        self.idle: list[Any] = []
        self.busy: dict[int, Any] = {}

    def submit(self, ticket: int, task: Task) -> None:
        self.queue.append((ticket, self.payload_of(task), task))
        self.deal()

    def deal(self) -> None:
        while self.queue and self.idle:
            (ticket, payload, task), actor = self.queue.popleft(), self.idle.pop()
            self.busy[ticket] = actor
            self.track(ticket, actor.execute.remote(payload, task))
        while len(self.starting) < len(self.queue):
            actor = self.actor_class.remote()
            self.starting[actor.__ray_ready__.remote()] = actor

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        ray.wait([*self.tickets, *self.starting], timeout=timeout)
        for ref in ray.wait(list(self.starting), num_returns=len(self.starting), timeout=0)[0] if self.starting else []:
            self.idle.append(self.starting.pop(ref))  # If it died on the way, its first task is lost and tells.
        ended = super().wait(0) if self.tickets else []
        for ticket, outcome in ended:
            actor = self.busy.pop(ticket)
            ray.kill(actor) if isinstance(outcome, Lost) else self.idle.append(actor)
        self.deal()
        return ended

    def cancel(self, ticket: int) -> None:
        self.queue = deque(item for item in self.queue if item[0] != ticket)
        if ticket in self.busy:
            del self.tickets[self.refs.pop(ticket)]
            ray.kill(self.busy.pop(ticket))

    def close(self, gently: bool) -> None:
        for actor in (*self.starting.values(), *self.idle, *self.busy.values()):
            ray.kill(actor)
        for held in (self.queue, self.starting, self.idle, self.busy, self.tickets, self.refs):
            held.clear()
