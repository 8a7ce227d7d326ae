"""All that a run knows. The same code goes on from it with an undisturbed run's bits."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.agenda import Agenda
from distmc.batches.batch import Batch, Reply
from distmc.batches.solver import Solver
from distmc.checkpoints.fingerprint import Fingerprint
from distmc.problem.signature import Signature
from distmc.runtime.background import Dealer
from distmc.statistics.derived import Derived
from distmc.statistics.failures import Failures
from distmc.statistics.highest import HighestPoint
from distmc.statistics.remote_nans import RemoteNans
from distmc.statistics.scaled import Scaled
from distmc.statistics.values import Values
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored


@dataclass
class Entry(Stored):
    """A batch that the scheduler has taken, and what has come back of it."""

    batch: Batch
    place: int  # Of its first point, in the run.
    reply: Reply | None = None
    slices: list[tuple[int, Values]] = field(default_factory=list)

    @property
    def n_returned(self) -> int:
        return self.reply.n_evals if self.reply else sum(len(values.raw) for _, values in self.slices)


@dataclass(frozen=True)
class EarlyAnswers(Stored):
    """The function's `Answers` at points that the run has not asked for yet."""

    values: Array
    seconds: Array
    derived: Derived | None
    failures: dict[int, str]


@dataclass
class Unclaimed(Stored):
    """What was evaluated ahead of the run. It depends on timing, so no decision of the run may read it."""

    answers: dict[int, EarlyAnswers] = field(default_factory=dict)  # By a hash of their points.
    n_points: int = 0  # With those that failed, or have yet to come back.


@dataclass(frozen=True)
class Continuation(Stored):
    """The last time that the run went on from a portable layer."""

    number: int  # From 1. It names the streams, so that no random number serves twice.
    release: str
    n_evals: int
    n_unused: int  # Evaluations that were paid for and that no portable layer could hold.
    details: str  # As JSON. These and the regions are the stored result's, and stand until there is a new estimate.
    regions: dict[str, Array]


@dataclass
class State(Stored):
    agenda: Agenda = field(default_factory=Agenda)
    dealer: Dealer = field(default_factory=Dealer)
    window: deque[Entry] = field(default_factory=deque)
    signature: Signature | None = None
    solver: Solver | None = None
    estimate: Estimate | None = None
    first: Estimate | None = None
    tolerance: tuple[float, ...] = ()  # What the estimate's verdict was about.
    history: list[tuple[int, float, float, str]] = field(default_factory=list)
    fingerprint: Fingerprint = field(default_factory=Fingerprint)
    n_placed: int = 0  # The evaluations that were told, but for last looks, which cut in ahead of the others.
    n_nonfinite: int = 0
    remote_nans: RemoteNans | None = None
    failures: Failures = field(default_factory=Failures)
    log_boundary_mass: Array | float = -np.inf
    highest: HighestPoint | None = None  # Since the last look for a divergence.
    ceiling: Array | None = None  # The two largest of the batches' highest ln |f|, as (2, outputs).
    extremes: Array | None = None  # Of f's own values, if the weights of rare states would hide that they are equal.
    diverges: bool = False
    size: Scaled | None = None  # About the mean of |f|, from the first batch in which each output was not zero.
    n_returned: int = 0  # Evaluations that came back, wanted or not.
    unclaimed: Unclaimed = field(default_factory=Unclaimed)
    n_forfeited: int = 0  # The size of a first sample that may have run ahead of a change of variable, in vain.
    continuation: Continuation | None = None
