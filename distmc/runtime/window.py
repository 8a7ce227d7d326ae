"""The batches under way: cuts them into pieces, puts the answers together, and tells the run in order."""

import itertools
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.batch import Batch, PointBatch, Reply
from distmc.batches.checks import PoleCheck, Screen
from distmc.checkpoints.fingerprint import Recheck
from distmc.evaluations.recall import Recall
from distmc.evaluations.table import Block
from distmc.problem.answers import Answers, Record, groups
from distmc.runtime.run import Run
from distmc.runtime.run_ahead import RunAhead
from distmc.runtime.state import Entry
from distmc.runtime.tasks import Answer, Call, Piece
from distmc.samplers.base import Points
from distmc.statistics.values import Values
from distmc.stored import Ints


@dataclass
class Work:
    entry: Entry
    size: int
    missing: int = 0
    points: Points | None = None
    error: BaseException | None = None
    stored: Ints | None = None  # Each point's row among the stored evaluations, or -1.
    traced: dict[Piece, Answers] = field(default_factory=dict)  # Answers that were gathered point by point.
    group_keys: list[int] = field(default_factory=list)  # If any of its groups have run ahead.
    awaited: list[Piece] = field(default_factory=list)  # Those groups, until they have all come back.
    early: dict[Piece, Answers] = field(default_factory=dict)  # Then their answers.

    def sliced(self) -> tuple[PointBatch, Points]:
        """Slices are cut from all of the batch's points, since a shorter call to a map may round differently."""
        batch = self.entry.batch
        assert isinstance(batch, PointBatch)
        self.points = self.points or batch.points()
        return batch, self.points

    def reply(self) -> Reply:
        """Once nothing is missing."""
        if self.entry.reply is not None:
            return self.entry.reply
        batch, points = self.sliced()
        slices = [values for _, values in sorted(self.entry.slices, key=lambda item: item[0])]
        return batch.reply(points, Values.concatenate(slices))


