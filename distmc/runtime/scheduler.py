"""The one loop: shares the workers among the runs, and sees every task through."""

import itertools
import logging
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass

from distmc.runtime.executor import Executor
from distmc.runtime.lane import Lane
from distmc.runtime.tasks import Lost, Outcome, Task
from distmc.threads import pools

logger = logging.getLogger("distmc")
LATE, FIRST_LATE, UNWANTED = 2.0, 240.0, 10.0  # Seconds, at the least.
MOST_COPIES = 3
FEEDING, STOCK = 0.03, 4  # Seconds between looks while a run thinks; and the batches that are opened beforehand.
# A healthy point may take any time. So work is killed only when every worker is stuck far beyond all experience.
STALLED, STALLED_TASKS = 300.0, 100  # Seconds; and times the longest task so far.


@dataclass
class Attempts:
    """A task, of which several copies may be in flight."""

    lane: Lane
    task: Task
    sent: float = 0.0
    n_sent: int = 0
    n_flying: int = 0
    done: bool = False
    was_killed: bool = False
    is_alone: bool = False  # No other task may be in flight, so that it has all the memory there is.


class Scheduler:
    def __init__(self, executor: Executor, clock: Callable[[], float] = time.monotonic) -> None:
        self.executor, self.clock, self.tickets = executor, clock, itertools.count()
        self.lanes: dict[int, Lane] = {}
        self.flights: dict[int, Attempts] = {}
        self.landed: list[tuple[Attempts, Outcome | Lost, bool]] = []  # With whether no other copy was in flight.
        self.helper = ThreadPoolExecutor(1, "distmc-feeder")
        self.longest, self.said_memory = 0.0, False
        self.heard = self.listened = self.inspected = clock()

    @property
    def has_room(self) -> bool:
        if self.is_one_alone or any(lane.losses.due(alone=True) for lane in self.lanes.values()):
            return False
        return len(self.flights) < self.executor.slots()

    @property
    def is_one_alone(self) -> bool:
        return len(self.flights) == 1 and next(iter(self.flights.values())).is_alone

    def step(self, seconds: float) -> None:
        """Wait this long at most for tasks to end, and tell their runs."""
        self.dispatch()
        if self.landed or not all(lane.is_going for lane in self.lanes.values()):
            seconds = 0
        if not self.flights and any(lane.losses.paused for lane in self.lanes.values()):
            time.sleep(min(seconds, FEEDING))
        self.listen(seconds)
        landed, self.landed = self.landed, []
        for attempts, outcome, is_last_copy in landed:
            self.collect(attempts, outcome, is_last_copy)
        for lane in dict.fromkeys(attempts.lane for attempts, _, _ in landed):
            if self.executor.runs_ahead:
                self.dispatch()
            lane.consume(self.feeding if self.executor.runs_ahead else None)
        if self.executor.runs_ahead:
            self.dispatch()
            self.rescue()

    def listen(self, seconds: float) -> None:
        for ticket, outcome in self.executor.wait(seconds) if self.flights else []:
            if ticket in self.flights:
                attempts, self.heard = self.land(ticket), self.clock()
                self.landed.append((attempts, outcome, not attempts.n_flying))
        self.listened = self.clock()

    @contextmanager
    def feeding(self, lane: Lane) -> Iterator[None]:
        """A fit can take seconds. Meanwhile a thread keeps the workers fed, and leaves what comes back for later."""

        def feed() -> None:
            while not told.wait(FEEDING):
                with pools().limit(limits=1):
                    self.listen(0)
                    self.dispatch()

        lane.window.stock(STOCK)
        lane.is_thinking, told = True, threading.Event()
        feeder = self.helper.submit(feed)
        try:
            yield
        finally:
            told.set()
            feeder.result()
            lane.is_thinking = False

    def dispatch(self) -> None:
        """Each free slot goes to the run with the fewest tasks in flight, whose next batch is surest to be needed."""
        slots = self.executor.slots()
        if len(self.flights) >= slots or self.is_one_alone:
            return
        lanes = [lane for lane in self.lanes.values() if lane.is_going]
        for lane in lanes:
            if lane.losses.due(alone=True):  # Nothing new goes out until it has had its turn.
                if not self.flights and (task := lane.next_task(1, slots, alone=True)):
                    self.send(Attempts(lane, task, is_alone=True))
                return
        share = max(slots // max(len(lanes), 1), 1)
        while lanes and len(self.flights) < slots:
            lane = min(lanes, key=lambda lane: lane.n_flying)
            if (task := lane.next_task(share, slots)) is None:
                lanes.remove(lane)
            else:
                self.send(Attempts(lane, task))

    def send(self, attempts: Attempts) -> None:
        if not self.flights:
            self.heard = self.clock()
        ticket = next(self.tickets)
        self.flights[ticket] = attempts
        attempts.sent, attempts.n_sent, attempts.n_flying = self.clock(), attempts.n_sent + 1, attempts.n_flying + 1
        attempts.lane.n_flying += 1
        self.executor.submit(ticket, attempts.task)

    def land(self, ticket: int) -> Attempts:
        attempts = self.flights.pop(ticket)
        attempts.n_flying -= 1
        attempts.lane.n_flying -= 1
        return attempts

    def collect(self, attempts: Attempts, outcome: Outcome | Lost, is_last_copy: bool) -> None:
        lane, task = attempts.lane, attempts.task
        if isinstance(outcome, Outcome):
            self.longest = max(0.999 * self.longest, outcome.seconds)
            lane.collect(task, outcome, is_first=not attempts.done)
            attempts.done = True
        elif not attempts.done and is_last_copy:
            logger.info("a task was lost and will run again: %s", outcome.reason)
            if outcome.is_memory and not self.said_memory:
                self.said_memory = True
                logger.warning(
                    "a task was killed because its node ran short of memory, and will run again. If this goes on, use "
                    'fewer workers, or say what a task needs, as in resources={"memory": 4e9}'
                )
            timeout = lane.run.plan.problem.timeout
            overdue = timeout is not None and self.heard > attempts.sent + timeout
            for piece in task.pieces:
                lane.losses.lose(piece, outcome, overdue, attempts.is_alone)

    def rescue(self) -> None:
        """Run late tasks again on idle workers, and end those that are no longer wanted. No batch is ever dropped."""
        now = self.clock()
        if self.landed or now < self.inspected + LATE / 4:
            return
        self.inspected = now
        stalled = self.longest > 0 and self.listened > self.heard + max(STALLED, STALLED_TASKS * self.longest)
        room = 1 if self.is_one_alone else self.executor.capacity()
        stalled &= len(self.flights) >= room > 0
        for ticket, attempts in list(self.flights.items()):
            lane, task = attempts.lane, attempts.task
            patience = max(LATE, 4 * task.size * lane.usual) if lane.points else FIRST_LATE
            is_late = now > attempts.sent + patience * 3 ** (attempts.n_sent - 1)
            if attempts.done or lane.key not in self.lanes or not lane.wants(task):
                if now > attempts.sent + max(UNWANTED, 4 * self.longest):
                    self.cancel(ticket)
            elif stalled and not attempts.was_killed:
                logger.warning("no task has ended for %.0f s, so %s starts again", now - self.heard, task.pieces[0])
                self.cancel(ticket)
                if not attempts.n_flying:
                    attempts.was_killed = True
                    self.send(attempts)
            elif is_late and attempts.n_flying < MOST_COPIES and len(self.flights) < room:
                logger.info("%s is late and will run elsewhere too", task.pieces[0])
                self.send(attempts)

    def cancel(self, ticket: int) -> None:
        self.executor.cancel(ticket)
        self.land(ticket)
