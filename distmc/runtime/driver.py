"""The caller's side of a run: the clock, the signals, the checkpoint file and the progress report."""

import logging
import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace

import numpy as np

from distmc.batches.margins import to_cube
from distmc.checkpoints.file import Checkpoint, opened
from distmc.errors import IntegrationWarning
from distmc.options import Progress, ProgressOption
from distmc.problem.limit_state import LimitState
from distmc.results.result import Result
from distmc.runtime.coordinator import Coordinator, Handle
from distmc.runtime.executor import InProcess
from distmc.runtime.job import Job
from distmc.runtime.progress import reporter
from distmc.runtime.ray.connection import connected
from distmc.runtime.resuming import resume
from distmc.runtime.run import Run
from distmc.runtime.signals import holding_signals, interruptible
from distmc.runtime.state import State
from distmc.runtime.tasks import Worker
from distmc.threads import pools

logger = logging.getLogger("distmc")
LONG_RUN, DEAR_POINT = 30.0, 1e-3  # Seconds.
TICK = 0.2  # Seconds between looks at the clock and the signals.


def solve(job: Job, progress: ProgressOption) -> Result:
    """Run a job. An exception that ends it carries the result so far."""
    began = time.monotonic()
    with opened(job.options.checkpoint, job.options.checkpoint_every) as file:
        job, state = resume(job, file.path) if file else (job, None)
        paid = state.agenda.n_evals if state else 0
        with holding_signals(), _coordinator(job, state) as coordinator:
            try:
                status = _drive(job, coordinator, file, progress, began)
            except BaseException as error:
                result = _finish(
                    job, coordinator, file, "failed" if isinstance(error, Exception) else "interrupted", began
                )
                with suppress(AttributeError):
                    error.result = result  # type: ignore[attr-defined]
                raise
            result = _finish(job, coordinator, file, status, began)
    _hint_at_cost(job, result, result.n_evals - paid)
    for text in result.warnings:
        warnings.warn(text, IntegrationWarning, stacklevel=3)
    return result


def _hint_at_cost(job: Job, result: Result, n_evals: int) -> None:
    """Time may never steer a run, since that would change its bits. It can only prompt the user."""
    seconds = result.elapsed / max(n_evals, 1)
    unstated = job.method.name == "auto" and job.options.eval_cost is None and not job.rules
    if unstated and result.elapsed > LONG_RUN and seconds > DEAR_POINT and job.options.max_evals > 10 * result.n_evals:
        logger.warning(
            "an evaluation took about %.2g s. Given eval_cost=%.2g, auto would think longer and need fewer",
            seconds,
            seconds,
        )


@contextmanager
def _coordinator(job: Job, state: State | None) -> Iterator[Handle]:
    options = job.options
    if not options.uses_ray:
        yield Coordinator(Run(job, state, recheck=not options.force_resume), InProcess(Worker(job.problem)))
        return
    with connected(options.workers, options.address, options.resources.get("CPU", 1)) as ours:
        from distmc.runtime.ray.actor import RemoteCoordinator

        with RemoteCoordinator(job, state, ours) as coordinator:
            yield coordinator


def _drive(job: Job, coordinator: Handle, file: Checkpoint | None, progress: ProgressOption, began: float) -> str:
    limit = math.inf if job.options.max_time is None else job.options.max_time
    tick = TICK if job.options.checkpoint_every is None else min(TICK, job.options.checkpoint_every)
    with reporter(progress) as show:
        while True:
            report = coordinator.advance(min(tick, max(began + limit - time.monotonic(), 0)))
            if report.failure is not None:
                raise report.failure
            elapsed = time.monotonic() - began
            if file is not None and report.status is None:
                file.update(lambda: coordinator.snapshot("interrupted"), report.work)
            fraction = min(max(report.fraction, elapsed / max(limit, 1e-9)), 1)
            with interruptible():
                show(Progress(report.n_evals, report.estimate, report.error, elapsed, fraction))
            if report.status is not None:
                return report.status
            if elapsed >= limit:
                return "max_time"


def _finish(job: Job, coordinator: Handle, file: Checkpoint | None, status: str, began: float) -> Result:
    result = coordinator.finish(status)
    if file is not None:
        file.update(lambda: coordinator.snapshot(status), 0, final=True)
        result = replace(result, warnings=(*result.warnings, file.problem)) if file.problem else result
    if result.samples is not None:
        with pools().limit(limits=1):
            result = replace(result, samples=np.ascontiguousarray(job.problem.domain.map(result.samples)[0]))
    for region in result.details.get("regions", []) if isinstance(job.problem, LimitState) else []:
        with pools().limit(limits=1):
            region["point"] = job.problem.domain.map(to_cube(np.array([region["normal_point"]])))[0][0].tolist()
    return replace(result, elapsed=time.monotonic() - began)
