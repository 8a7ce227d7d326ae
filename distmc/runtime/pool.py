"""Tasks on the caller's `concurrent.futures.Executor`: threads, processes, MPI ranks or Dask."""

import concurrent.futures as futures
import os
import secrets
import threading
from collections.abc import Sequence
from typing import Any, NamedTuple

import cloudpickle

from distmc.errors import InputError, RunError
from distmc.problem.integrand import Problem
from distmc.runtime import shipping
from distmc.runtime.signals import interruptible
from distmc.runtime.tasks import FitTask, Lost, Outcome, Task, Worker
from distmc.threads import one_thread, pools

GRACE = 2.0  # Seconds that the end of a run waits for calls under way, which no pool can stop.
SMALL_CODE = 2**16  # Bytes. Code up to this size goes with every task, and larger code only to a worker that lacks it.
MOST_CALLS = 4  # Of an entry point, whose code a worker keeps.


def wake(executor: futures.Executor | None) -> None:
    """Have a pool start its workers. Forked later, they would inherit the run's locks and signal handlers."""
    if executor is not None:
        try:
            executor.submit(int)
        except RuntimeError as error:
            raise InputError(f"executor takes no tasks: {error}") from None


def size_of(executor: Any) -> int:
    """How many tasks it runs at once. The standard interface does not say, so this asks as each kind of pool allows."""
    if hasattr(executor, "num_workers"):  # mpi4py
        return int(executor.num_workers)
    if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask
        return max(sum(executor._client.nthreads().values()), 1)
    return int(getattr(executor, "_max_workers", None) or os.cpu_count() or 1)


class Code(NamedTuple):
    """A run's problem, pickled. Its parts are left out for a worker that should have them."""

    call: str
    common: bytes | None = None
    problem: bytes | None = None


class Pool:
    runs_ahead = True

    def __init__(self, executor: futures.Executor, workers: int | None, common: Sequence[Any]) -> None:
        self.executor, self.call = executor, secrets.token_hex(16)
        self.is_capped = workers is not None and workers > 0
        self.size = workers if workers and self.is_capped else size_of(executor)
        has_threads = isinstance(executor, futures.ThreadPoolExecutor)
        self.packer = None if has_threads else shipping.Packer(common, cloudpickle)
        self.problems: dict[int, Problem | Code] = {}
        self.futures: dict[futures.Future, tuple[int, Task | FitTask]] = {}
        self.cancelled: list[futures.Future] = []  # Those that had begun, and still hold a worker.

    def load(self, run: int, code: Problem) -> None:
        self.problems[run] = code if self.packer is None else Code(self.call, self.packer.code, self.packer.pack(code))

    def unload(self, run: int) -> None:
        self.problems.pop(run, None)

    def capacity(self) -> int:
        return self.size

    def slots(self) -> int:
        """A short queue in the pool spares each worker the wait for its next task."""
        return self.size if self.is_capped else self.size + max(self.size // 4, 1)

    def submit(self, ticket: int, task: Task | FitTask, with_code: bool = False) -> None:
        code = self.problems[task.run]
        if isinstance(code, Code) and not with_code and len(code.common or b"") + len(code.problem or b"") > SMALL_CODE:
            code = Code(code.call)
        try:
            future = self.executor.submit(execute, None if isinstance(task, FitTask) else code, task)
        except RuntimeError as error:  # It is reported when the tasks that did end have been taken.
            future = futures.Future()
            future.set_exception(futures.BrokenExecutor(error))
        self.futures[future] = ticket, task

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        with interruptible():
            done = futures.wait(self.futures, timeout, futures.FIRST_COMPLETED).done
        fatal = {future: error for future in done if (error := _fatal_error(future))}
        if fatal and len(fatal) == len(done):
            raise next(iter(fatal.values()))
        ended: list[tuple[int, Outcome | Lost]] = []
        for future in done - fatal.keys():
            ticket, task = self.futures.pop(future)
            if (error := future.exception()) is not None:  # As when Dask gives up a task that killed its workers.
                ended.append((ticket, Lost(f"{type(error).__name__}: {error}", is_crash=True)))
            elif (outcome := future.result()) is not None:
                ended.append((ticket, outcome._replace(answers=list(map(_unpacked, outcome.answers)))))
            elif task.run in self.problems:
                self.submit(ticket, task, with_code=True)
            else:
                ended.append((ticket, Lost("its run had ended", is_crash=False)))
        return ended

    def cancel(self, ticket: int) -> None:
        future = next(future for future, (other, _) in self.futures.items() if other == ticket)
        del self.futures[future]
        if not future.cancel():
            self.cancelled = [*(each for each in self.cancelled if not each.done()), future]

    def close(self) -> None:
        """The pool itself is the caller's, and stays open."""
        futures.wait([future for future in (*self.futures, *self.cancelled) if not future.cancel()], GRACE)


def _fatal_error(future: futures.Future) -> BaseException | None:
    """What ends the run, if this task's end shows that the pool is gone or that the user has interrupted it."""
    if future.cancelled():
        return RunError("the executor was shut down during the run")
    error = future.exception()
    if isinstance(error, futures.BrokenExecutor):
        return RunError(
            f"the executor broke: {error} A pool does not outlive a worker that dies, as Ray does. With a checkpoint, "
            "run again on a new pool to go on"
        )
    return None if isinstance(error, Exception) else error


def _unpacked(answer: Any) -> Any:
    return shipping.unpack_error(answer) if isinstance(answer, shipping.PackedError) else answer


class _Kept:
    """What a worker's process keeps of the calls that it has served, the last used last."""

    lock = threading.Lock()
    calls: dict[str, tuple[shipping.Unpacker, dict[int, Problem]]] = {}  # noqa: RUF012

    @classmethod
    def problem(cls, code: Code, run: int) -> Problem | None:
        """None if it is neither kept nor in `code`."""
        with cls.lock:
            if code.call not in cls.calls and code.common is not None:
                cls.calls[code.call] = shipping.Unpacker(code.common, cloudpickle), {}
                pools.cache_clear()
            if code.call not in cls.calls:
                return None
            unpacker, problems = shipping.used(cls.calls, code.call, MOST_CALLS)
            if run not in problems and code.problem is not None:
                problems[run] = unpacker.load(code.problem)
            return shipping.used(problems, run) if run in problems else None


def execute(code: Problem | Code | None, task: Task | FitTask) -> Outcome | None:
    """On a worker. Returns None if that lacks the user's code."""
    if isinstance(task, FitTask):
        return task.execute()
    try:
        problem = _Kept.problem(code, task.run) if isinstance(code, Code) else code
    except Exception as error:
        return shipping.failed_load(error, cloudpickle)
    if problem is None:
        return None
    with one_thread():
        outcome = Worker(problem).execute(task)
    return shipping.pack_errors(outcome, cloudpickle) if isinstance(code, Code) else outcome
