"""What travels to a worker, and what it does there."""

import logging
import math
import pickle
import time
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from distmc.batches.batch import Batch, PointBatch, Reply
from distmc.batches.fitting import PROTOCOL
from distmc.problem.answers import Answers, Record
from distmc.problem.caller import Caller, Unfinished
from distmc.problem.conversion import Layout, Traits
from distmc.problem.integrand import Problem
from distmc.problem.signature import Signature
from distmc.statistics.values import Values
from distmc.stored import Array
from distmc.threads import one_thread

LONG = 1.0  # Seconds.
Answer = Reply | Values | BaseException


class Piece(NamedTuple):
    """A whole batch, or a slice of its points. `key` names the batch within the run."""

    key: int
    start: int
    stop: int
    is_known: bool = False  # Whether the function's answers travel with it.

    @property
    def size(self) -> int:
        return self.stop - self.start

    def __str__(self) -> str:
        return f"points {self.start} to {self.stop} of batch {self.key}"


class Call(NamedTuple):
    """A batch to run, or some points to evaluate as its kind of batch does."""

    batch: Batch | type[PointBatch]
    u: Array | None = None
    known: Answers | None = None
    keeps: bool = False  # Whether to send back the points, with the function's own answers.

    def run(self, problem: Problem) -> Reply | Values:
        return self.batch.run(problem) if isinstance(self.batch, Batch) else self.first(problem, None)

    def first(self, problem: Problem, n: int | None) -> Values:
        kind: Any = self.batch
        return kind.evaluate(problem, (kind.points().u if self.u is None else self.u)[:n])


class Task(NamedTuple):
    run: int
    signature: Signature
    pieces: tuple[Piece, ...]
    calls: tuple[Call, ...]  # One for each piece.
    usual: float = math.inf  # Seconds a point.
    is_blind: bool = False  # Whether the signature is only a guess, since the trial points are not back yet.

    @property
    def size(self) -> int:
        return sum(piece.size for piece in self.pieces)

    @property
    def runs_ahead(self) -> bool:
        """Whether its points are ones that the run has not asked for."""
        return self.pieces[0].key < 0


class FitTask(NamedTuple):
    """A function of distmc's own with its arguments, pickled. It needs none of the user's code."""

    run: int
    code: bytes

    def execute(self) -> "Outcome":
        began, fitted = time.perf_counter(), None
        with one_thread(), suppress(Exception):  # The coordinator then does it, and can raise the error.
            function, row = pickle.loads(self.code)
            fitted = pickle.dumps(function(*row), PROTOCOL)
        return Outcome([], [], time.perf_counter() - began, fitted=fitted)


class Outcome(NamedTuple):
    """One answer for each piece, and the records of each. They end early after an error, or if the task ran long."""

    answers: Sequence[Answer]
    records: list[list[Record]]
    seconds: float
    logged: Sequence[logging.LogRecord] = ()
    layout: Layout | None = None  # Of the outputs that a blind task has met.
    fitted: bytes | None = None  # What a fit has returned, pickled.


@dataclass
class Lost:
    """A task that did not come back."""

    reason: str
    is_crash: bool  # Its worker died in a way that its own code may have caused, unlike the loss of a whole node.
    is_memory: bool = False  # It was killed because its node ran short of memory.


class Worker:
    def __init__(self, problem: Problem, may_exit: bool = False) -> None:
        # Once glibc has freed a block this large, it stops handing smaller ones back to the system after every batch.
        # The page faults that this saves cost more than a cheap integrand does.
        np.empty(30 * 2**20, np.uint8)
        self.problem, self.may_exit = problem, may_exit
        self.caller = Caller()

    def execute(self, task: Task | FitTask) -> Outcome:
        """A task that takes far longer than planned hands back what it has, so that this can be saved."""
        if isinstance(task, FitTask):
            return task.execute()
        problem, traits = self.problem.knowing(task.signature), Traits()
        if task.is_blind:
            problem = replace(problem.noting(traits), any_shape=True, observables=None)
        answers: list[Answer] = []
        records, began = [], time.perf_counter()
        deadline = began + max(LONG, 2 * task.size * task.usual if task.usual < math.inf else 0)
        for piece, call in zip(task.pieces, task.calls, strict=True):
            self.caller = Caller(call.known, call.keeps, task.usual, self.may_exit)
            self.caller.deadline = deadline
            try:
                answers.append(self.answer(call, replace(problem, caller=self.caller)))
            except Exception as error:
                error.add_note(f"distmc was evaluating {piece}")
                answers.append(error)
            records.append(self.caller.records or [])
            if isinstance(answers[-1], BaseException) or time.perf_counter() > deadline:
                break
        return Outcome(answers, records, time.perf_counter() - began, layout=traits.layout if task.is_blind else None)

    def answer(self, call: Call, problem: Problem) -> Reply | Values:
        if call.known is None:
            problem.prepare()
        try:
            return call.run(problem)
        except Unfinished as stopped:
            return call.first(replace(problem, caller=Caller(stopped.answers)), len(stopped.answers.values))
