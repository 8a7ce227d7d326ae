"""The caller's side of a run: the clock, the signals and the progress report."""

import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

from distmc.errors import IntegrationWarning
from distmc.options import Progress, ProgressOption
from distmc.results.result import Result
from distmc.runtime.coordinator import Coordinator, Handle
from distmc.runtime.executor import InProcess
from distmc.runtime.job import Job
from distmc.runtime.progress import reporter
from distmc.runtime.run import Run
from distmc.runtime.session import connected
from distmc.runtime.signals import holding_signals, interruptible
from distmc.runtime.tasks import Worker

TICK = 0.2  # Seconds between looks at the clock and the signals.


def solve(job: Job, progress: ProgressOption) -> Result:
    """Run a job. An exception that ends it carries the result so far."""
    began = time.monotonic()
    with _coordinator(job) as coordinator, holding_signals():
        try:
            status = _drive(job, coordinator, progress, began)
        except BaseException as error:
            result = coordinator.finish("failed" if isinstance(error, Exception) else "interrupted")
            with suppress(AttributeError):
                error.result = replace(result, elapsed=time.monotonic() - began)  # type: ignore[attr-defined]
            raise
        result = replace(coordinator.finish(status), elapsed=time.monotonic() - began)
    for text in result.warnings:
        warnings.warn(text, IntegrationWarning, stacklevel=3)
    return result


@contextmanager
def _coordinator(job: Job) -> Iterator[Handle]:
    if not job.options.uses_ray:
        worker = Worker(job.problem)
        yield Coordinator(Run(job), InProcess(worker), worker)
        return
    with connected(job.options.workers, job.options.address):
        from distmc.runtime.actor import RemoteCoordinator

        with RemoteCoordinator(job) as coordinator:
            yield coordinator


def _drive(job: Job, coordinator: Handle, progress: ProgressOption, began: float) -> str:
    limit = float("inf") if job.options.max_time is None else job.options.max_time
    with reporter(progress) as show:
        while True:
            report = coordinator.advance(min(TICK, max(began + limit - time.monotonic(), 0)))
            if report.failure is not None:
                raise report.failure
            elapsed = time.monotonic() - began
            fraction = min(max(report.fraction, elapsed / max(limit, 1e-9)), 1)
            with interruptible():
                show(Progress(report.n_evals, report.estimate, report.error, elapsed, fraction))
            if report.status is not None:
                return report.status
            if elapsed >= limit:
                return "max_time"
