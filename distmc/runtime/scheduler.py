"""The one loop: shares the workers among the runs, and sees every task through."""

import itertools
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass

from distmc.runtime.executor import Executor
from distmc.runtime.fit_flights import FitFlights
from distmc.runtime.lane import Lane
from distmc.runtime.savepoint import SHORTEST_LIFE
from distmc.runtime.tasks import Lost, Outcome, Task
from distmc.runtime.thinking import Thoughts

logger = logging.getLogger("distmc")
LATE, FIRST_LATE, UNWANTED = 2.0, 240.0, 10.0  # Seconds, at the least.
MOST_COPIES = 3
FEEDING = 0.01  # Seconds between looks at the workers, while a run thinks.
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
        self.thoughts = Thoughts()
        self.fits = FitFlights(executor, self.thoughts, clock)
        self.longest, self.said_memory = 0.0, False
        self.heard = self.listened = self.inspected = clock()

    @property
    def n_flying(self) -> int:
        return len(self.flights) + len(self.fits.flying)

    @property
    def has_room(self) -> bool:
        if self.is_one_alone or any(lane.losses.due(alone=True) for lane in self.lanes.values()):
            return False
        return self.n_flying < self.executor.slots() and not self.fits.are_waiting

    @property
    def is_one_alone(self) -> bool:
        return len(self.flights) == 1 and next(iter(self.flights.values())).is_alone

    def step(self, seconds: float) -> None:
        """Wait this long at most for tasks to end, and tell their runs."""
        self.dispatch()
        if any(lane.is_ready or not lane.is_going for lane in self.lanes.values()):
            seconds = 0
        if self.thoughts.wait(min(seconds, FEEDING)):
            seconds = 0
        if not self.n_flying and any(lane.losses.paused for lane in self.lanes.values()):
            time.sleep(min(seconds, FEEDING))
        self.listen(seconds)
        if not self.executor.runs_ahead:
            for lane in self.lanes.values():
                lane.consume()
            return
        for lane in self.lanes.values():
            lane.end_thought()
        self.dispatch()
        for lane in self.lanes.values():
            self.think(lane)
        self.dispatch()
        self.rescue()

    def think(self, lane: Lane) -> None:
        """Tell a run the replies that are next in order, until one of them takes a while. That goes on by itself."""
        while lane.is_ready:
            slots = self.executor.slots()
            share = max(slots // len(self.lanes), 1)
            lane.start_thought(self.thoughts, share * min(lane.task_points(share, slots), lane.run.plan.block))
            if lane.thought is not None:
                lane.thought.wait(FEEDING)
            lane.end_thought()

    def finish_thoughts(self, lanes: list[Lane]) -> None:
        """Give these runs a moment to end the replies that they are being told. The rest go back to before those."""
        end = time.monotonic() + SHORTEST_LIFE
        for lane in lanes:
            while lane.thought is not None and time.monotonic() < end:
                self.fits.recall(lane.key)
                lane.thought.ended.wait(FEEDING)
                lane.end_thought()
            lane.give_up_thought()

    def listen(self, seconds: float) -> None:
        for ticket, outcome in self.executor.wait(seconds) if self.n_flying else []:
            if ticket in self.fits.flying:
                self.fits.land(ticket, outcome)
            elif ticket in self.flights:
                attempts, self.heard = self.land(ticket), self.clock()
                self.collect(attempts, outcome)
        self.listened = self.clock()

    def dispatch(self) -> None:
        """Fits go first. Then each free slot goes to the run with the fewest tasks in flight."""
        slots, capacity = self.executor.slots(), self.executor.capacity()
        lanes = [lane for lane in self.lanes.values() if lane.is_going]
        lone = next((lane for lane in lanes if lane.losses.due(alone=True)), None)
        n_idle = 0 if lone or self.is_one_alone else max(capacity - self.n_flying, 0)
        self.fits.send(self.tickets, n_idle)
        if self.n_flying >= slots or self.is_one_alone or self.fits.are_waiting:
            return
        if lone is not None:  # Nothing new goes out until it has had its turn.
            if not self.n_flying and (task := lone.next_task(1, slots, alone=True)):
                self.send(Attempts(lone, task, is_alone=True))
            return
        share = max(slots // max(len(lanes), 1), 1)
        self.fill(lanes, slots, lambda lane: lane.next_task(share, slots))
        # One worker stays free, since answers that ran ahead need one to check and weigh them.
        self.fill(lanes, capacity - 1, lambda lane: lane.likely_task(slots, self.clock()))

    def fill(self, lanes: list[Lane], most: int, next_task: Callable[[Lane], Task | None]) -> None:
        lanes = list(lanes)
        while lanes and self.n_flying < most:
            lane = min(lanes, key=lambda lane: lane.n_flying)
            if (task := next_task(lane)) is None:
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
        attempts.lane.note_sent(attempts.task, attempts.sent)
        self.executor.submit(ticket, attempts.task)

    def land(self, ticket: int) -> Attempts:
        attempts = self.flights.pop(ticket)
        attempts.n_flying -= 1
        attempts.lane.n_flying -= 1
        return attempts

    def collect(self, attempts: Attempts, outcome: Outcome | Lost) -> None:
        lane, task, is_last_copy = attempts.lane, attempts.task, not attempts.n_flying
        if isinstance(outcome, Outcome):
            self.longest = max(0.999 * self.longest, outcome.seconds)
            lane.collect(task, outcome, is_first=not attempts.done)
            attempts.done = True
        elif not attempts.done and is_last_copy and task.runs_ahead:
            lane.collect_early(task, None)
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
        if now < self.inspected + LATE / 4:
            return
        self.inspected = now
        self.fits.rescue(UNWANTED)
        stalled = self.longest > 0 and self.listened > self.heard + max(STALLED, STALLED_TASKS * self.longest)
        room = 1 if self.is_one_alone else self.executor.capacity()
        stalled &= self.n_flying >= room > 0
        for ticket, attempts in list(self.flights.items()):
            lane, task = attempts.lane, attempts.task
            patience = max(LATE, 4 * task.size * lane.usual)
            if not lane.points:
                patience = max(FIRST_LATE, 4 * task.size * (lane.run.plan.eval_cost or 0))
            is_late = now > attempts.sent + patience * 3 ** (attempts.n_sent - 1)
            if attempts.done or lane.key not in self.lanes or not lane.wants(task):
                may_be_wanted = task.runs_ahead and lane.key in self.lanes and not (attempts.done or is_late)
                if now > attempts.sent + max(UNWANTED, 4 * self.longest) and not may_be_wanted:
                    self.cancel(ticket)
                    if task.runs_ahead and not attempts.n_flying:
                        lane.collect_early(task, None)
            elif stalled and not attempts.was_killed:
                logger.warning("no task has ended for %.0f s, so %s starts again", now - self.heard, task.pieces[0])
                self.cancel(ticket)
                if not attempts.n_flying:
                    attempts.was_killed = True
                    self.send(attempts)
            elif is_late and attempts.n_flying < MOST_COPIES and self.n_flying < room:
                logger.info("%s is late and will run elsewhere too", task.pieces[0])
                self.send(attempts)

    def cancel(self, ticket: int) -> None:
        self.executor.cancel(ticket)
        self.land(ticket)
