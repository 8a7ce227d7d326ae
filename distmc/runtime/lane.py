"""One run's work as tasks, packed by the measured cost of its points."""

import math
import time
from collections.abc import Callable, Sequence
from typing import Any

from distmc.batches.batch import Reply
from distmc.batches.fitting import Fitted, Map, map_here
from distmc.evaluations.recall import Recall
from distmc.problem.integrand import DEAR
from distmc.runtime.losses import Losses
from distmc.runtime.run import Run
from distmc.runtime.savepoint import SHORTEST_LIFE, Savepoint
from distmc.runtime.signals import interruptible
from distmc.runtime.tasks import Call, Outcome, Piece, Task
from distmc.runtime.thinking import Thought, Thoughts
from distmc.runtime.window import Window
from distmc.statistics.values import Values

TASK_RATE = 250  # Tasks a second to stay under, well within what one coordinator can send.
CHEAP = 4e-6  # Seconds a point below which slicing would only move the work to the coordinator.
MOST_PIECES = 32
TASKS_AHEAD = 16  # For each slot, behind a batch that is late.
# Of the time of a round's last task. Points that begin later, and prove useless, would delay the next round.
GUESSING_SHARE = 0.25
STOCK = 4  # Pieces that wait, at least, when a run begins to think.


class Lane:
    def __init__(self, key: int, run: Run, recall: Recall | None, runs_ahead: bool) -> None:
        self.key, self.run, self.runs_ahead = key, run, runs_ahead
        self.window = Window(run, recall)
        self.losses = Losses(self.window)
        self.seconds = self.points = 0.0  # Recent totals, for the cost of a point.
        self.n_flying, self.began = 0, time.monotonic()
        self.failure: Exception | None = None
        self.thought: Thought | None = None  # While it lasts, only batches that are open may be sent.
        self.thinking_since: float | None = None  # While the run is being told a reply, and its state is half changed.
        self.savepoint: Savepoint | None = None
        self.may_guess_until = -math.inf
        self.width = 0.0  # The points of its round.
        self.is_starting = False  # Whether it is thinking about a reply that may change f's signature.

    @property
    def is_going(self) -> bool:
        return self.failure is None and (self.thought is not None or self.run.status is None)

    @property
    def is_ready(self) -> bool:
        """Whether its run can be told a reply."""
        return self.failure is None and self.thought is None and self.window.is_ready

    @property
    def usual(self) -> float:
        """The seconds that a point takes."""
        return self.seconds / self.points if self.points else math.inf

    @property
    def point_seconds(self) -> float:
        """The same, or the user's word for it until one has been timed."""
        return self.usual if self.points else self.run.plan.eval_cost or 0

    @property
    def has_long_fits(self) -> bool:
        """The time that a method may think follows from a point's stated cost."""
        return (self.run.plan.eval_cost or 0) >= DEAR

    def demand(self, n_forecast: float) -> int:
        """How many workers its round could keep busy. `n_forecast` is the run's likely length, or 0 if unknown."""
        plan = self.run.plan
        if self.thought is None and self.is_going:  # Otherwise the last round's width stands.
            n_likely = max(self.run.n_needed, min(plan.pending, n_forecast - plan.spent))
            self.width = max(n_likely, plan.min_round)
        seconds = self.point_seconds
        in_a_task = max(plan.problem.call_seconds / max(seconds, 1e-12), min(plan.problem.call_multiple, plan.block))
        # With more workers, tasks would have to be longer to keep to the rate, and the round has too little for that.
        return math.ceil(min(self.width / in_a_task, math.sqrt(TASK_RATE * self.width * seconds)))

    def wants(self, task: Task) -> bool:
        if task.runs_ahead:
            return self.is_going and self.window.awaits(task.pieces[0])
        return self.is_going and any(piece.key in self.window.work for piece in task.pieces)

    def consume(self) -> None:
        """Tell the run every batch that is next in order, on this thread. What that raises ends this run alone."""
        has_long_fits = self.has_long_fits
        try:
            while self.is_ready:
                self._teller(may_give_up=has_long_fits)(_map_interruptibly if has_long_fits else map_here)
                self._told()
        except Exception as error:
            self.failure, self.thinking_since = error, None

    def start_thought(self, thoughts: Thoughts, n_points: float) -> None:
        """Begin to tell the run its oldest batch. So many points are first made ready, for the workers meanwhile."""
        try:
            self.window.stock(STOCK, n_points)
            self.is_starting = self.run.state.solver is None
            self.thought = thoughts.start(self.key, self._teller(may_give_up=True), self.has_long_fits)
        except Exception as error:
            self.failure = error

    def end_thought(self) -> None:
        """If its thread has ended."""
        if self.thought is None or not self.thought.ended.is_set():
            return
        error, self.thought, self.is_starting = self.thought.error, None, False
        if error is None:
            self._told()
        elif isinstance(error, Exception):
            self.failure, self.thinking_since = error, None
        else:
            raise error

    def _teller(self, may_give_up: bool) -> Callable[[Map], None]:
        work, run = self.window.oldest(), self.run
        if may_give_up and (self.savepoint is None or self.savepoint.is_stale(run, self.point_seconds)):
            self.savepoint = Savepoint(run)
        self.thinking_since = time.monotonic()

        def tell(map_fits: Map) -> None:
            run.fit_by(map_fits)
            run.tell(work.reply())

        return tell

    def _told(self) -> None:
        self.thinking_since = None
        self.run.fit_by(map_here)
        self.window.told()

    def settled(self) -> Run | None:
        """The run in a state that can be saved: as it is, or as it was before a long fit. None during a short one."""
        if self.thinking_since is None or self.savepoint is None:
            return self.run
        return self.savepoint.restored(self.run) if time.monotonic() > self.thinking_since + SHORTEST_LIFE else None

    def give_up_thought(self) -> None:
        """Go back to the savepoint, if the run is in the middle of a reply. Only its result may be taken after this."""
        if self.thought is not None:
            self.thought.abandon()
        if self.thinking_since is not None and self.savepoint is not None:
            self.run = self.savepoint.restored(self.run)
        self.thought = self.thinking_since = None

    def task(self, work: Sequence[tuple[Piece, Call]]) -> Task:
        pieces, calls = zip(*work, strict=True)
        is_blind = pieces[0].key < 0 and self.is_blind
        return Task(self.key, self.run.plan.problem.signature, pieces, calls, self.usual, is_blind)

    @property
    def is_blind(self) -> bool:
        return self.run.state.signature is None

    def note_sent(self, task: Task, now: float) -> None:
        if not (task.runs_ahead or task.pieces[0].is_known):
            self.may_guess_until = now + GUESSING_SHARE * task.size * self.usual

    def likely_task(self, slots: int, now: float) -> Task | None:
        """Points that the run has not asked for yet, if it has none waiting and they cost enough to be worth it."""
        problem, window = self.run.plan.problem, self.window
        if window.unsent or self.run.state.agenda.batches or self.is_starting:
            return None
        # Before the trial points are back, only a call of one point is sure to round as the run's own would.
        if not (problem.is_pointwise if self.is_blind else self.usual >= DEAR):
            return None
        try:
            if self.thought is None:
                window.run_ahead.look()
            work = window.run_ahead.next(self.task_points(slots, slots), now > self.may_guess_until)
        except Exception:  # If the run comes to those points, it will meet this error itself.
            return None
        return work and self.task([work])

    def next_task(self, share: int, slots: int, alone: bool = False) -> Task | None:
        """For a run that can expect `share` of all the slots. `alone` asks for a piece that must run by itself."""
        try:
            # A piece that was lost travels alone, so that it alone takes the blame if it kills a worker again.
            retry = self.losses.next(alone)
            work = [retry] if retry else [(piece, self.window.call(piece)) for piece in self.pack(share, slots)]
        except Exception as error:
            self.failure, work = error, []
        return self.task(work) if work else None

    def task_points(self, share: int, slots: int) -> float:
        """How many points make a task. Near a barrier, tasks shrink so that all workers end together."""
        if not self.seconds:
            return 1
        rate, problem = self.points / self.seconds, self.run.plan.problem
        longest = rate * max(problem.call_seconds, slots / TASK_RATE)
        if not self.runs_ahead:
            return longest
        n_left = max(self.run.plan.pending - self.window.ahead, 0)
        # Sending still shorter tasks would take longer than the last of them does.
        shortest = max(rate * problem.call_seconds / 5, math.sqrt(n_left * rate / TASK_RATE))
        return min(max(n_left / (2 * share), shortest), longest)

    def pack(self, share: int, slots: int) -> list[Piece]:
        window, call_multiple = self.window, self.run.plan.problem.call_multiple
        room = wanted = self.task_points(share, slots)
        # No slice is shorter than `call_multiple`: NumPy sums a lone row in another order.
        cut = max(wanted // call_multiple, 1) * call_multiple if self.seconds >= CHEAP * self.points else math.inf
        ahead = len(window.work) > 2 * share and window.ahead > TASKS_AHEAD * share * max(wanted, 16)
        pieces: list[Piece] = []
        while room > 0 and len(pieces) < (MOST_PIECES if self.runs_ahead else 1):
            piece = window.peek(may_open=not (ahead or self.thought) and len(window.work) < 4 * MOST_PIECES * share)
            # Stored values travel alone, and say nothing of the cost.
            if piece is None or (pieces and (piece.size > 2 * room or piece.is_known)):
                break
            pieces.append(window.pop(cut))
            room = 0 if piece.is_known else room - pieces[-1].size
        return pieces

    def collect(self, task: Task, outcome: Outcome, is_first: bool) -> None:
        """Of several copies of a task, only the first to come back counts."""
        if task.runs_ahead:
            self.collect_early(task, outcome)
            return
        good = [answer for answer in outcome.answers if not isinstance(answer, BaseException)]
        sizes = [answer.n_evals if isinstance(answer, Reply) else len(answer.raw) for answer in good]
        work = self.window.work.get(task.pieces[0].key)
        if work is None or task.pieces[0] not in work.early:  # Those were counted when they came back.
            self.run.state.n_returned += sum(sizes)
        if not is_first:
            return
        if not task.pieces[0].is_known and sizes:
            self.note_cost(outcome.seconds, sum(sizes))
        left = list(task.pieces[len(outcome.answers) :])
        for piece, answer, records in zip(task.pieces, outcome.answers, outcome.records, strict=False):
            stop = piece.start + len(answer.raw) if isinstance(answer, Values) else piece.stop
            self.losses.accept(piece._replace(stop=stop), answer, records)
            left = [piece._replace(start=stop), *left] if stop < piece.stop else left
        # After an error the earlier batches must still be told, before its turn comes.
        failed = task.pieces[len(good)].key if len(good) < len(outcome.answers) else None
        self.window.give_back([piece for piece in left if piece.key != failed])

    def collect_early(self, task: Task, outcome: Outcome | None) -> None:
        """Take a task that ran ahead, or None if it was lost. Its errors are dropped."""
        if outcome is None:
            self.window.run_ahead.collect(task.pieces[0], [], None)
        else:
            self.window.run_ahead.collect(task.pieces[0], outcome.records[0], outcome.layout)
            if isinstance(values := outcome.answers[0], Values):
                self.note_cost(outcome.seconds, len(values.raw))
        if self.thought is None:
            self.window.run_ahead.check()
        self.window.claim()

    def note_cost(self, seconds: float, n_points: int) -> None:
        self.seconds, self.points = 0.8 * self.seconds + seconds, 0.8 * self.points + n_points


def _map_interruptibly(function: Callable[..., Fitted], rows: Sequence[tuple[Any, ...]], /) -> list[Fitted]:
    with interruptible():
        return map_here(function, rows)
