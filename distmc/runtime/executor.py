"""Where tasks run."""

from typing import Any, Protocol

from distmc.problem.integrand import Problem
from distmc.runtime.signals import interruptible
from distmc.runtime.tasks import FitTask, Lost, Outcome, Task, Worker


class Executor(Protocol):
    runs_ahead: bool  # Whether to evaluate batches before the method is known to want them.

    def load(self, run: int, code: Any) -> None:
        """Take a run's problem, in the form in which this executor's workers get it."""

    def unload(self, run: int) -> None: ...

    def capacity(self) -> int:
        """How many tasks can run at once."""

    def slots(self) -> int:
        """How many to keep in flight."""

    def submit(self, ticket: int, task: Task | FitTask) -> None: ...

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        """Tasks that have ended, in any order and perhaps more than once."""

    def cancel(self, ticket: int) -> None: ...


class InProcess:
    runs_ahead = False

    def __init__(self) -> None:
        self.workers: dict[int, Worker] = {}
        self.waiting: dict[int, tuple[Worker, Task | FitTask]] = {}

    def load(self, run: int, code: Problem) -> None:
        self.workers[run] = Worker(code)

    def unload(self, run: int) -> None:
        del self.workers[run]

    def capacity(self) -> int:
        return 1

    def slots(self) -> int:
        return self.capacity()

    def submit(self, ticket: int, task: Task | FitTask) -> None:
        self.waiting[ticket] = self.workers[task.run], task

    def wait(self, timeout: float) -> list[tuple[int, Outcome | Lost]]:
        ticket, (worker, task) = self.waiting.popitem()
        with interruptible():
            return [(ticket, worker.execute(task))]

    def cancel(self, ticket: int) -> None:
        self.waiting.pop(ticket, None)
