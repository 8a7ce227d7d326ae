"""Log records from workers and the coordinator, on their way to the caller's handlers."""

import logging
import logging.handlers
import math
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import ray

from distmc.problem.answers import show
from distmc.runtime.tasks import Task, Worker

logger = logging.getLogger("distmc")
PERIOD = 1.0  # Seconds between a long task's deliveries.
SLOW, FIRST_SLOW, SLOW_TIMES = 10.0, 600.0, 20  # Seconds, with and without experience; and times a usual call.
MOST_RECORDS = 1000  # In one delivery.


def levels() -> dict[str, int]:
    """Those of the caller's loggers that were set, so that a worker makes the records that the caller wants."""
    loggers = [each for each in logging.root.manager.loggerDict.values() if isinstance(each, logging.Logger)]
    found = {each.name: each.level for each in loggers if each.level and each.name.partition(".")[0] != "ray"}
    return found | {"": logging.root.level}


@contextmanager
def at_levels(wanted: dict[str, int]) -> Iterator[None]:
    """Give a worker's loggers one caller's levels, for the length of a task."""
    loggers = {logging.getLogger(name): level for name, level in wanted.items()}
    before = {each: each.level for each, level in loggers.items() if each.level != level}
    for each in before:
        each.setLevel(loggers[each])
    try:
        yield
    finally:
        for each, level in before.items():
            each.setLevel(level)


def deliver(records: list[logging.LogRecord]) -> None:
    for record in records:
        if (addressee := logging.getLogger(record.name)).isEnabledFor(record.levelno):
            addressee.handle(record)


class Collector(logging.handlers.QueueHandler):
    def __init__(self) -> None:
        self.records: queue.SimpleQueue[logging.LogRecord] = queue.SimpleQueue()
        super().__init__(self.records)
        self.n_dropped, self.draining = 0, threading.Lock()

    def enqueue(self, record: logging.LogRecord) -> None:
        if self.records.qsize() >= MOST_RECORDS:
            self.n_dropped += 1
            return
        # An object among its extras might not be unpickled where the user's code is absent.
        plain = (str, int, float, bool, type(None))
        vars(record).update({name: repr(value) for name, value in vars(record).items() if type(value) not in plain})
        self.records.put(record)

    def drain(self) -> list[logging.LogRecord]:
        with self.draining:
            records = [self.records.get() for _ in range(self.records.qsize())]
            if self.n_dropped:
                text = f"{self.n_dropped:,} more log records came too fast to be passed on"
                records.append(logger.makeRecord(logger.name, logging.WARNING, "", 0, text, (), None))
            self.n_dropped = 0
        return records


class Relay:
    """On a worker. Records go back with their task, or from a thread if that is long. It also names a slow call."""

    def __init__(self) -> None:
        self.collector, self.named = Collector(), -math.inf
        self.watched: tuple[float, Worker, Task, str] | None = None
        threading.Thread(target=self.watch, daemon=True).start()

    def begin(self, worker: Worker, task: Task, coordinator: str) -> None:
        logging.root.addHandler(self.collector)
        self.watched = time.perf_counter(), worker, task, coordinator

    def end(self) -> list[logging.LogRecord]:
        self.watched = None
        logging.root.removeHandler(self.collector)  # The worker may next serve the caller's own tasks.
        return self.collector.drain()

    def watch(self) -> None:
        while True:
            time.sleep(PERIOD)
            if (watched := self.watched) and time.perf_counter() > watched[0] + PERIOD:
                self.name_slow_call(*watched[1:3])
                if records := self.collector.drain():
                    with suppress(ValueError, ray.exceptions.RayError):  # The coordinator has ended.
                        ray.get(ray.get_actor(watched[3]).log.remote(records), timeout=30)

    def name_slow_call(self, worker: Worker, task: Task) -> None:
        if (call := worker.caller.under_way) is None or call[0] == self.named or worker.problem.timeout is not None:
            return
        (began, x), n = call, len(call[1]) if call[1].ndim > 1 else 1
        limit = max(SLOW, SLOW_TIMES * n * task.usual) if task.usual < math.inf else FIRST_SLOW
        if (seconds := time.perf_counter() - began) > limit:
            self.named = began
            where = f"one of the {n} points {show(x)}" if n > 1 else f"x = {show(x.ravel())}"
            logger.warning(
                "%s has been at %s for %.0f s. If it may hang, pass timeout", worker.problem.name, where, seconds
            )
