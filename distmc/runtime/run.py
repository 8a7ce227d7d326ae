"""A run's logical state. It changes only when the oldest batch is told, so timing cannot touch it."""

from collections import deque
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.methods.base import Agenda, Batch, Plan, Reply, Solver
from distmc.problem import probe
from distmc.problem.integrand import Problem, Signature
from distmc.results.scale import headline
from distmc.runtime.job import Job
from distmc.sampling.streams import Stream
from distmc.sampling.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import is_zero
from distmc.stored import Array, Stored


@dataclass(frozen=True, kw_only=True)
class Probe(Batch):
    """The first batch of every run. It runs where the others do, since f may work only there."""

    @property
    def size(self) -> int:
        return probe.MOST_POINTS

    def run(self, problem: Problem) -> Reply:
        return Reply(*probe.probe(problem))


@dataclass
class Entry(Stored):
    """A batch that the scheduler has taken, and what has come back of it."""

    batch: Batch
    reply: Reply | None = None
    slices: list[tuple[int, Values]] = field(default_factory=list)


@dataclass
class State(Stored):
    agenda: Agenda = field(default_factory=Agenda)
    window: deque[Entry] = field(default_factory=deque)
    signature: Signature | None = None
    solver: Solver | None = None
    estimate: Estimate | None = None
    history: list[tuple[int, float, float, str]] = field(default_factory=list)
    n_nonfinite: int = 0
    brink: Array | float = -np.inf
    n_returned: int = 0  # Evaluations that came back, wanted or not.


class Run:
    def __init__(self, job: Job, state: State | None = None) -> None:
        self.job, self.state = job, state or State()
        self.status: str | None = None
        self._make_plan()
        if not job.problem.domain.volume.data[0]:
            self.state.estimate = Estimate(np.zeros(1), np.zeros(1), np.zeros(1), np.inf, verdict=True)
        if self.state.signature is None and not self.plan.pending:
            self.plan.add(Probe())
        elif self.state.signature is not None:
            self._go_on(judge=True)

    def _make_plan(self) -> None:
        job, options = self.job, self.job.options
        problem = replace(job.problem, signature=self.state.signature or Signature())
        self.plan = Plan(
            self.state.agenda, problem, Stream(options.rng), job.goal, options.max_evals, options.min_round
        )

    def take(self) -> Entry | None:
        """Move the next batch into the window."""
        batches = self.state.agenda.batches
        if not batches:
            return None
        batch, rest = batches.popleft().split(self.plan.block)
        if rest is not None:
            batches.appendleft(rest)
        self.state.window.append(Entry(batch))
        return self.state.window[-1]

    def tell(self, reply: Reply) -> None:
        """Consume the reply to the oldest batch."""
        state, agenda = self.state, self.state.agenda
        batch, withdrawals = state.window.popleft().batch, agenda.withdrawals
        agenda.pending -= batch.size
        agenda.n_evals += reply.n_evals
        state.n_nonfinite += reply.n_nonfinite
        state.brink = np.maximum(state.brink, reply.brink)
        estimate = None
        if state.solver is None:
            state.signature = reply.summary
            self._make_plan()
            state.solver = self.job.start(self.plan)
            if state.estimate is not None:  # An empty box: all that was missing is the shape of the zero.
                zeros = np.zeros(self.plan.outputs)
                estimate = replace(state.estimate, value=zeros, standard_error=zeros, exponent=zeros)
        else:
            estimate = state.solver.tell(self.plan, batch, reply.summary)
        if estimate is not None:
            state.estimate = estimate = estimate.allowing_brink(state.brink)
            state.history.append((agenda.n_evals, *headline(self.plan, estimate), estimate.stage))
        self._go_on(judge=estimate is not None)
        if agenda.withdrawals != withdrawals:
            state.window.clear()

    def _go_on(self, judge: bool) -> None:
        estimate, solver = self.state.estimate, self.state.solver
        assert solver is not None
        if judge and estimate is not None:
            self.status = self.plan.goal.status(estimate, self.plan.spent)
        if self.status is None:
            solver.ask(self.plan)
            if not self.plan.pending:
                self.status = "no_signal" if estimate is not None and is_zero(estimate) else "max_evals"
