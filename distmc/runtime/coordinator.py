"""The owner of the runs' states. It lives in this process, or in a Ray actor."""

import math
import time
from collections import deque
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

from distmc.checkpoints import content
from distmc.checkpoints.file import Schedule
from distmc.checkpoints.fingerprint import Recheck
from distmc.errors import InputError
from distmc.evaluations.recall import Recall
from distmc.evaluations.table import Block
from distmc.results.result import Result
from distmc.runtime import remote_nans
from distmc.runtime.executor import Executor
from distmc.runtime.job import Job
from distmc.runtime.lane import Lane
from distmc.runtime.outcome import UNJUDGED, conclude
from distmc.runtime.resuming import portable_layer
from distmc.runtime.run import Run
from distmc.runtime.scheduler import Scheduler
from distmc.runtime.state import State
from distmc.threads import one_thread

# With a run for each slot, none needs to run ahead. Beyond so many, more begin only while workers would idle.
USUAL_RUNS = 64
SAVING_SHARE = 0.1  # Of the coordinator's time, for the checkpoints of all its runs.


class Order(NamedTuple):
    """A run, as it is handed over."""

    job: Job
    state: State | None = None
    rechecks: Sequence[Recheck] = ()
    recall: Recall | None = None  # With a folder of evaluations, even an empty one.


class Report(NamedTuple):
    """News of one run. Its last has the result."""

    key: int
    n_evals: int = 0
    estimate: float = math.nan
    error: float = math.inf
    fraction: float = 0.0
    elapsed: float = 0.0  # Since its turn came.
    usual: float = math.inf  # The seconds that a point takes.
    is_verified: bool = False  # Whether its stored values are known to be this function's.
    blocks: Sequence[Block] = ()
    checkpoint: bytes | None = None
    result: Result | None = None
    failure: BaseException | None = None
    stage: str = "starting"
    demand: int = 0  # The workers that its round could keep busy.
    capacity: int = 1  # The workers that there are.


class Handle(Protocol):
    """The driver's view of a coordinator."""

    def begin(self, key: int, order: Order, recall: Callable[[], Recall | None]) -> None:
        """The run waits for its turn. `recall` reads its evaluations again, should the coordinator have to restart."""

    def advance(self, seconds: float, write_seconds: float) -> list[Report]:
        """Work for about this long, or until all runs have ended. The driver says how long it takes over a file."""

    def stop(self, keys: Collection[int], status: str) -> list[Report]:
        """End these runs with their results so far."""


