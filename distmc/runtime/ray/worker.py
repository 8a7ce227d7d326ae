"""A task on a Ray worker, which unpacks the user's function once."""

import logging
import os
from functools import cache
from typing import Any, NamedTuple

import ray

from distmc.runtime.ray import shipping
from distmc.runtime.ray.connection import HOMES, REAL_HOME
from distmc.runtime.ray.relay import Relay
from distmc.runtime.tasks import Outcome, Task, Worker
from distmc.threads import pools

MOST_RUNS = 256  # Of a sweep, whose problems a worker keeps.


class Payload(NamedTuple):
    """The user's code in the object store. In a tuple, Ray passes that on as references."""

    common: Any  # What the runs of one call share, and the caller's log levels.
    call: int  # Counted by the driver.
    beside: frozenset[int]  # The calls that were under way when it began. A worker keeps their functions too.
    coordinator: str = ""  # The actor's name.
    problem: Any = None


class Unpacked(NamedTuple):
    common: list[Any]
    workers: dict[int, Worker]  # By run, the last used last.


_calls: dict[int, Unpacked] = {}
_relay = cache(Relay)


def execute(payload: Payload, task: Task) -> Outcome:
    try:
        worker = _worker(payload, task.run)
    except ray.exceptions.RayError:
        raise
    except Exception as error:
        error.add_note("this happened while a worker loaded the function: are its imports installed there?")
        return Outcome([shipping.pack_error(error)], [[]], 0.0)
    # For libraries that load later, and for external programs. An inherited value would win over Ray's.
    os.environ["OMP_NUM_THREADS"] = str(worker.problem.threads)
    _relay().begin(worker, task, payload.coordinator)
    try:
        with pools().limit(limits=1):
            outcome = worker.execute(task)
    finally:
        logged = _relay().end()
    answers = [shipping.pack_error(a) if isinstance(a, BaseException) else a for a in outcome.answers]
    return outcome._replace(answers=answers, logged=logged)


def _worker(payload: Payload, run: int) -> Worker:
    if payload.call not in _calls:
        if REAL_HOME in os.environ:
            os.environ.update(dict.fromkeys(HOMES, os.environ.pop(REAL_HOME)))
        for ended in [call for call in _calls if call < payload.call and call not in payload.beside]:
            del _calls[ended]
        packed, levels = ray.get(payload.common)
        _calls[payload.call] = Unpacked(shipping.unpack_common(packed), {})
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        pools.cache_clear()
    common, workers = _calls[payload.call]
    if run in workers:
        workers[run] = workers.pop(run)
    else:
        workers[run] = Worker(shipping.unpack(ray.get(payload.problem), common), may_exit=True)
    if len(workers) > MOST_RUNS:
        del workers[next(iter(workers))]
    return workers[run]
