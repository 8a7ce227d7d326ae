"""A run's logical state. It changes only when the oldest batch is told, so timing cannot touch it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from distmc.batches.batch import Batch, Reply
from distmc.batches.checks import PoleCheck, Probe, Screen
from distmc.checkpoints.fingerprint import Recheck
from distmc.problem.integrand import Signature
from distmc.results.scale import headline
from distmc.runtime.job import Job
from distmc.runtime.state import Entry, State
from distmc.stopping.divergence import DIVERGES, Rays
from distmc.stopping.estimate import UNRESOLVED, Estimate
from distmc.stopping.student import is_zero


class Run:
    def __init__(self, job: Job, state: State | None = None, rechecks: Sequence[Recheck] = ()) -> None:
        """Start, or go on from a state. The rechecks first make sure that stored values are this function's."""
        self.job, self.state, self.rechecks = job, state or State(), deque(rechecks)
        self.status: str | None = None
        self.plan = job.plan(self.state)
        state, tolerance = self.state, (job.options.rtol, job.options.atol, job.options.confidence)
        if state.tolerance != tolerance and state.estimate is not None and state.estimate.stage == "proving":
            state.estimate = replace(state.estimate, verdict=False, bounds=None)
        state.tolerance = tolerance
        if state.solver is None:
            if not self.plan.pending:
                self.plan.add(Probe())
        else:
            self._go_on(judge=True)

    @property
    def unverified(self) -> bool:
        window = self.state.window
        return bool(self.rechecks) or (bool(window) and isinstance(window[0].batch, Recheck))

    def take(self) -> Entry | None:
        """Move the next batch into the window."""
        batches = self.state.agenda.batches
        if not batches:
            return None
        batch, rest = batches.popleft().split(self.plan.block)
        if rest is not None:
            batches.appendleft(rest)
        window = self.state.window
        last = window[-1] if window and not isinstance(window[-1].batch, Recheck | PoleCheck) else None
        window.append(Entry(batch, last.place + last.batch.size if last else self.state.n_placed))
        return window[-1]

    def _put_first(self, batch: Batch) -> None:
        self.state.window.appendleft(Entry(batch, self.state.n_placed))

    def tell(self, reply: Reply) -> None:
        """Consume the reply to the oldest batch."""
        state, agenda = self.state, self.state.agenda
        batch, withdrawals = state.window[0].batch, agenda.withdrawals
        if isinstance(batch, Recheck):
            self.rechecks.extendleft(filter(None, [batch.verify(reply.summary, self.job.problem.name)]))
            state.window.popleft()
            self._go_on(judge=True)
            return
        state.window.popleft()
        agenda.n_evals += reply.n_evals
        if isinstance(batch, PoleCheck):
            state.diverges, state.estimate = reply.summary, state.estimate and _doubted(state.estimate, reply.summary)
            state.highest = None
            self._go_on(judge=True)
            return
        agenda.pending -= batch.size
        state.n_placed += reply.n_evals
        state.failures = state.failures.plus(reply.failures) if reply.failures else state.failures
        if isinstance(batch, Screen) or (isinstance(batch, Probe) and reply.summary is None):
            works = isinstance(batch, Screen) and len(reply.summary)
            self.plan.add(Probe(u=reply.summary) if works else Screen.following(self.plan, state.failures.first))
            return
        state.highest = reply.highest.merge(state.highest) if reply.highest else state.highest
        state.n_nonfinite += reply.n_nonfinite
        state.log_boundary_mass = np.maximum(state.log_boundary_mass, reply.log_boundary_mass)
        estimate = (
            self._start(reply.summary) if state.solver is None else state.solver.tell(self.plan, batch, reply.summary)
        )
        if estimate is not None:
            state.first = state.first or replace(estimate, tail=None)
            state.estimate = estimate = _doubted(
                estimate.allowing_boundary(state.log_boundary_mass, state.first), state.diverges
            )
            state.history.append((agenda.n_evals, *headline(self.plan, estimate), estimate.stage))
        if agenda.withdrawals != withdrawals:
            state.window.clear()
        self._go_on(judge=estimate is not None)

    def _start(self, signature: Signature) -> Estimate | None:
        self.state.signature = signature
        self.plan = self.job.plan(self.state)
        self.state.solver = self.job.start(self.plan)
        if self.job.problem.domain.volume.data[0]:
            return None
        zeros = np.zeros(self.plan.outputs)  # An empty box: all that was missing is the shape of the zero.
        return Estimate(zeros, zeros, zeros, np.inf, verdict=True)

    def _go_on(self, judge: bool) -> None:
        state, plan = self.state, self.plan
        assert state.solver is not None
        if self.rechecks:
            self._put_first(self.rechecks.popleft())
            return
        if state.window and isinstance(state.window[0].batch, PoleCheck):  # It was stopped during its last look.
            return
        if judge and state.estimate is not None:
            self.status = plan.goal.status(state.estimate, state.history[-1][0])
        if self.status == "converged" and state.solver.lacks_samples(plan):
            self.status = None
        if self.status == "converged" and (look := self._last_look()) is not None:
            self._put_first(look)
            self.status = None
        elif self.status is None and self._is_unresolvable():
            self.status = "max_evals"
        elif self.status is None:
            withdrawals = state.agenda.withdrawals
            state.solver.ask(plan)
            if state.agenda.withdrawals != withdrawals:
                state.window.clear()
            if not plan.pending or self._over_budget():
                self.status = "no_signal" if state.estimate is not None and is_zero(state.estimate) else "max_evals"

    @property
    def is_futile(self) -> bool:
        return self._is_unresolvable() or (self.state.solver is not None and self.state.solver.is_futile(self.plan))

    def _is_unresolvable(self) -> bool:
        """Whether a posterior is measured as well as was asked, but lies too far out in its prior's tail."""
        estimate, goal = self.state.estimate, self.plan.goal
        if estimate is None or not self.job.problem.is_likelihood or goal.spends_budget or estimate.verdict is False:
            return False
        return estimate.doubts == (UNRESOLVED,) and goal.shortfall(replace(estimate, bias=0.0)) <= 1

    def _last_look(self) -> PoleCheck | None:
        state, plan = self.state, self.plan
        if state.highest is None or state.estimate is None or state.estimate.verdict:
            return None
        rays = Rays.beyond(state.highest, state.estimate, plan.problem.domain.margins())
        look = None if rays is None else PoleCheck(rays=rays)
        return look if look and plan.spent + look.size <= plan.max_evals else None

    def _over_budget(self) -> bool:
        """A run has asked for more than it may spend only after a last look, or if continued with a lower cap."""
        state, plan = self.state, self.plan
        if plan.spent + plan.pending <= plan.max_evals:
            return False
        batch = state.window[0].batch if state.window else state.agenda.batches[0].split(plan.block)[0]
        return plan.spent + batch.size > plan.max_evals


def _doubted(estimate: Estimate, diverges: bool) -> Estimate:
    return replace(estimate, doubts=(*estimate.doubts, DIVERGES)) if diverges else estimate
