"""The driver's loop over the cases of a sweep."""

import math
import time
import traceback
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from pathlib import Path

from distmc.options import Options, Progress
from distmc.results.result import Result
from distmc.runtime.driver import Driver
from distmc.runtime.edits import Inspected
from distmc.runtime.job import Job
from distmc.runtime.outcome import blank
from distmc.runtime.run_files import RunFiles
from distmc.runtime.signals import interruptible

BACKLOG = 16  # Cases that wait at the coordinator, besides those that it is likely to want within a tick.
PREPARING = 0.1  # Seconds at a time, since the coordinator needs attention too.


@dataclass(frozen=True)
class Case:
    name: str
    job: Callable[[Result | None], Job]  # Given the result that it may start from.
    follows: bool  # Whether it waits for the case before it.
    kind: Hashable  # Cases of one kind have the same function, so one check of stored values speaks for all.


class Sweeper:
    def __init__(self, cases: list[Case], options: Options, driver: Driver, covered: tuple[Path, ...]) -> None:
        self.cases, self.options, self.driver, self.covered = cases, options, driver, covered
        self.ready = deque(k for k, case in enumerate(cases) if not (case.follows and k))
        self.results: dict[int, Result] = {}
        self.failures: dict[int, BaseException] = {}
        self.starts: dict[int, Result | None] = {}
        self.checking: dict[Hashable, int] = {}  # The case whose check the others of its kind wait for.
        self.trusted: dict[Hashable, bool] = {}
        self.held: dict[int, RunFiles] = {}
        self.inspected: dict[int, Inspected] = {}
        self.n_evals, self.last = 0, (math.nan, math.inf)

    def run(self, show: Callable[[Progress], object], began: float) -> None:
        n_ended = 0
        while len(self.results) < len(self.cases):
            self.admit(n_ended)
            if self.driver.going:
                self.driver.step()
            n_ended = self.collect()
            with interruptible():
                show(self.progress(time.monotonic() - began))

    def admit(self, n_ended: int) -> None:
        going, end = self.driver.going, time.monotonic() + PREPARING
        for key in [key for key in self.held if self.cases[key].kind in self.trusted]:
            self.begin(key, self.held.pop(key))
        wanted = BACKLOG + 2 * sum(each.began is not None for each in going.values()) + 3 * n_ended
        while self.ready and len(going) + len(self.held) < wanted and time.monotonic() < end:
            key = self.ready.popleft()
            try:
                job = self.cases[key].job(self.starts.get(key))
                files = RunFiles(job, self.cases[key].name, self.covered, self.inspected)
            except Exception as error:
                self.end(key, blank(self.options, "failed"), error)
                continue
            kind = self.cases[key].kind
            if files.rechecks and kind not in self.trusted and self.checking.setdefault(kind, key) != key:
                self.held[key] = files
            else:
                self.begin(key, files)

    def begin(self, key: int, files: RunFiles) -> None:
        try:
            self.driver.begin(key, files, trusted=self.trusted.get(self.cases[key].kind, False))
        except Exception as error:
            files.close()
            self.end(key, blank(self.options, "failed"), error)

    def collect(self) -> int:
        """Returns how many cases have ended."""
        ended, self.driver.ended = self.driver.ended, {}
        for kind, key in list(self.checking.items()):
            if key in ended or key not in self.driver.going or self.driver.going[key].report.is_verified:
                self.trusted[kind] = ended[key].is_verified if key in ended else key in self.driver.going
                del self.checking[kind]
        for key, (result, failure, _) in ended.items():
            self.end(key, result, failure)
        return len(ended)

    def end(self, key: int, result: Result, failure: BaseException | None) -> None:
        if failure is not None:
            cause = "".join(traceback.format_exception_only(failure)).strip().removeprefix("distmc.errors.")
            result, self.failures[key] = replace(result, warnings=(cause, *result.warnings)), failure
        elif result.history.num_rows:
            self.last = result.history["estimate"][-1].as_py(), result.history["error"][-1].as_py()
        self.results[key], self.n_evals = result, self.n_evals + result.n_evals
        start = self.starts.pop(key, None)
        if key + 1 < len(self.cases) and self.cases[key + 1].follows:
            self.starts[key + 1] = result if result.learned and failure is None else start
            self.ready.appendleft(key + 1)

    def progress(self, elapsed: float) -> Progress:
        going = [each.progress() for each in self.driver.going.values()]
        fraction = (len(self.results) + sum(each.fraction for each in going)) / max(len(self.cases), 1)
        n_evals = self.n_evals + sum(each.n_evals for each in going)
        return Progress(n_evals, *self.last, elapsed, fraction, (len(self.results), len(self.cases)))

    def stop(self, error: BaseException) -> None:
        """Cases that never began get results with no estimate."""
        for files in self.held.values():
            files.close()
        self.driver.stop(error)
        self.collect()
        missing = blank(self.options, "failed" if isinstance(error, Exception) else "interrupted")
        self.results = dict.fromkeys(range(len(self.cases)), missing) | self.results
