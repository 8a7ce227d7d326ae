"""A task on a Ray worker, which unpacks the user's function once."""

import os
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import ray

from distmc.runtime import modules
from distmc.runtime.ray import shipping
from distmc.runtime.ray.guard import HOMES, REAL_HOME
from distmc.runtime.ray.relay import Relay, at_levels
from distmc.runtime.shipping import Unpacker, used
from distmc.runtime.tasks import FitTask, Outcome, Task, Worker
from distmc.threads import one_thread, pools


class Payload(NamedTuple):
    """The user's code in the object store. In a tuple, Ray passes that on as references."""

    common: Any  # What the runs of one call share, and the caller's log levels.
    call: str  # Random, since a worker serves every caller in its Ray job.
    coordinator: str = ""  # The actor's name.
    problem: Any = None


class Unpacked:
    """What a worker keeps of one call of an entry point."""

    def __init__(self, payload: Payload) -> None:
        (sources, self.code), self.levels = ray.get(payload.common)
        self.coordinator = payload.coordinator
        self.sources = modules.Installed(sources)
        self.unpacker: Unpacker | None = None
        self.workers: dict[int, Worker] = {}  # By run, the last used last.

    def worker(self, payload: Payload, run: int) -> Worker:
        """The call's sources must be importable."""
        if self.unpacker is None:
            self.unpacker = shipping.Unpacker(self.code)
            self.code = b""  # It may be as large as the user's data.
            pools.cache_clear()
        if run not in self.workers:
            self.workers[run] = Worker(self.unpacker.load(ray.get(payload.problem)), may_exit=True)
        return used(self.workers, run)


_calls: dict[str, Unpacked] = {}
_relay = cache(Relay)


def execute(payload: Payload, task: Task | FitTask) -> Outcome:
    if isinstance(task, FitTask):
        return task.execute()
    with ExitStack() as stack:
        try:
            call = _unpacked(payload)
            stack.enter_context(call.sources.importable())
            stack.enter_context(at_levels(call.levels))
            worker = call.worker(payload, task.run)
        except ray.exceptions.RayError:
            raise
        except Exception as error:
            return shipping.failed_load(error)
        return _evaluate(worker, task, payload.coordinator)


def _evaluate(worker: Worker, task: Task, coordinator: str) -> Outcome:
    # For libraries that load later, and for external programs. An inherited value would win over Ray's.
    os.environ["OMP_NUM_THREADS"] = str(worker.problem.threads)
    _relay().begin(worker, task, coordinator)
    try:
        with one_thread():
            outcome = worker.execute(task)
    finally:
        logged = _relay().end()
    return shipping.pack_errors(outcome)._replace(logged=logged)


def _unpacked(payload: Payload) -> Unpacked:
    if payload.call not in _calls:
        if REAL_HOME in os.environ:
            os.environ.update(dict.fromkeys(HOMES, os.environ.pop(REAL_HOME)))
        _forget_ended(payload.coordinator)
        _calls[payload.call] = Unpacked(payload)
    _calls[payload.call].coordinator = payload.coordinator  # It changes when one dies.
    return _calls[payload.call]


def _forget_ended(coordinator: str) -> None:
    """Free the models of earlier calls, now that this coordinator has sent a new one.

    A coordinator serves one call at a time. So a call has ended if its coordinator is this one, or is gone.
    """
    for name in list(_calls):
        if _calls[name].coordinator == coordinator or not _is_alive(_calls[name].coordinator):
            del _calls[name]


def _is_alive(actor: str) -> bool:
    try:
        ray.get_actor(actor)
    except ValueError:
        return False
    return True
