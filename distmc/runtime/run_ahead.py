"""Evaluating points that a run will probably ask for, on workers that would otherwise wait.

The function's own answers are kept by their points. A batch that has those points later takes them as it would stored
ones, so nothing here reaches the result unless the run asks. The unit is a group: the fewest points of one call.
"""

import itertools
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from distmc.batches.batch import PointBatch
from distmc.evaluations.recall import Recall, group_keys
from distmc.evaluations.table import NO_PLACE, Block
from distmc.problem.answers import Answers, Record, groups
from distmc.problem.conversion import Layout
from distmc.problem.domain import Box
from distmc.problem.hints import CutBox
from distmc.runtime.likely import Likely, likely
from distmc.runtime.run import Run
from distmc.runtime.state import EarlyAnswers
from distmc.runtime.tasks import Call, Piece
from distmc.stored import Array


@dataclass
class Guess:
    """Consecutive groups of a likely batch."""

    kind: type[PointBatch]
    u: Array
    log_weight: Array | None
    keys: list[int]
    stretch: str | None
    is_certain: bool

    def cut(self, n_groups: int, multiple: int) -> tuple["Guess", "Guess | None"]:
        """The first groups, and the rest."""
        if n_groups >= len(self.keys):
            return self, None
        n = n_groups * multiple
        return self._part(slice(n), self.keys[:n_groups]), self._part(slice(n, None), self.keys[n_groups:])

    def _part(self, rows: slice, keys: list[int]) -> "Guess":
        log_weight = None if self.log_weight is None else self.log_weight[rows]
        return replace(self, u=self.u[rows], log_weight=log_weight, keys=keys)


