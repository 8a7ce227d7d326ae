"""The entry point for a run whose points are evaluated elsewhere, such as in a batch queue or a laboratory."""

import inspect
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError, IntegrationWarning
from distmc.problem.combined import Combined
from distmc.problem.techniques import Conditioning, Sensitivity
from distmc.results.result import Result
from distmc.runtime import asking
from distmc.runtime.coordinator import Coordinator, Report, snapshot
from distmc.runtime.driver import Going, completed
from distmc.runtime.entry_point import JOBS
from distmc.runtime.executor import InProcess
from distmc.runtime.lane import Lane
from distmc.runtime.run_files import RunFiles
from distmc.runtime.signals import holding_signals
from distmc.runtime.state import State
from distmc.runtime.telling import StandIn
from distmc.stored import Array
from distmc.threads import one_thread

WITHOUT_POINTS = ("mean", "tpa")
NOT_OURS = ("workers", "address", "resources", "executor", "timeout", "max_time")  # The caller runs the points.


class Session:
    """A run that asks for points and is told their values, in place of calling a function.

    Its result has the bits of the entry point's own call, if the function gives a point the same bits in any call.

    Args:
        entry_point: `distmc.integrate`, `expect`, `probability`, `evidence` or `discrete_sum`.
        **arguments: Its keyword arguments, without the function. State `eval_cost`, and as `min_round` the number of
            points that you can evaluate at once. With `checkpoint`, the process may end at any time, and a new
            session with the same arguments goes on. The file is locked only during a call.

    >>> session = distmc.Session(distmc.integrate, a=[0, 0], b=1, rtol=0.01, eval_cost=60, min_round=32, rng=1)
    >>> while len(x := session.ask()):
    ...     session.tell(np.exp(x[:, 0] * x[:, 1]))
    >>> session.result.status, round(session.result.estimate, 1)
    ('converged', 1.3)
    """

    def __init__(self, entry_point: Callable[..., Result], /, **arguments: Any) -> None:
        if not callable(entry_point) or entry_point not in JOBS:
            raise InputError(f"entry_point must be one of distmc's own, such as distmc.integrate, not {entry_point!r}")
        if entry_point.__name__ in WITHOUT_POINTS:
            raise InputError(f"distmc.{entry_point.__name__} has no points to ask for. For a mean, use distmc.expect")
        function, *parameters = inspect.signature(entry_point).parameters.values()
        if function.name in arguments:
            raise InputError(
                f"a session takes no {function.name}: evaluate what ask gives, and pass the values to tell"
            )
        for name in arguments:
            checks.choice("each argument of a session", name, [parameter.name for parameter in parameters])
        if missing := [each.name for each in parameters if each.default is each.empty and each.name not in arguments]:
            raise InputError(f"a session of distmc.{entry_point.__name__} needs {missing[0]}=...")
        if odd := [name for name in NOT_OURS if arguments.get(name) is not None]:
            raise InputError(f"a session takes no {odd[0]}, since you evaluate the points yourself")
        self._job = JOBS[entry_point](StandIn(), **arguments)
        f = self._job.problem.f
        if isinstance(f, Combined) and f.chosen.keys() & {Conditioning, Sensitivity}:
            raise InputError("Conditioning and Sensitivity need the function itself, so they do not go with a session")
        self._progress = arguments.get("progress")
        self._began = time.monotonic()
        self._state: State | None = None  # These two are kept here if there is no checkpoint.
        self._notes: dict[str, Any] = {}
        self._asked: str | None = None  # The digest of the points that this very session last gave.
        self._own_notes: dict[str, Any] = {}  # What a subclass wants the checkpoint to keep.

    def ask(self) -> Array:
        """Every point that is wanted now, as (n, d). There are none once the run has ended.

        Until `tell` has taken their values, it gives the same points again.
        """
        with self._step() as lane:
            asked = asking.questions(lane)
            self._asked = self._notes["asked"] = asking.digest(asked) if asked else None
        return asking.points(asked) if asked else np.zeros((0, self._job.problem.domain.dim))

    def tell(self, values: Any) -> None:
        """Take what the function returns for the points that `ask` gave, in their order.

        That is an array (n,) or (n, ...), or a dict of such. A list with the answer for each point does too. For a
        point that failed, tell NaN and give the session `on_failure="skip"`.

        Raises:
            InputError: The values cannot be used. The run is then as it was, and can be told others.
        """
        self._tell(lambda _: values)

    def _tell(self, values_at: Callable[[Array], Any]) -> None:
        with self._step() as lane:
            asked = asking.questions(lane)
            self._check_asked(asked)
            asking.tell(lane, asked, values_at(asking.points(asked)))
            self._asked = self._notes["asked"] = None
        if not lane.is_going:
            for text in self.result.warnings:
                warnings.warn(text, IntegrationWarning, stacklevel=3)

    @property
    def result(self) -> Result:
        """The run's result. Until it has ended, that is the result so far, with the status "interrupted"."""
        with self._opened() as (files, coordinator, lane):
            report = _ended(coordinator, lane)
        assert report.result is not None
        return replace(completed(files, report.result), elapsed=time.monotonic() - self._began)

    def _check_asked(self, asked: list[asking.Question]) -> None:
        if not asked:
            raise InputError("the run has ended, and wants no more values")
        expected = self._asked or self._notes.get("asked")
        if expected is None:
            raise InputError("no points are waiting for their values: call ask first")
        if expected != asking.digest(asked):
            raise InputError(
                "the run no longer wants the points that ask gave, since it has other options, another release of "
                "distmc, or was told their values by another session. Tell them as they were asked, or ask again"
            )

    @contextmanager
    def _opened(self) -> Iterator[tuple[RunFiles, Coordinator, Lane]]:
        """The run as its checkpoint has it, or else as this session does."""
        with RunFiles(self._job, has_function=False) as files, holding_signals(), one_thread():
            if files.checkpoint is not None:
                self._notes = self._notes | files.job.facts.get("session", {})
            order = files.order()
            coordinator = Coordinator(InProcess())
            coordinator.admit(0, order._replace(state=order.state or self._state), files.job.problem)
            yield files, coordinator, coordinator.scheduler.lanes[0]

    @contextmanager
    def _step(self) -> Iterator[Lane]:
        """The run, to be changed and then saved. What ends it carries the result so far."""
        with self._opened() as (files, coordinator, lane):
            try:
                yield lane
            except (KeyboardInterrupt, SystemExit):
                lane.give_up_thought()
                self._save(files, coordinator, lane)
                raise
            report = self._save(files, coordinator, lane)
        if report.failure is not None and report.result is not None:
            with suppress(AttributeError):
                report.failure.result = completed(files, report.result)  # type: ignore[attr-defined]
            raise report.failure
        if callable(self._progress):
            self._progress(Going(files, report, self._began).progress())

    def _save(self, files: RunFiles, coordinator: Coordinator, lane: Lane) -> Report:
        run = lane.run
        run.job = replace(run.job, facts=run.job.facts | {"session": self._notes | self._own_notes})
        if lane.is_going:
            report = coordinator.report(lane, snapshot(run, "interrupted") if files.checkpoint else None)
        else:
            report = _ended(coordinator, lane)
        files.keep(report)
        if files.checkpoint is None:
            self._state = run.state
        elif files.checkpoint.problem:  # No later call could go on from here.
            raise OSError(files.checkpoint.problem)
        return report


def _ended(coordinator: Coordinator, lane: Lane) -> Report:
    coordinator.end(lane, "failed" if lane.failure else lane.run.status or "interrupted")
    return coordinator.ended[0]
