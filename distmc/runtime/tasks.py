"""What travels to a worker, and what it does there."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from distmc.batches.batch import Reply
from distmc.problem.integrand import Problem, Signature
from distmc.statistics.values import Values

Answer = Reply | Values | BaseException


class Piece(NamedTuple):
    """A whole batch, or a slice of its points. `key` names the batch within the run."""

    key: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        return f"points {self.start} to {self.stop} of batch {self.key}"


class Task(NamedTuple):
    signature: Signature
    pieces: tuple[Piece, ...]
    calls: tuple[Callable[[Problem], Reply | Values], ...]  # One for each piece.

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)


class Outcome(NamedTuple):
    """One answer for each piece, up to the first that raised."""

    answers: list[Answer]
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

    def execute(self, task: Task) -> Outcome:
        if self.problem.signature != task.signature:
            self.problem = replace(self.problem, signature=task.signature)
        answers: list[Answer] = []
        began = time.perf_counter()
        for piece, call in zip(task.pieces, task.calls, strict=True):
            try:
                answers.append(call(self.problem))
            except Exception as error:
                error.add_note(f"distmc was evaluating {piece}")
                answers.append(error)
                break
        return Outcome(answers, time.perf_counter() - began)
