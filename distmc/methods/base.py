"""The contract between methods and the loop that runs them."""

import math
from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from distmc.errors import InputError
from distmc.problem import probe
from distmc.problem.integrand import Problem
from distmc.sampling.posterior import Posterior
from distmc.sampling.samplers import Points, Sampler
from distmc.sampling.scaled import Scaled
from distmc.sampling.streams import Stream
from distmc.sampling.summit import Summit
from distmc.sampling.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import Goal
from distmc.stored import Array, Ints, Stored

PORTION = 512  # Of deferred work: one call of 16 points for each of 32 workers.


@dataclass(frozen=True)
class Reply(Stored):
    summary: Any
    n_evals: int
    n_nonfinite: int = 0
    brink: Array | float = -np.inf
    witness: tuple[Array, Array] | None = None
    summit: Summit | None = None


@dataclass(frozen=True, kw_only=True)
class Batch(Stored):
    """A description of work that gives the same summary wherever and whenever it runs."""

    tag: Any = None  # For the method to know its reply by.

    @property
    def size(self) -> int:
        """How many evaluations it takes."""
        raise NotImplementedError

    def split(self, block: int) -> tuple["Batch", "Batch | None"]:
        """The first batch of a long job, and the rest of it. Timing has no say in this."""
        return self, None

    def run(self, problem: Problem) -> Reply:
        raise NotImplementedError


@dataclass(frozen=True, kw_only=True)
class PointBatch(Batch):
    """A batch whose points are known in advance, so that a costly one can be evaluated in slices."""

    adaptive: ClassVar[bool] = True  # Whether its points may have been drawn towards a singularity.
    forgiving: ClassVar[bool] = False  # Whether values that are not finite go to `reduce`, as zeros and counted.

    def points(self) -> Points:
        raise NotImplementedError

    def reduce(self, points: Points, values: Values) -> Any:
        """The summary that the method is told."""
        raise NotImplementedError

    def run(self, problem: Problem) -> Reply:
        points = self.points()
        return self.reply(points, self.evaluate(problem, points.u))

    @classmethod
    def evaluate(cls, problem: Problem, u: Array) -> Values:
        values = (replace(problem, zero_nonfinite=True) if cls.forgiving else problem).evaluate(u)
        return problem.with_brink(u, values) if cls.adaptive else values

    def reply(self, points: Points, values: Values) -> Reply:
        n_nonfinite = 0 if self.forgiving else values.n_nonfinite
        summit = Summit.of(points.u, values) if self.adaptive else None
        return Reply(self.reduce(points, values), self.size, n_nonfinite, values.brink, values.witness, summit)


@dataclass(frozen=True, kw_only=True)
class RangeBatch(PointBatch):
    """The points from `start` to `stop` of some sequence."""

    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def cut(self, at: int) -> tuple[Self, Self | None]:
        return (self, None) if at >= self.stop else (replace(self, stop=at), replace(self, start=at))

    def split(self, block: int) -> tuple[Self, Self | None]:
        return self.cut(self.start + block)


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
        return floor_pow2(max(2**18 // width, min(2**21 // width, 1024), 16))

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


@dataclass(frozen=True)
class Regions(Stored):
    """Boxes in the unit cube, and each one's part of the integral as (regions, outputs)."""

    lower: Array
    width: Array
    value: Scaled
    standard_error: Scaled
    n_evals: Ints


class Proposal(NamedTuple):
    """A sampler whose weights never exceed `bound`, and a guess at the weighted values' root mean square."""

    sampler: Sampler
    bound: float
    rms: Scaled


class Solver(Stored):
    """A method's state. `ask` is called at the start and after every `tell`, and replies come in the order asked."""

    def ask(self, plan: Plan) -> None:
        """Add batches to the plan, within its remaining budget. The run ends when nothing is pending."""
        raise NotImplementedError

    def tell(self, plan: Plan, batch: Any, summary: Any) -> Estimate | None:
        """Take a batch's summary. An estimate that is returned goes to the stopping rule and the history."""
        raise NotImplementedError

    def regions(self) -> Regions | None:
        return None

    def details(self) -> dict[str, Any]:
        """Facts for the result, as JSON."""
        return {}

    def posterior(self) -> Posterior | None:
        return None

    def proposals(self, plan: Plan) -> list[Proposal]:
        """Samplers, learned so far, that could feed a proved rule."""
        return []


class Method(Stored):
    """A method's options."""

    name: ClassVar[str]
    proves: ClassVar[bool] = False  # Whether it can feed a proved rule.

    def check(self, problem: Problem, max_evals: int) -> None:
        """Refuse a job that the method cannot do, before any evaluation."""
        self.require(max_evals, 16)

    def describe(self) -> dict[str, Any]:
        return dict(vars(self))

    def require(self, max_evals: int, least: int) -> None:
        if max_evals < least + probe.MOST_POINTS:
            least += probe.MOST_POINTS
            needed = f"{least:,}" if least < 10**18 else f"10^{len(str(least)) - 1}" if least < 10**300 else "10^300"
            raise InputError(f"max_evals is {max_evals:,}, and {self.name} needs at least {needed} here")

    def start(self, plan: Plan) -> Solver:
        raise NotImplementedError

    def learner(self, plan: Plan) -> Solver:
        """A solver whose `proposals` are what is wanted of it."""
        return self.start(plan)


def floor_pow2(n: float) -> int:
    return 1 << max(int(n), 1).bit_length() - 1
