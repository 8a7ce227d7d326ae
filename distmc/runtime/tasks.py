"""What travels to a worker, and what it does there."""

import time
from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from distmc.methods.base import Batch, PointBatch, Reply
from distmc.problem.integrand import Problem, Signature
from distmc.sampling.samplers import Points
from distmc.sampling.values import Values


class Piece(NamedTuple):
    """A whole batch, or a slice of its points. `key` names the batch within the run."""

    key: int
    batch: Batch
    start: int
    stop: int

    def __str__(self) -> str:
        return f"batch {self.key} ({type(self.batch).__name__}), points {self.start} to {self.stop}"


class Task(NamedTuple):
    signature: Signature
    pieces: tuple[Piece, ...]

    @property
    def size(self) -> int:
        return sum(piece.stop - piece.start for piece in self.pieces)


class Outcome(NamedTuple):
    """One answer for each piece, up to the first that raised."""

    answers: list[Reply | Values | BaseException]
    seconds: float


@dataclass
class Lost:
    """A task that did not come back: its worker or its node died."""

    reason: str


class Worker:
    def __init__(self, problem: Problem) -> None:
        # Once glibc has freed a block this large, it stops handing smaller ones back to the system after every batch.
        # The page faults that this saves cost more than a cheap integrand does.
        np.empty(30 * 2**20, np.uint8)
        self.problem = problem
        self.recent: OrderedDict[int, Points] = OrderedDict()

    def points(self, key: int, batch: PointBatch) -> Points:
        """All of a batch's points. A slice is cut from these, since a shorter call to a map may round differently."""
        if key not in self.recent:
            self.recent[key] = batch.points()
            if len(self.recent) > 4:
                self.recent.popitem(last=False)
        return self.recent[key]

    def prepare(self, piece: Piece) -> Callable[[], Reply | Values]:
        key, batch, start, stop = piece
        if isinstance(batch, PointBatch) and stop - start < batch.size:
            return partial(batch.evaluate, self.problem, np.array(self.points(key, batch).u[start:stop], order="F"))
        return partial(batch.run, self.problem)

    def execute(self, task: Task) -> Outcome:
        if self.problem.signature != task.signature:
            self.problem = replace(self.problem, signature=task.signature)
        answers: list[Reply | Values | BaseException] = []
        seconds = 0.0
        for piece in task.pieces:
            job = self.prepare(piece)
            began = time.perf_counter()
            try:
                answers.append(job())
            except Exception as error:
                error.add_note(f"distmc was evaluating {piece}")
                answers.append(error)
                break
            finally:
                seconds += time.perf_counter() - began
        return Outcome(answers, seconds)