class Window:
    def __init__(self, run: Run, recall: Recall | None = None) -> None:
        self.run, self.recall, self.keys = run, recall, itertools.count()
        self.work: dict[int, Work] = {}
        self.unsent: deque[Piece] = deque()
        self.n_withdrawals = run.n_withdrawals
        self.ahead = 0  # Points sent for batches that are not yet told.
        self.blocks: list[Block] = []  # For the folder of evaluations.
        self.run_ahead = RunAhead(run, recall, self.blocks)
        self.awaiting: list[Work] = []
        for entry in run.state.window:
            self.open(entry)
        self.claim()

    def open(self, entry: Entry) -> None:
        key, work = next(self.keys), Work(entry, size := entry.batch.size)
        done = [(0, size)] if entry.reply else sorted((start, start + len(v.raw)) for start, v in entry.slices)
        ends = itertools.pairwise([(0, 0), *done, (size, size)])
        gaps = [Piece(key, start, stop) for (_, start), (stop, _) in ends if start < stop]
        self.work[key], work.missing = work, sum(gap.size for gap in gaps)
        if (self.run_ahead.held or self.run_ahead.flying) and self.may_have_run_ahead(entry.batch):
            gaps = self.without_early(work, gaps)
        if self.recall and len(self.recall.table) and isinstance(entry.batch, PointBatch) and self.keeps(work):
            work.stored = self.recall.find(work.sliced()[1].u, entry.place, self.run.stretch)
            gaps = [piece for gap in gaps for piece in self.parted(gap, work.stored[gap.start : gap.stop] >= 0)]
        self.unsent += gaps
        self.ahead += size - work.missing

    def parted(self, gap: Piece, found: np.ndarray) -> list[Piece]:
        """Into stretches whose points were all found, which are marked as known, and the stretches between them.

        Only whole groups count, so that the rest rounds alike.
        """
        starts = [start for start, _ in groups(gap.size, self.run.plan.problem.call_multiple)]
        known = np.logical_and.reduceat(found, starts)
        changes = np.flatnonzero(np.diff(known, prepend=~known[0])).tolist()
        edges = [*(gap.start + starts[k] for k in changes), gap.stop]
        return [
            Piece(gap.key, *ends, bool(known[k])) for k, ends in zip(changes, itertools.pairwise(edges), strict=True)
        ]

    def may_have_run_ahead(self, batch: Batch) -> bool:
        return isinstance(batch, PointBatch) and not isinstance(batch, Recheck | PoleCheck | Screen)

    def without_early(self, work: Work, gaps: list[Piece]) -> list[Piece]:
        """The gaps less the groups that have run ahead, which the work then awaits."""
        work.group_keys = self.run_ahead.keys(work.sliced()[1].u)
        pieces = [piece for gap in gaps for piece in self.marked(work, gap, self.run_ahead.has)]
        work.awaited = [piece for piece in pieces if piece.is_known]
        if work.awaited:
            self.awaiting.append(work)
        return [piece for piece in pieces if not piece.is_known]

    def keys_of(self, work: Work, piece: Piece) -> list[int]:
        multiple = self.run.plan.problem.call_multiple
        return work.group_keys[piece.start // multiple : None if piece.stop == work.size else piece.stop // multiple]

    def marked(self, work: Work, gap: Piece, is_found: Callable[[int], bool]) -> list[Piece]:
        sizes = [stop - start for start, stop in groups(gap.size, self.run.plan.problem.call_multiple)]
        found = list(map(is_found, self.keys_of(work, gap)))
        return self.parted(gap, np.repeat(found, sizes)) if len(found) == len(sizes) else [gap._replace(is_known=False)]

    def claim(self) -> None:
        """Queue the pieces that ran ahead and have come back: with their answers, or afresh if they have none."""
        ahead = self.run_ahead
        for work in self.awaiting:
            ready = [piece for piece in work.awaited if ahead.flying.isdisjoint(self.keys_of(work, piece))]
            work.awaited = [piece for piece in work.awaited if piece not in ready]
            pieces = [piece for gap in ready for piece in self.marked(work, gap, ahead.holds)]
            work.early |= {piece: ahead.answers(self.keys_of(work, piece)) for piece in pieces if piece.is_known}
            self.unsent.extendleft(reversed(pieces))
        self.awaiting = [work for work in self.awaiting if work.awaited]

    def awaits(self, piece: Piece) -> bool:
        """Whether the run has since asked for a piece that ran ahead."""
        guess = self.run_ahead.sent.get(piece.key)
        return guess is not None and any(guess.keys[0] in work.group_keys for work in self.awaiting)

    def keeps(self, work: Work) -> bool:
        """Whether its points belong in the folder. Trial points are there already, if anything is."""
        batch = work.entry.batch
        if self.recall is None or isinstance(batch, Recheck):
            return False
        return isinstance(batch, PointBatch) or not len(self.recall.table)

    def peek(self, may_open: bool) -> Piece | None:
        while not self.unsent and may_open and self.open_next():
            pass
        return self.unsent[0] if self.unsent else None

    def open_next(self) -> bool:
        """Open the next batch. Returns whether there was one."""
        if (entry := self.run.take()) is None:
            return False
        self.open(entry)
        self.claim()
        return True

    def stock(self, n_pieces: int, n_points: float) -> None:
        """Open batches until so many pieces and points wait."""
        n_waiting = sum(piece.size for piece in self.unsent)
        while (len(self.unsent) < n_pieces or n_waiting < n_points) and self.open_next():
            n_waiting += self.run.state.window[-1].batch.size

    def pop(self, cut: float) -> Piece:
        """The next piece; only `cut` points of it, if that leaves as many again."""
        piece = self.unsent.popleft()
        if piece.size >= 2 * cut and not piece.is_known and isinstance(self.work[piece.key].entry.batch, PointBatch):
            self.unsent.appendleft(piece._replace(start=piece.start + int(cut)))
            piece = piece._replace(stop=piece.start + int(cut))
        self.ahead += piece.size
        return piece

    def take_out(self, piece: Piece) -> None:
        """Count as sent a piece that waits, or the first points of one."""
        whole = next(each for each in self.unsent if each[:2] == piece[:2])
        self.unsent.remove(whole)
        if piece.stop < whole.stop:
            self.unsent.appendleft(whole._replace(start=piece.stop))
        self.ahead += piece.size

    def give_back(self, pieces: list[Piece]) -> None:
        """Those that a task did not get to."""
        pieces = [piece for piece in pieces if piece.key in self.work and piece.size]
        self.unsent.extendleft(reversed(pieces))
        self.ahead -= sum(piece.size for piece in pieces)

    def call(self, piece: Piece) -> Call:
        work, rows = self.work[piece.key], slice(piece.start, piece.stop)
        known, keeps = work.traced.get(piece), self.keeps(work)
        if piece in work.early:
            known, keeps = work.early[piece], False  # Its rows were added when it came back.
        elif piece.is_known and known is None:
            assert self.recall is not None and work.stored is not None
            known, keeps = self.recall.answers(work.stored[rows]), False
        if piece.size == work.size:
            return Call(work.entry.batch, None, known, keeps)
        batch, points = work.sliced()
        return Call(type(batch), np.array(points.u[rows], order="F"), known, keeps)

    def accept(self, piece: Piece, answer: Answer, records: list[Record]) -> None:
        """Take a piece's answer, which must come only once."""
        if (work := self.work.get(piece.key)) is None:
            return
        if self.keeps(work):
            self.blocks.extend(self.block(work, piece.start + start, x, answers) for start, x, answers in records)
        if isinstance(answer, BaseException):
            work.error = work.error or answer
            return
        if not self.run.unverified:
            self.run.state.fingerprint.offer(answer.known_values)
        work.missing -= piece.size
        if work.early.pop(piece, None) is not None:
            self.run_ahead.release(self.keys_of(work, piece))
        if isinstance(answer, Reply):
            work.entry.reply = answer
        else:
            work.entry.slices.append((piece.start, answer))

    def block(self, work: Work, start: int, x: np.ndarray, answers: Answers) -> Block:
        if not isinstance(work.entry.batch, PointBatch):
            return Block(work.entry.place + start, x, answers, None, None)
        (batch, points), rows = work.sliced(), slice(start, start + len(x))
        log_weight = np.zeros(work.size) if points.log_weight is None else points.log_weight
        weights = log_weight[rows] if batch.is_drawn else None
        return Block(work.entry.place + start, x, answers, points.u[rows], weights, self.run.stretch)

    @property
    def is_ready(self) -> bool:
        """Whether the oldest batch can be told, or has failed."""
        work = next(iter(self.work.values()), None)
        return work is not None and self.run.status is None and (work.error is not None or not work.missing)

    def oldest(self) -> Work:
        """An error counts only when its batch's turn comes."""
        work = next(iter(self.work.values()))
        if work.error is not None:
            raise work.error
        return work

    def told(self) -> None:
        """Catch up with the run, which has been told the oldest batch."""
        state = self.run.state
        self.ahead -= self.work.pop(next(iter(self.work))).size
        if self.run.n_withdrawals != self.n_withdrawals:
            self.n_withdrawals = self.run.n_withdrawals
            self.drop_withdrawn()
        self.run_ahead.forget_likely()
        self.run_ahead.check()
        self.claim()
        if state.window and (not self.work or next(iter(self.work.values())).entry is not state.window[0]):
            self.open_first(state.window[0])

    def drop_withdrawn(self) -> None:
        """Forget the batches that have left the run's window."""
        wanted = {id(entry) for entry in self.run.state.window}
        self.work = {key: work for key, work in self.work.items() if id(work.entry) in wanted}
        self.unsent = deque(piece for piece in self.unsent if piece.key in self.work)
        self.awaiting = [work for work in self.awaiting if id(work.entry) in wanted]
        unsent = [*self.unsent, *(piece for work in self.awaiting for piece in work.awaited)]
        self.ahead = sum(work.size for work in self.work.values()) - sum(piece.size for piece in unsent)

    def open_first(self, entry: Entry) -> None:
        """Open a batch that the run has put ahead of all those under way."""
        work, unsent = self.work, self.unsent
        self.work, self.unsent = {}, deque()
        self.open(entry)
        self.work |= work
        self.unsent += unsent
