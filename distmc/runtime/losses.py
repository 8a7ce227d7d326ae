"""Pieces that did not come back.

After a fault of the infrastructure a piece waits and runs again, and no point is blamed. One that keeps killing its
worker is traced to a point. A kill for memory counts as the piece's own doing only if no other task was in flight.
"""

import heapq
import itertools
import math
import time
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
ALONE_AFTER = 2  # Kills for memory. Running a piece alone idles every other worker, so once is not enough.
# The pauses between so many faults add up to 76 s, which outlasts the minute that Ray may take to give up a node.
MOST_FAULTS = 12
FIRST_PAUSE, LONGEST_PAUSE = 0.25, 15.0  # Seconds.


def back_off(n_faults: int) -> float:
    """The seconds to wait after so many faults: none after the first, and then twice as long each time."""
    if n_faults < 2:
        return 0.0
    return min(FIRST_PAUSE * 2 ** (n_faults - 2), LONGEST_PAUSE)


@dataclass
class Trial:
    """A vectorised call whose points go one by one."""

    group: Piece
    answers: dict[int, Answers] = field(default_factory=dict)


class Losses:
    def __init__(self, window: Window) -> None:
        self.window = window
        self.retries: deque[Piece] = deque()
        self.lone_retries: deque[Piece] = deque()  # Those that must run with no other task in flight.
        self.paused: list[tuple[float, Piece]] = []  # A heap, by the time at which each may run again.
        self.tries: Counter[Piece] = Counter()  # Those that ended in a crash.
        self.crashes: Counter[Piece] = Counter()  # The same, but a hang counts as several.
        self.faults: Counter[Piece] = Counter()  # Losses that were not the piece's doing.
        self.memory_kills: Counter[Piece] = Counter()
        self.trials: dict[Piece, Trial] = {}  # By each of their points.
        self.acquitted: set[Piece] = set()

    def due(self, alone: bool) -> deque[Piece]:
        """The pieces that are to run again now, alone or beside others. The first, if any, is still wanted."""
        while self.paused and self.paused[0][0] <= time.monotonic():
            self.retry(heapq.heappop(self.paused)[1])
        queue = self.lone_retries if alone else self.retries
        while queue and queue[0].key not in self.window.work:
            queue.popleft()
        return queue

    def next(self, alone: bool) -> tuple[Piece, Call] | None:
        if not (queue := self.due(alone)):
            return None
        piece = queue.popleft()
        call = self.window.call(piece)
        return piece, call._replace(keeps=call.keeps or piece in self.trials)

    def retry(self, piece: Piece) -> None:
        queue = self.lone_retries if self.memory_kills[piece] >= ALONE_AFTER else self.retries
        queue.append(piece)

    def lose(self, piece: Piece, lost: Lost, overdue: bool, ran_alone: bool) -> None:
        """`overdue` says that it had been gone for longer than the time-out, which ends a hung worker."""
        if piece.key not in self.window.work:
            return
        if lost.is_memory:
            self.memory_kills[piece] += 1
        if lost.is_crash and (ran_alone or not lost.is_memory):
            self.count_crash(piece, lost, overdue and not lost.is_memory)
        else:
            self.count_fault(piece, lost)

    def count_fault(self, piece: Piece, lost: Lost) -> None:
        self.faults[piece] += 1
        if self.faults[piece] < MOST_FAULTS:
            heapq.heappush(self.paused, (time.monotonic() + back_off(self.faults[piece]), piece))
            return
        cause = "other processes filled their node's memory" if lost.is_memory else "the cluster failed"
        error = RunError(f"{piece} were lost {MOST_FAULTS} times, because {cause}. Last: {lost.reason}")
        self.window.accept(piece, error, [])

    def count_crash(self, piece: Piece, lost: Lost, overdue: bool) -> None:
        problem, batch = self.window.run.plan.problem, self.window.work[piece.key].entry.batch
        limit = SKIPPED_AFTER if problem.skips_failures else TRIES
        self.tries[piece] += 1
        self.crashes[piece] += math.ceil(limit / 2) if overdue else 1
        has_points = not isinstance(problem, SamplerProblem)
        traceable = has_points and isinstance(batch, PointBatch) and not piece.is_known
        if traceable and piece.size > 1 and self.crashes[piece] >= SPLIT_AFTER:
            self.split(piece)
        elif traceable and self.crashes[piece] >= limit:
            reason = "killed its worker"
            if lost.is_memory:
                reason += " by running out of memory"
            elif problem.timeout:
                reason += f", or did not end within its timeout of {problem.timeout:g} s"
            self.settle(piece, Answers.failure(reason))
        elif self.tries[piece] < TRIES:
            self.retry(piece)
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
            self.memory_kills[part] = min(self.memory_kills[piece], ALONE_AFTER - 1)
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
            self.tries[group] = self.crashes[group] = self.faults[group] = 0
        self.retries.appendleft(group)