class Coordinator:
    def __init__(self, executor: Executor) -> None:
        self.scheduler = Scheduler(executor)
        self.waiting: deque[tuple[int, Order, Any]] = deque()
        self.schedules: dict[int, Schedule] = {}
        self.ended: list[Report] = []
        self.may_save = 0.0

    def begin(self, key: int, order: Order, recall: Callable[[], Recall | None]) -> None:
        self.waiting.append((key, order, order.job.problem))

    def advance(self, seconds: float, write_seconds: float) -> list[Report]:
        scheduler = self.scheduler
        end = scheduler.clock() + seconds
        with one_thread():
            self.turn_over()
            while scheduler.lanes:
                scheduler.step(max(end - scheduler.clock(), 0))
                self.turn_over()
                if scheduler.clock() >= end:
                    break
            reports = [self.report(lane, self.save(lane, write_seconds)) for lane in scheduler.lanes.values()]
        ended, self.ended = self.ended, []
        return ended + reports

    def stop(self, keys: Collection[int], status: str) -> list[Report]:
        with one_thread():
            for item in [item for item in self.waiting if item[0] in keys]:
                self.admit(*item)
            self.waiting = deque(item for item in self.waiting if item[0] not in keys)
            lanes = [lane for key, lane in self.scheduler.lanes.items() if key in keys]
            self.scheduler.finish_thoughts(lanes)
            for lane in lanes:
                self.end(lane, status)
        ended, self.ended = self.ended, []
        return ended

    def turn_over(self) -> None:
        """End the runs that are over, and begin as many as will keep the workers busy."""
        scheduler, executor = self.scheduler, self.scheduler.executor
        while True:
            for lane in [lane for lane in scheduler.lanes.values() if not lane.is_going]:
                self.end(lane, "failed" if lane.failure else str(lane.run.status))
            if not self.waiting:
                return
            n_runs, slots = len(scheduler.lanes), executor.slots()
            if executor.runs_ahead:
                scheduler.dispatch()
            if n_runs >= min(slots, USUAL_RUNS) and not (executor.runs_ahead and scheduler.has_room and n_runs < slots):
                return
            self.admit(*self.waiting.popleft())

    def admit(self, key: int, order: Order, code: Any) -> None:
        executor, options = self.scheduler.executor, order.job.options
        lane = Lane(key, Run(order.job, order.state, order.rechecks), order.recall, executor.runs_ahead)
        try:
            executor.load(key, code)
        except InputError as error:  # It ends this run alone.
            lane.failure = error
        self.scheduler.lanes[key] = lane
        if options.checkpoint is not None:
            self.schedules[key] = Schedule(options.checkpoint_every, time.monotonic())
        if not executor.runs_ahead:
            lane.consume()

    def end(self, lane: Lane, status: str) -> None:
        self.scheduler.finish_thoughts([lane])
        del self.scheduler.lanes[lane.key]
        self.scheduler.executor.unload(lane.key)
        if status not in UNJUDGED and (refusal := remote_nans.refusal(lane.run)):
            status, lane.failure = "failed", refusal
        checkpoint = snapshot(lane.run, status) if self.schedules.pop(lane.key, None) else None
        self.ended.append(
            self.report(lane, checkpoint)._replace(result=conclude(lane.run, status), failure=lane.failure)
        )

    def save(self, lane: Lane, write_seconds: float) -> bytes | None:
        schedule, work, began = self.schedules.get(lane.key), lane.run.state.n_returned, time.monotonic()
        if schedule is None or not schedule.is_due(work, began) or (len(self.schedules) > 1 and began < self.may_save):
            return None
        run = lane.settled()
        checkpoint = None if run is None else snapshot(run, "interrupted")
        if checkpoint is not None:
            now = time.monotonic()
            schedule.saved(work, now - began + write_seconds, now)
            self.may_save = max(self.may_save, began - 1) + (now - began) / SAVING_SHARE
        return checkpoint

    def report(self, lane: Lane, checkpoint: bytes | None) -> Report:
        run, blocks = lane.run, []
        plan, state = run.plan, run.state
        if not run.unverified:
            blocks = lane.window.blocks.copy()
            lane.window.blocks.clear()
        entries = list(state.window)  # At once, since the run may be thinking.
        n_evals = plan.spent + (0 if run.status else sum(len(v.raw) for e in entries for _, v in e.slices))
        unjudged = 0, math.nan, math.inf, "first round" if state.solver else "starting"
        judged, estimate, error, stage = state.history[-1] if state.history else unjudged
        needed = plan.goal.evals_needed(state.estimate, judged) if state.estimate else 0
        fraction = 1.0 if run.status else n_evals / max(min(needed or plan.max_evals, plan.max_evals), n_evals, 1)
        return Report(
            lane.key,
            n_evals,
            estimate,
            error,
            fraction,
            time.monotonic() - lane.began,
            lane.usual,
            not run.unverified,
            blocks,
            checkpoint,
            stage=stage,
            demand=lane.demand(needed),
            capacity=self.scheduler.executor.capacity(),
        )


def snapshot(run: Run, status: str) -> bytes | None:
    """The content of a checkpoint, unless the function has yet to be checked against the last one."""
    # Before the method has begun there is nothing to keep, but for the points that a session has handed out.
    if run.unverified or (run.state.solver is None and "session" not in run.job.facts):
        return None
    return content.serialise(conclude(run, status, is_final=False), run.job.identity(), portable_layer(run), run.state)
