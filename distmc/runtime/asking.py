"""One step of a run whose user evaluates the function: the points that are wanted now, and then their values."""

import hashlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from distmc.batches.batch import Reply
from distmc.batches.checks import Probe
from distmc.problem.integrand import Problem
from distmc.runtime import telling
from distmc.runtime.lane import Lane
from distmc.runtime.tasks import Call, Outcome, Piece, Worker
from distmc.stored import Array

MOST_NUMBERS = 2**22  # Coordinates. A larger round is asked for in parts.


class Question(NamedTuple):
    piece: Piece
    call: Call
    x: Array
    is_needed: bool  # Otherwise it only fills the round up to `min_round`, and the run may never want it.


def catch_up(lane: Lane) -> list[Piece]:
    """Go as far as the values that are known allow. Returns the pieces that the run then needs: none at its end."""
    window, worker = lane.window, Worker(lane.run.job.problem)
    while True:
        lane.consume()
        if not lane.is_going:
            return []
        needed = _needed(lane)
        known = [piece for piece in needed if piece.is_known]
        if not known:
            return needed
        for piece in known:
            window.take_out(piece)
            task = lane.task([(piece, window.call(piece))])
            lane.collect(task, worker.execute(task), is_first=True)


def _needed(lane: Lane) -> list[Piece]:
    window, run = lane.window, lane.run
    n_left = min(run.n_needed, max(MOST_NUMBERS // run.plan.dim, 1))
    while sum(work.size for work in window.work.values()) < n_left and window.open_next():
        pass
    keys = set()
    for key, work in window.work.items():
        if n_left > 0:
            keys.add(key)
        n_left -= work.size
    return sorted(piece for piece in window.unsent if piece.key in keys)


def questions(lane: Lane) -> list[Question]:
    """The work that is wanted now. It follows from the run's state alone, so it is the same until values are told."""
    needed = catch_up(lane)
    if not needed:
        return []
    window, run = lane.window, lane.run

    def question(piece: Piece, call: Call, is_needed: bool) -> Question:
        return Question(piece, call, telling.points_of(call, run.plan.problem), is_needed)

    found = [question(piece, window.call(piece), True) for piece in needed]
    window.run_ahead.look()
    while run.state.solver is None and (work := window.run_ahead.next(run.plan.block, must_be_certain=True)):
        found.append(question(*work, True))

    multiple = run.plan.problem.call_multiple
    room = -sum(len(each.x) for each in found) % max(run.job.options.min_round, 1)
    window.stock(0, room + sum(piece.size for piece in needed))
    for piece in sorted(set(window.unsent) - set(needed)):
        if piece.size > room:  # What is left of a piece must be a whole group or more.
            piece = piece._replace(stop=piece.start + min(room, piece.size - multiple) // multiple * multiple)
        if piece.size > 0 and not piece.is_known and not isinstance(window.work[piece.key].entry.batch, Probe):
            found.append(question(piece, window.call(piece), False))
            room -= piece.size
    while room >= multiple and not run.state.agenda.batches and (work := window.run_ahead.next(room)):
        found.append(question(*work, False))
        room -= work[0].size
    run.state.unclaimed.n_points -= sum(each.piece.size for each in found if each.piece.key < 0)  # Until they are told.
    return found


def points(asked: list[Question]) -> Array:
    return np.ascontiguousarray(np.concatenate([each.x for each in asked]))


def digest(asked: list[Question]) -> str:
    """By which values that are told are known to be those of these points."""
    return hashlib.sha256(points(asked).tobytes()).hexdigest()


def tell(lane: Lane, asked: list[Question], values: Any) -> None:
    """Give the run the values at the points of these questions. If any are refused, the run is as it was."""
    run, window = lane.run, lane.window
    ends = np.cumsum([len(each.x) for each in asked])
    problem = run.plan.problem
    told = telling.checked(values, int(ends[-1]), problem, is_first=run.state.signature is None)
    if run.state.signature is None:
        problem = replace(problem, any_shape=not isinstance(asked[0].call.batch, Probe))
    outcomes: list[Outcome | None] = []
    for each, end in zip(asked, ends, strict=True):
        try:
            answer, records = telling.answered(
                each.call, problem, each.x, telling.rows(told, slice(end - len(each.x), end))
            )
        except Exception:
            if each.is_needed:
                raise
            outcomes.append(None)  # Should the run come to these points, it asks for them again.
            continue
        outcomes.append(Outcome([answer], [records], 0.0))
        if isinstance(each.call.batch, Probe) and isinstance(answer, Reply):
            problem = _after_trial(lane, answer)

    for each, outcome in zip(asked, outcomes, strict=True):
        task = lane.task([(each.piece, each.call)])
        if task.runs_ahead:
            run.state.unclaimed.n_points += task.size
            lane.collect_early(task, outcome)
        elif outcome is not None:
            window.take_out(each.piece)
            lane.collect(task, outcome, is_first=True)
    catch_up(lane)


def _after_trial(lane: Lane, reply: Reply) -> Problem:
    """The problem as the points that came with the trial points are checked against."""
    job = lane.run.job
    if reply.summary is None:
        return replace(lane.run.plan.problem, any_shape=True, observables=None)
    return job.problem.knowing(replace(reply.summary, state_floor=job.state_floor))
