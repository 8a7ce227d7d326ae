"""The owner of a run's state. It lives in this process, or in a Ray actor."""

from functools import cache
from typing import NamedTuple, Protocol

from threadpoolctl import ThreadpoolController

from distmc.results.result import Result
from distmc.runtime.executor import Executor
from distmc.runtime.outcome import conclude
from distmc.runtime.run import Run
from distmc.runtime.scheduler import Scheduler
from distmc.runtime.tasks import Worker


@cache
def blas() -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so do it once."""
    return ThreadpoolController().select(user_api="blas")


class Report(NamedTuple):
    status: str | None
    n_evals: int
    estimate: float
    error: float
    fraction: float
    failure: BaseException | None


class Handle(Protocol):
    """The driver's view of a coordinator."""

    def advance(self, seconds: float) -> Report: ...

    def finish(self, status: str) -> Result: ...


class Coordinator:
    def __init__(self, run: Run, executor: Executor, worker: Worker) -> None:
        self.run = run
        self.scheduler = Scheduler(run, executor, worker)

    def advance(self, seconds: float) -> Report:
        failure = None
        try:
            with blas().limit(limits=1):  # The number of threads changes how BLAS rounds.
                self.scheduler.advance(seconds)
        except Exception as raised:
            failure = raised
        plan, state = self.run.plan, self.run.state
        n_evals = plan.spent + sum(len(v.raw) for entry in state.window for _, v in entry.slices)
        _, estimate, error, _ = state.history[-1] if state.history else (0, float("nan"), float("inf"), "")
        needed = plan.goal.evals_needed(state.estimate, state.history[-1][0]) if state.history and state.estimate else 0
        fraction = n_evals / max(min(needed or plan.max_evals, plan.max_evals), n_evals, 1)
        if self.run.status is not None:
            n_evals, fraction = plan.spent, 1.0
        return Report(self.run.status, n_evals, estimate, error, fraction, failure)

    def finish(self, status: str) -> Result:
        """Stop dispatching and give the result so far."""
        self.scheduler.close()
        with blas().limit(limits=1):
            return conclude(self.run, status)
