"""Pieces that did not come back. Each runs again alone, and one that keeps killing its worker is traced to a point."""

import itertools
import math
from collections import Counter, deque
from dataclasses import dataclass, field

from distmc.batches.batch import PointBatch
from distmc.batches.checks import Probe
from distmc.errors import RunError
from distmc.problem.answers import Answers, Record, groups
from distmc.problem.sampler import SamplerProblem
from distmc.runtime.tasks import Answer, Call, Lost, Piece
from distmc.runtime.window import Window

TRIES = 8
SKIPPED_AFTER = 3  # Crashes of a lone point. Fewer could be chance, and each may have cost hours.
SPLIT_AFTER, FAN_OUT = 2, 8


@dataclass
class Trial:
    """A vectorised call whose points go one by one."""

    group: Piece
    answers: dict[int, Answers] = field(default_factory=dict)


class Losses:
    def __init__(self, window: Window) -> None:
        self.window = window
        self.retries: deque[Piece] = deque()
        self.tries: Counter[Piece] = Counter()
        self.crashes: Counter[Piece] = Counter()
        self.trials: dict[Piece, Trial] = {}  # By each of their points.
        self.acquitted: set[Piece] = set()

    def next(self) -> tuple[Piece, Call] | None:
        while self.retries:
            if (piece := self.retries.popleft()).key in self.window.work:
                call = self.window.call(piece)
                return piece, call._replace(keeps=call.keeps or piece in self.trials)
        return None

    def lose(self, piece: Piece, lost: Lost, overdue: bool) -> None:
        """`overdue` says that it had been gone for longer than the time-out, which ends a hung worker."""
        if (work := self.window.work.get(piece.key)) is None:
            return
        problem, batch = self.window.run.plan.problem, work.entry.batch
        limit = SKIPPED_AFTER if problem.skips_failures else TRIES
        self.tries[piece] += 1
        self.crashes[piece] += lost.is_crash * (math.ceil(limit / 2) if overdue else 1)
        has_points = not isinstance(problem, SamplerProblem)
        traceable = has_points and isinstance(batch, PointBatch) and not piece.is_known
        if traceable and piece.size > 1 and self.crashes[piece] >= SPLIT_AFTER:
            self.split(piece)
        elif traceable and self.crashes[piece] >= limit:
            hung = f", or did not end within its timeout of {problem.timeout:g} s" if problem.timeout else ""
            self.settle(piece, Answers.failure(f"killed its worker{hung}"))
        elif self.tries[piece] < TRIES:
            self.retries.append(piece)
        elif has_points and isinstance(batch, Probe) and (batch.u is None or problem.skips_failures):
            self.window.accept(piece, batch.failed(), [])
        else:
            error = RunError(f"{piece} killed or lost its worker {TRIES} times. Last: {lost.reason}")
            self.window.accept(piece, error, [])

    def split(self, piece: Piece) -> None:
        multiple = self.window.run.plan.problem.call_multiple
        starts = [piece.start + start for start, _ in groups(piece.size, multiple)]
        if is_group := len(starts) == 1:
            edges = list(range(piece.start, piece.stop + 1))
        else:
            edges = [*starts[:: math.ceil(len(starts) / FAN_OUT)], piece.stop]
        parts, trial = [Piece(piece.key, *ends) for ends in itertools.pairwise(edges)], Trial(piece)
        for part in parts:
            self.tries[part], self.crashes[part] = 0, (SPLIT_AFTER - 1) * (part.size > 1)
            self.trials |= {part: trial} if is_group else {}
        self.retries += parts

    def accept(self, piece: Piece, answer: Answer, records: list[Record]) -> None:
        if piece in self.trials and not isinstance(answer, BaseException):
            self.settle(piece, records[0].answers)
        else:
            self.window.accept(piece, answer, records)

    def settle(self, point: Piece, answers: Answers) -> None:
        """With a lone point's answer. Once its call has them all, they go to a worker to be checked and weighed."""
        trial = self.trials.pop(point, Trial(point))
        group, work = trial.group, self.window.work.get(point.key)
        trial.answers[point.start] = answers
        if answers.failures and not self.window.run.plan.problem.skips_failures:
            group, trial = point, Trial(point, {point.start: answers})
        if work is None or len(trial.answers) < group.size:
            return
        gathered = Answers.concatenate([trial.answers[row] for row in sorted(trial.answers)])
        if gathered.failures or group in self.acquitted:
            group = group._replace(is_known=True)
            work.traced[group] = gathered
        else:  # It was bad luck, and only the whole call gives an undisturbed run's bits.
            self.acquitted.add(group)
            self.tries[group] = self.crashes[group] = 0
        self.retries.appendleft(group)
