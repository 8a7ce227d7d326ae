"""The owner of a run's state. It lives in this process, or in a Ray actor."""

import math
from typing import NamedTuple, Protocol

from distmc.checkpoints import content
from distmc.results.result import Result
from distmc.runtime.executor import Executor
from distmc.runtime.outcome import conclude
from distmc.runtime.resuming import portable_layer
from distmc.runtime.run import Run
from distmc.runtime.scheduler import Scheduler
from distmc.threads import pools


class Report(NamedTuple):
    status: str | None = None
    n_evals: int = 0
    estimate: float = math.nan
    error: float = math.inf
    fraction: float = 0.0
    work: int = 0  # Grows whenever there is something new to save.
    failure: BaseException | None = None


class Handle(Protocol):
    """The driver's view of a coordinator."""

    def advance(self, seconds: float) -> Report: ...

    def snapshot(self, status: str) -> bytes | None:
        """The content of a checkpoint, unless the function has yet to be checked against the last one."""

    def finish(self, status: str) -> Result:
        """Stop dispatching and give the result so far."""


class Coordinator:
    def __init__(self, run: Run, executor: Executor) -> None:
        self.run = run
        self.scheduler = Scheduler(run, executor)

    def advance(self, seconds: float) -> Report:
        failure = None
        try:
            with pools().limit(limits=1):
                self.scheduler.advance(seconds)
        except Exception as raised:
            failure = raised
        plan, state, status = self.run.plan, self.run.state, self.run.status
        n_evals = plan.spent + (0 if status else sum(len(v.raw) for entry in state.window for _, v in entry.slices))
        judged, estimate, error, _ = state.history[-1] if state.history else (0, math.nan, math.inf, "")
        needed = plan.goal.evals_needed(state.estimate, judged) if state.estimate else 0
        fraction = 1.0 if status else n_evals / max(min(needed or plan.max_evals, plan.max_evals), n_evals, 1)
        return Report(status, n_evals, estimate, error, fraction, state.n_returned, failure)

    def snapshot(self, status: str) -> bytes | None:
        if self.run.unverified or self.run.state.solver is None:
            return None
        result = conclude(self.run, status, with_samples=False)
        return content.serialise(result, self.run.job.identity(), portable_layer(self.run), self.run.state)

    def finish(self, status: str) -> Result:
        self.scheduler.close()
        return conclude(self.run, status)
