"""The one loop: packs work into tasks by measured cost, and sees every task through."""

import itertools
import logging
import math
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass

from distmc.batches.batch import Reply
from distmc.errors import RunError
from distmc.runtime.executor import Executor
from distmc.runtime.run import Run
from distmc.runtime.tasks import Lost, Outcome, Piece, Task
from distmc.runtime.window import Window

logger = logging.getLogger("distmc")
TASK_RATE = 250  # Tasks a second to stay under, well within what one coordinator can send.
CHEAP = 4e-6  # Seconds a point below which slicing would only move the work to the coordinator.
MOST_PIECES = 32
TASKS_AHEAD = 16  # For each slot, behind a batch that is late.
TRIES = 8
LATE, STALLED, FIRST_STALLED = 2.0, 10.0, 60.0  # Seconds, at the least.


@dataclass
class Attempts:
    """A task, of which several copies may be in flight."""

    task: Task
    sent: float = 0.0
    n_sent: int = 0
    n_flying: int = 0
    done: bool = False


class Scheduler:
    def __init__(self, run: Run, executor: Executor, clock: Callable[[], float] = time.monotonic) -> None:
        self.run, self.executor, self.clock = run, executor, clock
        self.window, self.tickets = Window(run), itertools.count()
        self.flights: dict[int, Attempts] = {}
        self.retries: deque[Piece] = deque()
        self.tries: Counter[Piece] = Counter()
        self.seconds = self.points = 0.0  # Recent totals, for the cost of a point.
        self.longest = 0.0
        self.heard = self.listened = self.inspected = clock()
        self.n_stalls = 0

    def advance(self, seconds: float) -> None:
        """Work for about this long, or until the run ends. Raises what the oldest batch raised."""
        end, ahead = self.clock() + seconds, self.executor.runs_ahead
        self.window.consume()
        while self.run.status is None:
            self.dispatch()
            for ticket, outcome in self.executor.wait(max(end - self.clock(), 0)):
                self.collect(ticket, outcome)
            self.listened = self.clock()
            if ahead:
                self.dispatch()  # Telling can take a while, so feed the workers first.
            self.window.consume()
            if self.clock() >= end:
                break
        if ahead and self.run.status is None:
            self.dispatch()
            self.rescue()

    def close(self) -> None:
        self.executor.close()
        self.flights.clear()

    def task_points(self, slots: int) -> float:
        """How many points make a task. Near a barrier, tasks shrink so that all workers end together."""
        if not self.seconds:
            return 1
        rate, problem = self.points / self.seconds, self.run.plan.problem
        longest = rate * max(problem.call_seconds, slots / TASK_RATE)
        if not self.executor.runs_ahead:
            return longest
        fair = (self.run.plan.pending - self.window.ahead) / (2 * slots)
        return min(max(fair, rate * problem.call_seconds / 5), longest)

    def dispatch(self) -> None:
        slots = self.executor.slots()
        while len(self.flights) < slots:
            # A piece that was lost travels alone, so that it alone takes the blame if it kills a worker again.
            pieces = [self.retries.popleft()] if self.retries else self.pack(slots)
            if not pieces:
                return
            if pieces[0].key in self.window.work:
                calls = tuple(map(self.window.call, pieces))
                self.send(Attempts(Task(self.run.plan.problem.signature, tuple(pieces), calls)))

    def pack(self, slots: int) -> list[Piece]:
        window, call_multiple = self.window, self.run.plan.problem.call_multiple
        room = wanted = self.task_points(slots)
        # No slice is shorter than `call_multiple`: NumPy sums a lone row in another order.
        cut = max(wanted // call_multiple, 1) * call_multiple if self.seconds >= CHEAP * self.points else math.inf
        ahead = len(window.work) > 2 * slots and window.ahead > TASKS_AHEAD * slots * max(wanted, 16)
        pieces: list[Piece] = []
        while room > 0 and len(pieces) < (MOST_PIECES if self.executor.runs_ahead else 1):
            piece = window.peek(may_open=not ahead and len(window.work) < 4 * MOST_PIECES * slots)
            if piece is None or (pieces and piece.size > 2 * room):
                break
            pieces.append(window.pop(cut))
            room -= pieces[-1].size
        return pieces

    def send(self, attempts: Attempts) -> None:
        if not self.flights:
            self.heard = self.clock()
        ticket = next(self.tickets)
        self.flights[ticket] = attempts
        attempts.sent, attempts.n_sent, attempts.n_flying = self.clock(), attempts.n_sent + 1, attempts.n_flying + 1
        self.executor.submit(ticket, attempts.task)

    def collect(self, ticket: int, outcome: Outcome | Lost) -> None:
        if (attempts := self.flights.pop(ticket, None)) is None:
            return
        attempts.n_flying -= 1
        self.heard = self.clock()
        if isinstance(outcome, Lost):
            if not attempts.done and not attempts.n_flying:
                logger.info("a task was lost and will run again: %s", outcome.reason)
                for piece in attempts.task.pieces:
                    self.retry(piece, outcome.reason)
            return
        good = [answer for answer in outcome.answers if not isinstance(answer, BaseException)]
        self.run.state.n_returned += sum(a.n_evals if isinstance(a, Reply) else len(a.raw) for a in good)
        if not attempts.done:
            attempts.done, self.n_stalls = True, 0
            self.longest = max(0.999 * self.longest, outcome.seconds)
            self.seconds = 0.8 * self.seconds + outcome.seconds
            self.points = 0.8 * self.points + attempts.task.size
            for piece, answer in zip(attempts.task.pieces, outcome.answers, strict=False):
                self.window.accept(piece, answer)

    def retry(self, piece: Piece, reason: str) -> None:
        self.tries[piece] += 1
        if self.tries[piece] < TRIES:
            self.retries.append(piece)
        else:
            self.window.accept(piece, RunError(f"{piece} killed or lost its worker {TRIES} times. Last: {reason}"))

    def rescue(self) -> None:
        """Run late tasks again on idle workers, and kill tasks that may be hung. No batch is ever dropped."""
        now = self.clock()
        if now < self.inspected + LATE / 4:
            return
        self.inspected = now
        stall = max(STALLED if self.seconds else FIRST_STALLED, 4 * self.longest)
        stalled = (
            self.listened > self.heard + stall * 4**self.n_stalls and len(self.flights) >= self.executor.capacity() > 0
        )
        if stalled:
            logger.warning("no task has ended for %.0f s, so those in flight start again", now - self.heard)
            self.heard, self.n_stalls = now, self.n_stalls + 1
        for ticket, attempts in list(self.flights.items()):
            wanted = not attempts.done and attempts.task.pieces[0].key in self.window.work
            usual = attempts.task.size * self.seconds / self.points if self.points else FIRST_STALLED
            late = now > attempts.sent + max(LATE, 4 * usual) * 3 ** (attempts.n_sent - 1)
            if stalled or (not wanted and now > attempts.sent + stall):
                self.executor.cancel(ticket)
                del self.flights[ticket]
                attempts.n_flying -= 1
                if wanted and not attempts.n_flying:
                    self.send(attempts)
            elif wanted and late and len(self.flights) < self.executor.slots():
                logger.info("%s is late and will run elsewhere too", attempts.task.pieces[0])
                self.send(attempts)