class RunAhead:
    def __init__(self, run: Run, recall: Recall | None, blocks: list[Block]) -> None:
        """Rows for the folder of evaluations are added to `blocks`."""
        self.run, self.recall, self.blocks = run, recall, blocks
        self.numbers = itertools.count(-1, -1)  # For pieces. Those of the run's own batches count up from 0.
        self.likely: deque[Likely] | None = None  # None until the run is next asked.
        self.unsent: deque[Guess] = deque()
        self.sent: dict[int, Guess] = {}
        self.unchecked: list[tuple[Guess, list[Record], Layout]] = []  # Answers from before f's signature was known.
        self.flying: set[int] = set()  # The keys of the groups in those two.
        self.failed: set[int] = set()  # They are left for the run itself to ask for.

    @property
    def held(self) -> dict[int, EarlyAnswers]:
        return self.run.state.unclaimed.answers

    @property
    def multiple(self) -> int:
        return self.run.plan.problem.call_multiple

    def has(self, key: int) -> bool:
        """Whether this group has been evaluated ahead, or is being."""
        return key in self.held or key in self.flying

    def holds(self, key: int) -> bool:
        """Whether this group has answers, and they have the shape of f's."""
        early = self.held.get(key)
        if early is None:
            return False
        return early.values.shape[1] == self.run.plan.outputs or len(early.failures) == len(early.values)

    def forget_likely(self) -> None:
        """The run has moved on, and may want other points."""
        self.likely = None
        self.unsent.clear()

    def keys(self, u: Array) -> list[int]:
        """One for each group of a batch's points."""
        starts = [start for start, _ in groups(len(u), self.multiple)]
        return group_keys(u, starts, self.run.stretch)

    def look(self) -> None:
        """Find the likely batches, unless they are known. The run must not be in the middle of a reply."""
        if self.likely is None:
            self.likely = deque([] if self.run.unverified else likely(self.run.job, self.run.plan, self.run.state))

    def next(self, n_points: float, must_be_certain: bool = False) -> tuple[Piece, Call] | None:
        """About so many likely points, if any are left that the budget can risk."""
        while not self.unsent and self.likely:
            self._open_first(self.likely)
        if not self.unsent:
            return None
        multiple, unclaimed = self.multiple, self.run.state.unclaimed
        guess, rest = self.unsent[0].cut(max(int(n_points // multiple), 1), multiple)
        if not guess.is_certain and (must_be_certain or unclaimed.n_points + len(guess.u) > self.run.plan.reserve):
            return None
        self.unsent.popleft()
        if rest is not None:
            self.unsent.appendleft(rest)
        unclaimed.n_points += len(guess.u)
        piece = Piece(next(self.numbers), 0, len(guess.u))
        self.sent[piece.key] = guess
        self.flying.update(guess.keys)
        return piece, Call(guess.kind, np.array(guess.u, order="F"), keeps=True)

    def _open_first(self, queue: deque[Likely]) -> None:
        """Queue the groups of the next likely batch that have not been paid for."""
        first = queue.popleft()
        batch, rest = first.batch.split(self.run.plan.block)
        if rest is not None:
            queue.appendleft(first._replace(batch=rest))
        assert isinstance(batch, PointBatch)
        u, log_weight = batch.points()
        if batch.is_drawn and log_weight is None:
            log_weight = np.zeros(len(u))
        keys, multiple = self.keys(u), self.multiple
        is_paid = [self.has(key) or key in self.failed for key in keys]
        if self.recall is not None:
            starts = np.arange(len(keys)) * multiple
            is_paid = (is_paid | np.logical_and.reduceat(self.recall.holds(u, self.run.stretch), starts)).tolist()
        left: Guess | None
        left = Guess(type(batch), u, log_weight if batch.is_drawn else None, keys, self.run.stretch, first.is_certain)
        for are_paid, equals in itertools.groupby(is_paid):
            assert left is not None
            guess, left = left.cut(len(list(equals)), multiple)
            if not are_paid:
                self.unsent.append(guess)

    def collect(self, piece: Piece, records: list[Record], layout: Layout | None) -> None:
        """Take what came back of a piece: no records if it was lost, and a `layout` if the signature was a guess."""
        if (guess := self.sent.pop(piece.key, None)) is None:
            return
        if layout is None:
            self._keep(guess, records)
        else:
            self.unchecked.append((guess, records, layout))

    def check(self) -> None:
        """Once f's signature is known, keep the answers from before that agree with it."""
        if self.run.state.signature is None:
            return
        for guess, records, layout in self.unchecked:
            self._keep(guess, [record for record in records if self._agrees(guess, record, layout)])
        self.unchecked.clear()

    def _agrees(self, guess: Guess, record: Record, layout: Layout) -> bool:
        problem, (start, x, answers) = self.run.plan.problem, record
        signature, values = problem.signature, answers.values
        if signature.tensor:
            return False
        # For single precision, a box keeps its points further from its faces.
        if signature.rounds_points and isinstance(problem.domain, Box | CutBox):
            return np.array_equal(problem.domain.map(guess.u[start : start + len(x)])[0], x)
        has_shape = values.shape[1] == signature.outputs and list(layout.items()) == list(signature.layout.items())
        return answers.all_failed or (has_shape and np.iscomplexobj(values) == signature.is_complex)

    def _keep(self, guess: Guess, records: list[Record]) -> None:
        """Hold the groups that have answers. Where a failure would end the run, it must meet that itself."""
        problem = self.run.plan.problem
        multiple, kept = problem.call_multiple, set()
        ends = groups(len(guess.u), multiple)
        for start, x, answers in records:
            for group in range(-(-start // multiple), len(ends)):
                first, stop = ends[group]
                if stop > start + len(x):
                    break
                own = answers.rows(first - start, stop - start)
                if problem.skips_failures or not own.failures:
                    self.held[guess.keys[group]] = EarlyAnswers(*own)
                    kept.add(guess.keys[group])
            if self.recall is not None:
                rows = slice(start, start + len(x))
                log_weight = None if guess.log_weight is None else guess.log_weight[rows]
                self.blocks.append(Block(NO_PLACE, x, answers, guess.u[rows], log_weight, guess.stretch))
        self.run.state.n_returned += sum(len(record.x) for record in records)
        self.flying.difference_update(guess.keys)
        self.failed.update(set(guess.keys) - kept)

    def answers(self, keys: list[int]) -> Answers:
        """Those that are held for these groups, in order."""
        return Answers.concatenate([Answers(*vars(self.held[key]).values()) for key in keys])

    def release(self, keys: list[int]) -> None:
        """The run has these groups' values now."""
        for key in keys:
            if (early := self.held.pop(key, None)) is not None:
                self.run.state.unclaimed.n_points -= len(early.values)
