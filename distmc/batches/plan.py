"""The order of the batches, and the view of the job through which a solver asks for them."""

import math
from collections import deque
from dataclasses import dataclass, field

from distmc.batches.batch import Batch
from distmc.problem.integrand import Problem
from distmc.samplers.learned import Learned
from distmc.sequences.streams import Stream
from distmc.stopping.student import Goal
from distmc.stored import Stored

PORTION = 512  # Of deferred work: one call of 16 points for each of 32 workers.


@dataclass
class Agenda(Stored):
    """The batches that were asked for and not yet told, in the order in which they will be."""

    batches: deque[Batch] = field(default_factory=deque)  # Those that the scheduler has not yet taken.
    deferred: deque[Batch] = field(default_factory=deque)  # Pending too, but not yet in the order.
    n_evals: int = 0
    pending: int = 0
    withdrawals: int = 0


@dataclass(frozen=True)
class Plan:
    """A method's view of the job, through which it asks for work."""

    agenda: Agenda
    problem: Problem
    stream: Stream
    goal: Goal
    max_evals: int
    min_round: int
    eval_cost: float | None = None  # Seconds, as the user states them.
    n_samples: int = 0  # The effective sample size that the user wants of a posterior.
    learned: Learned | None = None  # By another run.
    rules: tuple[str, ...] = ()  # The proved rules that may run.
    defers: bool = False  # Whether what is added waits for `release`.

    @property
    def dim(self) -> int:
        return self.problem.domain.dim

    @property
    def outputs(self) -> int:
        return self.problem.signature.outputs

    @property
    def block(self) -> int:
        """The most points in a batch: a power of two that keeps arrays in cache, unless overhead would rule."""
        width = self.dim + self.outputs
        return floor_pow2(max(2**18 // width, min(2**21 // width, 1024), min(2**23 // width, 64), 16))

    @property
    def state_points(self) -> int:
        """The size of a first uniform look that meets every rare state of a discrete variable, if it is affordable."""
        return min(self.problem.signature.evals_for_states, floor_pow2(self.max_evals / 2))

    @property
    def spent(self) -> int:
        return self.agenda.n_evals

    @property
    def pending(self) -> int:
        return self.agenda.pending

    @property
    def remaining(self) -> int:
        """The evaluations that are neither spent nor asked for."""
        return max(self.max_evals - self.spent - self.pending, 0)

    def add(self, *batches: Batch) -> None:
        (self.agenda.deferred if self.defers else self.agenda.batches).extend(batches)
        self.agenda.pending += sum(batch.size for batch in batches)

    def release(self, n: float = math.inf) -> int:
        """Put about n deferred points in the order, to keep workers busy behind a short step. Returns how many."""
        deferred, released = self.agenda.deferred, 0
        while deferred and released < n:
            # Always at the same size, since the rest of a job cannot be split finer than its first batch was.
            job = deferred.popleft()
            batch, rest = job.split(min(PORTION, self.block)) if n < math.inf else (job, None)
            deferred.extendleft([] if rest is None else [rest])
            self.agenda.batches.append(batch)
            released += batch.size
        return released

    def withdraw(self) -> None:
        """Take back everything pending. In process it has cost nothing; on Ray, some run-ahead is discarded."""
        self.agenda.batches.clear()
        self.agenda.deferred.clear()
        self.agenda.pending = 0
        self.agenda.withdrawals += 1


def floor_pow2(n: float) -> int:
    return 1 << max(int(n), 1).bit_length() - 1


def ceil_pow2(n: int) -> int:
    return floor_pow2(2 * n - 1)
