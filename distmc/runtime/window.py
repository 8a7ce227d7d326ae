"""The batches under way: cuts them into pieces, puts the answers together, and tells the run in order."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from distmc.batches.batch import PointBatch, Reply
from distmc.problem.integrand import Problem
from distmc.runtime.run import Run
from distmc.runtime.state import Entry
from distmc.runtime.tasks import Answer, Piece
from distmc.samplers.base import Points
from distmc.statistics.values import Values


@dataclass
class Work:
    entry: Entry
    size: int
    missing: int
    points: Points | None = None
    error: BaseException | None = None

    def sliced(self) -> tuple[PointBatch, Points]:
        """Slices are cut from all of the batch's points, since a shorter call to a map may round differently."""
        batch = self.entry.batch
        assert isinstance(batch, PointBatch)
        self.points = self.points or batch.points()
        return batch, self.points


class Window:
    def __init__(self, run: Run) -> None:
        self.run, self.keys = run, itertools.count()
        self.work: dict[int, Work] = {}
        self.unsent: deque[Piece] = deque()
        self.ahead = 0  # Points sent for batches that are not yet told.
        for entry in run.state.window:
            self.open(entry)

    def open(self, entry: Entry) -> None:
        key, size = next(self.keys), entry.batch.size
        done = [(0, size)] if entry.reply else sorted((start, start + len(v.raw)) for start, v in entry.slices)
        ends = itertools.pairwise([(0, 0), *done, (size, size)])
        gaps = [Piece(key, start, stop) for (_, start), (stop, _) in ends if start < stop]
        self.work[key] = Work(entry, size, sum(gap.size for gap in gaps))
        self.unsent += gaps
        self.ahead += size - self.work[key].missing

    def peek(self, may_open: bool) -> Piece | None:
        if not self.unsent and may_open and (entry := self.run.take()) is not None:
            self.open(entry)
        return self.unsent[0] if self.unsent else None

    def pop(self, cut: float) -> Piece:
        """The next piece; only `cut` points of it, if that leaves as many again."""
        piece = self.unsent.popleft()
        if piece.size >= 2 * cut and isinstance(self.work[piece.key].entry.batch, PointBatch):
            self.unsent.appendleft(piece._replace(start=piece.start + int(cut)))
            piece = piece._replace(stop=piece.start + int(cut))
        self.ahead += piece.size
        return piece

    def call(self, piece: Piece) -> Callable[[Problem], Reply | Values]:
        work = self.work[piece.key]
        if piece.size == work.size:
            return work.entry.batch.run
        batch, points = work.sliced()
        return partial(type(batch).evaluate, u=np.array(points.u[piece.start : piece.stop], order="F"))

    def accept(self, piece: Piece, answer: Answer) -> None:
        """Take a piece's answer, which must come only once."""
        if (work := self.work.get(piece.key)) is None:
            return
        if isinstance(answer, BaseException):
            work.error = work.error or answer
            return
        if not self.run.unverified:
            self.run.state.fingerprint.offer(answer.known_values)
        work.missing -= piece.size
        if isinstance(answer, Reply):
            work.entry.reply = answer
        else:
            work.entry.slices.append((piece.start, answer))

    def consume(self) -> None:
        """Tell the run every batch that is next in order. An error counts only when its batch's turn comes."""
        while self.work and self.run.status is None:
            key, work = next(iter(self.work.items()))
            if work.error is not None:
                raise work.error
            if work.missing:
                return
            if (reply := work.entry.reply) is None:
                batch, points = work.sliced()
                slices = [values for _, values in sorted(work.entry.slices, key=lambda item: item[0])]
                reply = batch.reply(points, Values.concatenate(slices))
            state, withdrawals = self.run.state, self.run.state.agenda.withdrawals
            self.run.tell(reply)
            del self.work[key]
            self.ahead -= work.size
            if state.agenda.withdrawals != withdrawals:
                self.work.clear()
                self.unsent.clear()
                self.ahead = 0
            if state.window and (not self.work or next(iter(self.work.values())).entry is not state.window[0]):
                self.open_first(state.window[0])

    def open_first(self, entry: Entry) -> None:
        """Open a batch that the run has put ahead of all those under way."""
        work, unsent = self.work, self.unsent
        self.work, self.unsent = {}, deque()
        self.open(entry)
        self.work |= work
        self.unsent += unsent
