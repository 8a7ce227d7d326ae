"""The one loop: packs batches into tasks by measured cost, and tells the run their replies in order."""

import itertools
import time
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from distmc.errors import RunError
from distmc.methods.base import PointBatch, Reply
from distmc.runtime.executor import Executor
from distmc.runtime.run import Entry, Run
from distmc.runtime.tasks import Lost, Outcome, Piece, Task, Worker
from distmc.sampling.values import Values

TASK_SECONDS = 0.1  # Long enough to hide Ray's overhead, short enough to stop promptly.
SHORTEST_SECONDS = 0.02
MOST_PIECES = 64
TASKS_AHEAD = 16  # For each slot, behind a batch that is late.
TRIES = 8


@dataclass
class Flight:
    task: Task
    sent: float


@dataclass
class Work:
    """An entry of the window, and how its evaluation stands."""

    entry: Entry
    size: int
    error: BaseException | None = None

    @property
    def complete(self) -> bool:
        return self.entry.reply is not None or sum(len(v.raw) for _, v in self.entry.slices) == self.size


class Scheduler:
    def __init__(self, run: Run, executor: Executor, worker: Worker, clock: Callable[[], float] = time.monotonic):
        self.run, self.executor, self.worker, self.clock = run, executor, worker, clock
        self.keys, self.tickets = itertools.count(), itertools.count()
        self.work: dict[int, Work] = {}
        self.unsent: deque[Piece] = deque()
        self.retries: deque[Piece] = deque()
        self.flights: dict[int, Flight] = {}
        self.tries: dict[tuple[int, int], int] = {}
        self.ahead = 0  # Points sent for batches that are not yet told.
        self.seconds = self.points = 0.0  # Recent totals, for the cost of a point.
        for entry in run.state.window:
            self.open(entry)

    def advance(self, seconds: float) -> None:
        """Work for about this long, or until the run ends. Raises what the oldest batch raised."""
        end = self.clock() + seconds
        self.consume()
        while self.run.status is None:
            self.dispatch()
            for ticket, outcome in self.executor.wait(max(end - self.clock(), 0)):
                self.collect(ticket, outcome)
            if self.executor.runs_ahead:
                self.dispatch()  # Telling can take a while, so feed the workers first.
            self.consume()
            if self.clock() >= end:
                break
        if self.run.status is None and self.executor.runs_ahead:
            self.dispatch()

    def close(self) -> None:
        for ticket in self.flights:
            self.executor.cancel(ticket)
        self.flights.clear()

    def open(self, entry: Entry) -> None:
        key, size = next(self.keys), entry.batch.size
        self.work[key] = Work(entry, size)
        done = [(0, size)] if entry.reply else sorted((start, start + len(v.raw)) for start, v in entry.slices)
        self.ahead += sum(stop - start for start, stop in done)
        for (_, start), (stop, _) in itertools.pairwise([(0, 0), *done, (size, size)]):
            if start < stop:
                self.unsent.append(Piece(key, entry.batch, start, stop))

    def task_points(self, slots: int) -> float:
        """How many points make a task. Near a barrier, tasks shrink so that all workers end together."""
        if not self.seconds:
            return 1
        rate = self.points / self.seconds
        if slots == 1:
            return rate * TASK_SECONDS
        fair = (self.run.plan.pending - self.ahead) / (2 * slots)
        return min(max(fair, rate * SHORTEST_SECONDS), rate * TASK_SECONDS)

    def dispatch(self) -> None:
        slots = self.executor.slots()
        while len(self.flights) < slots:
            # A piece that was lost travels alone, so that it alone takes the blame if it kills a worker again.
            pieces = [self.retries.popleft()] if self.retries else self.pack(slots)
            if not pieces:
                return
            ticket, task = next(self.tickets), Task(self.run.plan.problem.signature, tuple(pieces))
            self.flights[ticket] = Flight(task, self.clock())
            self.executor.submit(ticket, task)

    def pack(self, slots: int) -> list[Piece]:
        wanted, granule = self.task_points(slots), self.run.plan.problem.granule
        pieces: list[Piece] = []
        room = wanted
        while room > 0 and len(pieces) < (MOST_PIECES if self.executor.runs_ahead else 1):
            if not self.unsent:
                full = len(self.work) >= TASKS_AHEAD * slots and self.ahead > TASKS_AHEAD * slots * max(wanted, granule)
                entry = None if full or len(self.work) >= 4 * MOST_PIECES * slots else self.run.take()
                if entry is None:
                    break
                self.open(entry)
            piece = self.unsent.popleft()
            size = piece.stop - piece.start
            if size > 2 * room and pieces:
                self.unsent.appendleft(piece)
                break
            # No slice is shorter than a granule: NumPy sums a lone row in another order.
            cut = max(int(wanted) // granule, 1) * granule
            if isinstance(piece.batch, PointBatch) and size >= 2 * cut:
                self.unsent.appendleft(piece._replace(start=piece.start + cut))
                piece, size = piece._replace(stop=piece.start + cut), cut
            pieces.append(piece)
            self.ahead += size
            room -= size
        return pieces

    def collect(self, ticket: int, outcome: Outcome | Lost) -> None:
        flight = self.flights.pop(ticket, None)
        if flight is None:
            return
        pieces = flight.task.pieces
        if isinstance(outcome, Lost):
            for piece in pieces:
                self.retry(piece, outcome.reason)
            return
        self.seconds = 0.8 * self.seconds + outcome.seconds
        self.points = 0.8 * self.points + flight.task.size
        for piece, answer in zip(pieces, outcome.answers, strict=False):
            self.accept(piece, answer)

    def accept(self, piece: Piece, answer: Reply | Values | BaseException) -> None:
        work = self.work.get(piece.key)
        if not isinstance(answer, BaseException):
            self.run.state.n_returned += answer.n_evals if isinstance(answer, Reply) else len(answer.raw)
        if work is None:
            return
        if isinstance(answer, BaseException):
            work.error = work.error or answer
        elif isinstance(answer, Reply):
            work.entry.reply = answer
        else:
            work.entry.slices.append((piece.start, answer))

    def retry(self, piece: Piece, reason: str) -> None:
        if piece.key not in self.work:
            return
        tries = self.tries[piece.key, piece.start] = self.tries.get((piece.key, piece.start), 0) + 1
        if tries < TRIES:
            self.retries.append(piece)
        else:
            self.accept(piece, RunError(f"{piece}, lost its worker {tries} times. The last time: {reason}"))

    def consume(self) -> None:
        """Tell the run every batch that is next in order. An error counts only when its batch's turn comes."""
        while self.work and self.run.status is None:
            key, work = next(iter(self.work.items()))
            if work.error is not None:
                raise work.error
            if not work.complete:
                return
            batch, reply = work.entry.batch, work.entry.reply
            if reply is None:
                assert isinstance(batch, PointBatch)
                slices = [values for _, values in sorted(work.entry.slices, key=lambda item: item[0])]
                reply = batch.reply(self.worker.points(key, batch), Values.concatenate(slices))
            del self.work[key]
            self.ahead -= work.size
            self.run.tell(reply)
            if not self.run.state.window:  # Perhaps the method withdrew it.
                self.work.clear()
                self.unsent.clear()
                self.retries.clear()
                self.tries.clear()
                self.ahead = 0
