"""The caller's side of runs: the clock, the signals, the files and the progress report."""

import math
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distmc.batches.margins import to_cube
from distmc.errors import IntegrationWarning
from distmc.options import Options, Progress, ProgressOption
from distmc.problem.distributions import Distributions
from distmc.problem.limit_state import LimitState
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretch
from distmc.results.result import Result
from distmc.runtime import advice, pool
from distmc.runtime.coordinator import Coordinator, Handle, Report
from distmc.runtime.executor import InProcess
from distmc.runtime.job import Job
from distmc.runtime.progress import reporter
from distmc.runtime.ray.connection import connected
from distmc.runtime.run_files import RunFiles
from distmc.runtime.signals import holding_signals, interruptible
from distmc.samplers.base import normal
from distmc.threads import one_thread

TICK = 0.2  # Seconds between looks at the clock and the signals.


@dataclass
class Going:
    files: RunFiles
    report: Report
    began: float | None  # A run that waits for its turn has not begun.

    @property
    def deadline(self) -> float:
        limit = self.files.job.options.max_time
        return math.inf if limit is None or self.began is None else self.began + limit

    def progress(self) -> Progress:
        report, elapsed = self.report, 0.0 if self.began is None else time.monotonic() - self.began
        fraction = min(max(report.fraction, elapsed / max(self.deadline - (self.began or 0), 1e-9)), 1)
        return Progress(report.n_evals, report.estimate, report.error, elapsed, fraction, stage=report.stage)


class Ended(NamedTuple):
    result: Result
    failure: BaseException | None
    is_verified: bool


class Driver:
    def __init__(self, coordinator: Handle) -> None:
        self.coordinator = coordinator
        self.going: dict[int, Going] = {}
        self.ended: dict[int, Ended] = {}
        self.write_seconds = 0.0

    def begin(self, key: int, files: RunFiles, began: float | None = None, trusted: bool = False) -> Going:
        self.coordinator.begin(key, files.order(trusted), files.recall)
        self.going[key] = Going(files, Report(key), began)
        return self.going[key]

    def step(self) -> None:
        now = time.monotonic()
        waits = [max(going.deadline - now, 0) for going in self.going.values()]
        intervals = (going.files.job.options.checkpoint_every for going in self.going.values())
        waits += [interval for interval in intervals if interval is not None]
        self.take(self.coordinator.advance(min([TICK, *waits]), self.write_seconds))
        if overdue := [key for key, going in self.going.items() if time.monotonic() >= going.deadline]:
            self.take(self.coordinator.stop(overdue, "max_time"))

    def stop(self, error: BaseException) -> None:
        status = "failed" if isinstance(error, Exception) else "interrupted"
        self.take(self.coordinator.stop(list(self.going), status))

    def take(self, reports: list[Report]) -> None:
        for report in reports:
            if (going := self.going.get(report.key)) is None:
                continue
            going.report, going.began = report, going.began or time.monotonic() - report.elapsed
            self.write_seconds = going.files.keep(report) or self.write_seconds
            if report.result is not None:
                del self.going[report.key]
                going.files.close()
                result = completed(going.files, report.result)
                result = replace(result, elapsed=time.monotonic() - going.began)
                self.ended[report.key] = Ended(result, report.failure, report.is_verified)


@contextmanager
def driving(options: Options, common: Sequence[Any]) -> Iterator[Driver]:
    """`common` holds the user's objects that a worker should unpack only once, however many runs use them."""
    # One thread also between the driver's steps, when a run may still be thinking.
    if options.executor is not None:
        with one_thread(), closing(pool.Pool(options.executor, options.workers, common)) as executor:
            yield Driver(Coordinator(executor))
        return
    if not options.uses_ray:
        with one_thread():
            yield Driver(Coordinator(InProcess()))
        return
    with connected(options.workers, options.address, options.resources.get("CPU", 1)) as ours:
        from distmc.runtime.ray.remote import RemoteCoordinator

        with RemoteCoordinator(options, common, ours) as coordinator:
            yield Driver(coordinator)


def solve(job: Job, progress: ProgressOption) -> Result:
    """Run a job. An exception that ends it carries the result so far."""
    began = time.monotonic()
    pool.wake(job.options.executor)
    with RunFiles(job) as files, holding_signals(), driving(job.options, [files.job.problem]) as driver:
        going = driver.begin(0, files, began)
        try:
            with reporter(progress) as show:
                while not driver.ended:
                    driver.step()
                    if going.report.failure is not None:
                        raise going.report.failure
                    with interruptible():
                        show(going.progress())
        except BaseException as error:
            driver.stop(error)
            with suppress(AttributeError, KeyError):  # There is no result if making it is what failed.
                error.result = driver.ended[0].result  # type: ignore[attr-defined]
            raise
    result = driver.ended[0].result
    advice.give(job, result, going.report)
    for text in result.warnings:
        warnings.warn(text, IntegrationWarning, stacklevel=3)
    return result


def completed(files: RunFiles, result: Result) -> Result:
    """With what only the driver knows: the state of the files, and the user's domain."""
    problem = files.job.problem
    if files.problems:
        result = replace(result, warnings=(*result.warnings, *files.problems))
    stretches = tuple(Stretch(**each) for each in result.details.get("stretches", []))
    domain = problem.knowing(Signature(stretches=stretches, state_floor=result.details.get("state_floor", 0))).domain
    with one_thread():
        if result.samples is not None:
            x, log_jacobian = domain.map(result.samples)
            result = replace(result, samples=np.ascontiguousarray(x))
            if result.log_likelihoods is not None and log_jacobian is not None:  # The methods know only their sum.
                result = replace(result, log_likelihoods=result.log_likelihoods - log_jacobian)
        for region in result.details.get("regions", []) if isinstance(problem, LimitState) else []:
            u = to_cube(np.array([region["normal_point"]]))
            region["point"] = domain.map(u)[0][0].tolist()
            if isinstance(domain, Distributions) and domain.rare:  # The search had the states in another order.
                z = normal(domain.rare.draw(u)[0])[0]
                region |= {"normal_point": z.tolist(), "distance": float(np.linalg.norm(z))}
    return result
