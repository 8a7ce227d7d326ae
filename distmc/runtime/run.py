"""A run's logical state. It changes only when the oldest batch is told, so timing cannot touch it."""

import json
from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from distmc.batches.agenda import is_within
from distmc.batches.batch import Batch, Reply
from distmc.batches.checks import PoleCheck, Probe, Screen
from distmc.batches.fitting import Map
from distmc.batches.survey import Survey
from distmc.checkpoints.fingerprint import Recheck
from distmc.problem.integrand import Problem
from distmc.problem.limit_state import LimitState
from distmc.problem.signature import Signature
from distmc.problem.stretch import Stretch
from distmc.results.scale import headline
from distmc.runtime.job import Job
from distmc.runtime.likely import first_sample, n_needed
from distmc.runtime.state import Entry, State
from distmc.statistics.scaled import Scaled
from distmc.stopping.divergence import DIVERGES, Rays
from distmc.stopping.estimate import UNRESOLVED, Estimate
from distmc.stopping.student import FLAT, is_zero

PRESSED = 10  # If the highest point is among so many nearest to a face, no run converges without its last look.
LEVEL = 0.05  # In ln |f|. At a pole the two highest values are seldom so close.


class Run:
    def __init__(self, job: Job, state: State | None = None, rechecks: Sequence[Recheck] = ()) -> None:
        """Start, or go on from a state. The rechecks first make sure that stored values are this function's."""
        self.job, self.state, self.rechecks = job, state or State(), deque(rechecks)
        self.status: str | None = None
        self.n_withdrawals = 0
        self.unverified = False  # Whether stored values have yet to be checked against the function.
        self._drop_withdrawn()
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
        self._note_checks()

    def _note_checks(self) -> None:
        window = self.state.window
        self.unverified = bool(self.rechecks) or (bool(window) and isinstance(window[0].batch, Recheck))

    @property
    def stretch(self) -> str | None:
        """The changes of variable that the points of the cube go through, as the folder of evaluations states them."""
        signature = self.plan.problem.signature
        changes = [vars(each) for each in signature.stretches]
        if signature.state_floor:
            changes.append({"state_floor": signature.state_floor})
        return json.dumps(changes) if changes else None

    @property
    def n_needed(self) -> int:
        """How many of the pending evaluations are sure to be told, whatever the values of the first."""
        state = self.state
        if state.window and isinstance(state.window[0].batch, PoleCheck | Recheck):
            return state.window[0].batch.size
        first = state.window[0].batch if state.window else state.agenda.batches[0].split(self.plan.block)[0]
        return max(n_needed(self.job, self.plan, state.solver), first.size)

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
        self._consume(reply)
        self._note_checks()

    def fit_by(self, map_fits: Map) -> None:
        """From now on, the solver hands its fits to this."""
        self.plan = replace(self.plan, map=map_fits)

    def _consume(self, reply: Reply) -> None:
        state, agenda = self.state, self.state.agenda
        batch = state.window[0].batch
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
        agenda.settle(batch, reply.n_evals)
        state.n_placed += reply.n_evals
        if isinstance(batch, Survey):
            self._survey(batch.following(self.plan, reply.summary.logs, reply.summary.has_raised))
            return
        state.failures = state.failures.plus(reply.failures) if reply.failures else state.failures
        if isinstance(batch, Screen) or (isinstance(batch, Probe) and reply.summary is None):
            works = isinstance(batch, Screen) and len(reply.summary)
            self.plan.add(Probe(u=reply.summary) if works else Screen.following(self.plan, state.failures.first))
            return
        if isinstance(batch, Probe):
            state.signature = replace(reply.summary, state_floor=self.job.state_floor)
            self.plan = replace(self.job.plan(state), map=self.plan.map)
            self._survey(self.job.survey(self.plan) or ())
            return
        assert state.solver is not None
        if reply.highest is not None:
            state.highest = reply.highest.merge(state.highest)
            state.ceiling = reply.highest.two_largest(state.ceiling)
        if reply.remote_nans is not None:
            state.remote_nans = reply.remote_nans.plus(state.remote_nans)
        if reply.extremes is not None:
            known = reply.extremes if state.extremes is None else state.extremes
            state.extremes = np.array(
                [np.minimum(known[0], reply.extremes[0]), np.maximum(known[1], reply.extremes[1])]
            )
        state.n_nonfinite += reply.n_nonfinite
        state.log_boundary_mass = np.maximum(state.log_boundary_mass, reply.log_boundary_mass)
        state.size = _first_sizes(state.size, reply.size, self.plan.outputs)
        estimate = state.solver.tell(self.plan, batch, reply.summary)
        self._drop_withdrawn()
        self._record(estimate)

    def _drop_withdrawn(self) -> None:
        """Take out of the window the batches that the solver no longer wants, and close up the places of the rest."""
        state, withdrawn = self.state, self.state.agenda.withdrawn
        if not withdrawn:
            return
        kept = [entry for entry in state.window if not any(is_within(entry.batch.activity, each) for each in withdrawn)]
        place = state.n_placed
        for entry in kept:
            entry.place = place
            place += entry.batch.size
        state.window = deque(kept)
        withdrawn.clear()
        self.n_withdrawals += 1

    def _record(self, estimate: Estimate | None) -> None:
        state, agenda = self.state, self.state.agenda
        if estimate is not None:
            state.first = state.first or replace(estimate, tail=None)
            estimate = estimate.allowing_boundary(state.log_boundary_mass, state.first)
            if not isinstance(self.job.problem, LimitState):
                estimate = estimate.allowing_rounding(state.size, self._epsilon(estimate))
            fewest = max(estimate.fewest, self.plan.problem.signature.evals_for_states, FLAT if self.is_constant else 0)
            estimate = replace(estimate, fewest=fewest)
            state.estimate = estimate = _doubted(estimate, state.diverges)
            state.history.append((agenda.n_evals, *headline(self.plan, estimate), estimate.stage))
        self._go_on(judge=estimate is not None)

    def _epsilon(self, estimate: Estimate) -> Any:
        """The relative rounding of a value. That of a logarithm grows with its size."""
        epsilon = self.plan.problem.signature.epsilon
        epsilon = epsilon and max(epsilon, self.job.problem.domain.single_step())  # The points may be rounded too.
        if not (epsilon and self.job.problem.log):
            return epsilon
        return epsilon * (1 + np.abs(np.nan_to_num(Scaled(estimate.value, estimate.exponent).log(), neginf=0)))

    def _survey(self, following: Survey | tuple[Stretch, ...]) -> None:
        """Take the next look at the limits, or start the method on what they have shown."""
        if isinstance(following, Survey):
            self.plan.add(following)
            return
        assert self.state.signature is not None
        self._record(self._start(replace(self.state.signature, stretches=following)))

    def _start(self, signature: Signature) -> Estimate | None:
        if signature.stretches:  # The first sample's points are other ones now.
            self.state.n_forfeited = sum(batch.size for batch in first_sample(self.job, self.plan))
        self.state.signature = signature
        self.plan = replace(self.job.plan(self.state), map=self.plan.map)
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
        if self.status == "converged" and self.lacks_samples:
            self.status = None
        if self.status == "converged" and (look := self._last_look()) is not None:
            if plan.spent + look.size <= plan.max_evals - plan.reserve:
                self._put_first(look)
                self.status = None
            elif look.rays.gap * plan.spent < PRESSED:
                self.status = "max_evals"
        elif self.status is None and (self._is_unresolvable() or self.is_rounded):
            self.status = "max_evals"
        elif self.status is None:
            state.solver.ask(plan)
            self._drop_withdrawn()
            state.dealer.deal(plan)
            if not plan.pending or self._over_budget():
                self.status = "no_signal" if state.estimate is not None and is_zero(state.estimate) else "max_evals"

    @property
    def lacks_samples(self) -> bool:
        solver, estimate = self.state.solver, self.state.estimate
        if estimate and estimate.tail and (reservoir := estimate.tail.reservoir):
            return len(reservoir.u) < reservoir.size
        return solver is not None and solver.lacks_samples(self.plan)

    @property
    def is_rounded(self) -> bool:
        """Whether only f's own low precision keeps the error above the tolerance."""
        estimate, goal = self.state.estimate, self.plan.goal
        if (
            estimate is None
            or goal.spends_budget
            or estimate.verdict is not None
            or not self.plan.problem.signature.epsilon
        ):
            return False
        unmet = goal.shortfalls(estimate) > 1
        is_floor = (goal.error(estimate) <= estimate.rounding) & (goal.tolerance(estimate) < 0.6 * estimate.rounding)
        return bool(unmet.any() and is_floor[unmet].all() and self.plan.spent >= estimate.fewest)

    @property
    def is_constant(self) -> bool:
        """Whether an integrand has had the same value at every point, though its weighted values differ."""
        extremes = self.state.extremes
        return extremes is not None and type(self.job.problem) is Problem and bool((extremes[0] == extremes[1]).all())

    @property
    def has_levelled_off(self) -> bool:
        """Whether separate batches have found about the same highest value, as they do under a bounded f."""
        ceiling = self.state.ceiling
        return ceiling is not None and bool((ceiling[0] >= ceiling[1] - LEVEL).all())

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
        return None if rays is None else PoleCheck(rays=rays)

    def _over_budget(self) -> bool:
        """A run has asked for more than it may spend only after a last look, or if continued with a lower cap."""
        state, plan = self.state, self.plan
        if plan.spent + plan.pending <= plan.max_evals:
            return False
        batch = state.window[0].batch if state.window else state.agenda.batches[0].split(plan.block)[0]
        return plan.spent + batch.size > plan.max_evals


def _first_sizes(known: Scaled | None, new: Scaled | None, outputs: int) -> Scaled | None:
    if new is None or (known is not None and known.data.all()) or len(new.data) < outputs:
        return known
    new = Scaled(new.data[:outputs], new.exponent[:outputs])  # Those of controls may follow.
    if known is None:
        return new
    return Scaled(np.where(known.data, known.data, new.data), np.where(known.data, known.exponent, new.exponent))


def _doubted(estimate: Estimate, diverges: bool) -> Estimate:
    return replace(estimate, doubts=(*estimate.doubts, DIVERGES)) if diverges else estimate
