"""One run's work as tasks, packed by the measured cost of its points."""

import math
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext

from distmc.batches.batch import Reply
from distmc.evaluations.recall import Recall
from distmc.runtime.losses import Losses
from distmc.runtime.run import Run
from distmc.runtime.tasks import Outcome, Piece, Task
from distmc.runtime.window import Window
from distmc.statistics.values import Values

TASK_RATE = 250  # Tasks a second to stay under, well within what one coordinator can send.
CHEAP = 4e-6  # Seconds a point below which slicing would only move the work to the coordinator.
MOST_PIECES = 32
TASKS_AHEAD = 16  # For each slot, behind a batch that is late.


class Lane:
    def __init__(self, key: int, run: Run, recall: Recall | None, runs_ahead: bool) -> None:
        self.key, self.run, self.runs_ahead = key, run, runs_ahead
        self.window = Window(run, recall)
        self.losses = Losses(self.window)
        self.seconds = self.points = 0.0  # Recent totals, for the cost of a point.
        self.n_flying, self.began = 0, time.monotonic()
        self.failure: Exception | None = None
        self.is_thinking = False  # Its run is being told a reply, so only batches that are open may be sent.

    @property
    def is_going(self) -> bool:
        return self.run.status is None and self.failure is None

    @property
    def usual(self) -> float:
        """The seconds that a point takes."""
        return self.seconds / self.points if self.points else math.inf

    def wants(self, task: Task) -> bool:
        return self.is_going and any(piece.key in self.window.work for piece in task.pieces)

    def consume(self, meanwhile: Callable[["Lane"], AbstractContextManager[None]] | None = None) -> None:
        """What the oldest batch raised ends this run alone."""

        def tell(reply: Reply) -> None:
            with meanwhile(self) if meanwhile else nullcontext():
                self.run.tell(reply)

        try:
            if self.is_going:
                self.window.consume(tell)
        except Exception as error:
            self.failure = error

    def next_task(self, share: int, slots: int, alone: bool = False) -> Task | None:
        """For a run that can expect `share` of all the slots. `alone` asks for a piece that must run by itself."""
        try:
            # A piece that was lost travels alone, so that it alone takes the blame if it kills a worker again.
            retry = self.losses.next(alone)
            work = [retry] if retry else [(piece, self.window.call(piece)) for piece in self.pack(share, slots)]
        except Exception as error:
            self.failure, work = error, []
        if not work:
            return None
        pieces, calls = zip(*work, strict=True)
        return Task(self.key, self.run.plan.problem.signature, pieces, calls, self.usual)

    def task_points(self, share: int, slots: int) -> float:
        """How many points make a task. Near a barrier, tasks shrink so that all workers end together."""
        if not self.seconds:
            return 1
        rate, problem = self.points / self.seconds, self.run.plan.problem
        longest = rate * max(problem.call_seconds, slots / TASK_RATE)
        if not self.runs_ahead:
            return longest
        fair = (self.run.plan.pending - self.window.ahead) / (2 * share)
        return min(max(fair, rate * problem.call_seconds / 5), longest)

    def pack(self, share: int, slots: int) -> list[Piece]:
        window, call_multiple = self.window, self.run.plan.problem.call_multiple
        room = wanted = self.task_points(share, slots)
        # No slice is shorter than `call_multiple`: NumPy sums a lone row in another order.
        cut = max(wanted // call_multiple, 1) * call_multiple if self.seconds >= CHEAP * self.points else math.inf
        ahead = len(window.work) > 2 * share and window.ahead > TASKS_AHEAD * share * max(wanted, 16)
        pieces: list[Piece] = []
        while room > 0 and len(pieces) < (MOST_PIECES if self.runs_ahead else 1):
            piece = window.peek(may_open=not (ahead or self.is_thinking) and len(window.work) < 4 * MOST_PIECES * share)
            # Stored values travel alone, and say nothing of the cost.
            if piece is None or (pieces and (piece.size > 2 * room or piece.is_known)):
                break
            pieces.append(window.pop(cut))
            room = 0 if piece.is_known else room - pieces[-1].size
        return pieces

    def collect(self, task: Task, outcome: Outcome, is_first: bool) -> None:
        """Of several copies of a task, only the first to come back counts."""
        good = [answer for answer in outcome.answers if not isinstance(answer, BaseException)]
        sizes = [answer.n_evals if isinstance(answer, Reply) else len(answer.raw) for answer in good]
        self.run.state.n_returned += sum(sizes)
        if not is_first:
            return
        if not task.pieces[0].is_known and sizes:
            self.seconds, self.points = 0.8 * self.seconds + outcome.seconds, 0.8 * self.points + sum(sizes)
        left = list(task.pieces[len(outcome.answers) :])
        for piece, answer, records in zip(task.pieces, outcome.answers, outcome.records, strict=False):
            stop = piece.start + len(answer.raw) if isinstance(answer, Values) else piece.stop
            self.losses.accept(piece._replace(stop=stop), answer, records)
            left = [piece._replace(start=stop), *left] if stop < piece.stop else left
        # After an error the earlier batches must still be told, before its turn comes.
        failed = task.pieces[len(good)].key if len(good) < len(outcome.answers) else None
        self.window.give_back([piece for piece in left if piece.key != failed])
