"""The coordinator as a Ray actor, and the driver's handle on it."""

import logging
import logging.handlers
import queue
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from dataclasses import replace
from typing import Any, Self

import pyarrow as pa
import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

from distmc.checkpoints import codec
from distmc.errors import RunError
from distmc.results.result import Result
from distmc.runtime.coordinator import Coordinator, Report
from distmc.runtime.executor import InProcess
from distmc.runtime.job import Job
from distmc.runtime.ray import shipping
from distmc.runtime.ray.capacity import CapacityMonitor
from distmc.runtime.ray.executor import RayExecutor
from distmc.runtime.run import Run
from distmc.runtime.scheduler import TRIES
from distmc.runtime.state import State
from distmc.runtime.tasks import Worker

logger = logging.getLogger("distmc")
Encoded = tuple[str, bytes]
PATIENCE = 5.0  # Seconds to wait for the actor's last words.


class CoordinatorActor:
    """Owns the regions and their queue, and sends out the tasks. It never loads the user's code."""

    def __init__(self) -> None:
        # pyarrow imports pandas on first use. That is better done while the workers are busy than after they end.
        threading.Timer(1, pa.array, [[0.0]]).start()
        self.records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
        logger.handlers, logger.propagate = [logging.handlers.QueueHandler(self.records)], False
        logger.setLevel(logging.INFO)

    def begin(self, job: Job, name: str, payload: list[Any], state: Encoded | None, recheck: bool) -> None:
        run = Run(job, codec.decode(*state) if state else None, recheck)
        self.coordinator = Coordinator(run, RayExecutor(name, payload, job.options))
        self.backup_due = 0.0

    def end(self) -> None:
        del self.coordinator

    def advance(self, seconds: float) -> tuple[Report, Encoded | None, list[logging.LogRecord]]:
        """The report, now and then a copy of the state to restart from, and what the driver should log."""
        report, backup, began = self.coordinator.advance(seconds), None, time.monotonic()
        if began > self.backup_due and not self.coordinator.run.unverified and report.status is None:
            backup = codec.encode(self.coordinator.run.state)
            self.backup_due = time.monotonic() + max(200 * (time.monotonic() - began), 1)
        records = [self.records.get() for _ in range(self.records.qsize())]
        return report._replace(failure=report.failure and shipping.pack_error(report.failure)), backup, records

    def snapshot(self, status: str) -> bytes | None:
        return self.coordinator.snapshot(status)

    def finish(self, status: str) -> Result:
        return self.coordinator.finish(status)


def _new_actor() -> Any:
    # With no CPU of its own it cannot starve a small cluster. Beside the driver it dies only when that does.
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=False)
    return ray.remote(CoordinatorActor).options(num_cpus=0, scheduling_strategy=here).remote()


_spares: ContextVar[list[Any]] = ContextVar("spares")


@contextmanager
def reusing_actors() -> Iterator[None]:
    """Let the runs of a block hand their actor on, since a new one takes a second to start."""
    token = _spares.set([_new_actor()])
    try:
        yield
    finally:
        _spares.reset(token)  # Ray ends an actor with its last handle.


class RemoteCoordinator:
    """Starts the actor, and starts it again from its last backup if it dies."""

    def __init__(self, job: Job, state: State | None, own_ray: bool) -> None:
        self.monitor = CapacityMonitor(job.options, own_ray)
        # The driver owns the payload, so that it outlives the actor. In a list, Ray passes it on as a reference.
        self.name, self.payload = uuid.uuid4().hex, [ray.put(shipping.pack(job.problem))]
        self.job = replace(job, problem=job.problem.without_code())
        self.backup = codec.encode(state) if state else None
        self.recheck = not job.options.force_resume
        self.report, self.deaths, self.furthest = Report(), 0, 0
        self.local: Coordinator | None = None
        self.start()

    def start(self) -> None:
        spares = _spares.get([])
        self.actor = spares.pop() if spares else _new_actor()
        self.actor.begin.remote(self.job, self.name, self.payload, self.backup, self.recheck)
        self.call: Any = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        if self.local is not None:  # Ray itself may be gone, and would not answer.
            return
        with suppress(ray.exceptions.RayError):
            if raised is None and (spares := _spares.get(None)) is not None:
                self.actor.end.remote()
                spares.append(self.actor)
            else:
                ray.kill(self.actor)

    def advance(self, seconds: float) -> Report:
        self.monitor.look()
        self.call = self.call or self.actor.advance.remote(seconds)
        try:
            report, backup, records = ray.get(self.call, timeout=seconds + 0.2)
        except ray.exceptions.GetTimeoutError:
            return self.report
        except (ray.exceptions.RayActorError, ray.exceptions.OutOfMemoryError) as error:
            self.deaths += 1
            if self.deaths >= TRIES:
                return self.report._replace(failure=RunError(f"the coordinator died {TRIES} times running: {error}"))
            logger.warning("the coordinator died, and starts again from its last backup")
            self.start()
            return self.report
        going = report.status is None and report.failure is None
        self.call = self.actor.advance.remote(seconds) if going else None
        if backup is not None:
            self.backup, self.recheck = backup, False
            self.deaths, self.furthest = self.deaths * (report.work <= self.furthest), max(report.work, self.furthest)
        for record in records:
            logger.log(record.levelno, record.getMessage())
        self.report = report._replace(failure=report.failure and shipping.unpack_error(report.failure))
        return self.report

    def snapshot(self, status: str) -> bytes | None:
        if self.local is not None:
            return self.local.snapshot(status)
        try:
            return ray.get(self.actor.snapshot.remote(status), timeout=12 * PATIENCE)
        except ray.exceptions.RayError:
            return None

    def finish(self, status: str) -> Result:
        while self.report.status is not None:  # The run is complete, and its answer worth another actor.
            try:
                return ray.get(self.actor.finish.remote(status))
            except ray.exceptions.RayActorError:
                self.report = Report()
                self.start()
                while self.report.status is None:
                    if (failure := self.advance(PATIENCE).failure) is not None:
                        raise failure from None
        try:
            return ray.get(self.actor.finish.remote(status), timeout=PATIENCE)
        except ray.exceptions.RayError:
            run = Run(self.job, codec.decode(*self.backup) if self.backup else None, self.recheck)
            self.local = Coordinator(run, InProcess(Worker(self.job.problem)))
            return self.local.finish(status)
