"""Which points a run is sure to want, and which it will probably want after those."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from distmc.batches.agenda import Agenda
from distmc.batches.batch import Batch, PointBatch
from distmc.batches.fitting import map_here
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.problem import probe
from distmc.problem.combined import Combined
from distmc.problem.sampler import SamplerProblem
from distmc.runtime.job import Job
from distmc.runtime.state import State

LARGEST_FORFEIT = 1 / 8  # Of the budget: a first sample that a change of variable may make useless.


class Likely(NamedTuple):
    batch: Batch
    is_certain: bool  # Whether the budget has paid for it even if the run then goes another way.


def n_needed(job: Job, plan: Plan, solver: Solver | None) -> int:
    """How many of the pending evaluations come before the run could end, or turn to other points."""
    if solver is None or (plan.goal.spends_budget and not job.method.changes_course):
        return plan.pending
    return solver.n_needed(plan)


def likely(job: Job, plan: Plan, state: State) -> list[Likely]:
    """The batches that should follow those in the order, the likeliest first."""
    if isinstance(job.problem, SamplerProblem) or isinstance(job.problem.f, Combined):  # Their batches differ in f.
        return []
    if state.solver is None:
        survey = job.survey(plan) if state.signature is None else None
        first = [Likely(batch, True) for batch in [*filter(None, [survey]), *first_sample(job, plan)]]
        if not job.method.changes_course or not job.problem.domain.volume.data[0]:
            return first
        trial, solver = _rehearsal(job, plan, 1)
        return first + [Likely(batch, False) for batch in solver.likely(trial)]
    waiting = [Likely(batch, True) for batch in [*state.agenda.deferred, *state.solver.promised(plan)]]
    return waiting + [Likely(batch, not job.method.changes_course) for batch in state.solver.likely(plan)]


def first_sample(job: Job, plan: Plan) -> list[PointBatch]:
    """What the method begins with, however many points the trial and the look at the limits have taken."""
    if not job.problem.domain.volume.data[0]:
        return []
    looks = job.survey(plan) is not None
    most_before = probe.MOST_POINTS + (plan.max_evals // 4 if looks else 0)
    batches = []
    for one, other in zip(_first_batches(job, plan, 1), _first_batches(job, plan, most_before), strict=False):
        if not (isinstance(one, PointBatch) and isinstance(other, PointBatch)):
            break
        if not np.array_equal(one.points().u, other.points().u):
            break
        batches.append(one)
    is_too_dear = looks and sum(batch.size for batch in batches) > LARGEST_FORFEIT * plan.max_evals
    return [] if is_too_dear else batches


def _first_batches(job: Job, plan: Plan, n_spent: int) -> Iterator[Batch]:
    trial, solver = _rehearsal(job, plan, n_spent)
    queue = trial.agenda.batches
    n_left = min(max(n_needed(job, trial, solver), 1), max(plan.block, plan.min_round)) if queue else 0
    while queue and n_left > 0:
        batch, rest = queue.popleft().split(plan.block)
        if rest is not None:
            queue.appendleft(rest)
        n_left -= batch.size
        yield batch


def _rehearsal(job: Job, plan: Plan, n_spent: int) -> tuple[Plan, Solver]:
    """A solver that has begun after so many evaluations, and has asked for its first batches on a plan of its own."""
    trial = replace(plan, agenda=Agenda(n_evals=n_spent), map=map_here)
    solver = job.start(trial)
    solver.ask(trial)
    return trial, solver
