"""The candidates' base classes. Each learns a design from the store, and a builder also from nodes of its own."""

import math
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from distmc.adapt.store import Evaluations, WeightedSample
from distmc.batches.batch import Batch
from distmc.batches.nodes import Nodes
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.batches.solver import Work
from distmc.methods.auto import settings
from distmc.samplers.base import PointSet, Sampler
from distmc.samplers.mixture_fit import ARRIVED, points_needed
from distmc.statistics.scaled import Scaled
from distmc.statistics.weights import effective_size, temper_weights
from distmc.stored import Array, Stored

# As in the cross-entropy method, a fit follows an elite of the points: the effective size of the tempered weights.
ELITE_SHARE = 0.03  # Of the last round. A small elite climbs fast.
ELITE_POINTS = 30  # The least elite, besides two points for each axis. Fewer would collapse the fit.
MOST_ELITE_SHARE = 0.2  # Of a small round. A larger elite would hardly climb.
SETTLED_POINTS = 20  # The effective size from which untempered weights are taken to cover the integrand.
AMPLE_FITS = 3  # A richer map than one Gaussian needs this many times its points.
NEGLIGIBLE = 1e-3  # A weight below this share of the mean changes no fit.

PROBE_SHARE = 1 / 40  # Of the run: what a builder may spend on a first look, which is usually in vain.
TRIAL_SHARE = 1 / 16  # Of the run: what a builder may spend before it has to show progress.
FEW_ANCHORS = 12  # The fewest whose spread says how wide the integrand is.
NARROW = 0.01  # A share of an axis that is too small for random points to check.
SMOOTH = 1e-4  # A relative error of interpolation that no jump or kink would allow.
SLOWEST_RATE = 0.3  # The power of its evaluations at which any builder's error is taken to fall.


@dataclass(frozen=True)
class TrainingSet:
    """The weighted points that candidates are fitted to, without those where f is zero."""

    points: PointSet
    log_size: Array  # ln |f|
    log_w: Array  # The logarithms of the importance weights.
    w: Array  # Those weights, tempered while a few carry all the mass, so that a fit steps towards the peak.
    settled: bool  # Whether the points cover the integrand, and not just the way to it.
    rng: np.random.Generator
    sample: WeightedSample  # With the zeros too.
    seconds: float = 0.0  # That a fit may take beyond the usual.

    @staticmethod
    def of(sample: WeightedSample, n_recent: int, rng: np.random.Generator) -> "TrainingSet":
        """From a sample of the store, to which the last round added `n_recent` points."""
        alive = np.flatnonzero(sample.log_w > -np.inf)
        log_w = sample.log_w[alive]
        dim = sample.points.u.shape[1]
        n = min(n_recent, len(sample.log_w))
        w, power = temper_weights(log_w, max(ELITE_SHARE * n, min(ELITE_POINTS + 2 * dim, MOST_ELITE_SHARE * n)))
        settled = power > ARRIVED and effective_size(w) > min(SETTLED_POINTS, MOST_ELITE_SHARE / 2 * n)
        points = sample.points if len(alive) == len(sample.log_w) else PointSet(sample.points.u.T[:, alive].T)
        return TrainingSet(points, sample.log_size[alive], log_w, w, settled, rng, sample)

    @property
    def size(self) -> float:
        """The effective sample size of the tempered weights."""
        return effective_size(self.w)

    @property
    def ample(self) -> bool:
        """Whether the points are enough to fit more parameters than one Gaussian has."""
        return self.settled and self.size > AMPLE_FITS * points_needed(self.points.u.shape[1])

    def for_variance(self, log_q: Array) -> Array:
        """Logarithmic weights that also count how thin the density q is at each point.

        A fit to |f| itself has tails too light for the least variance. This moves it halfway towards f² / q.
        """
        if not self.settled:
            return self.log_w
        thinness = self.log_size - log_q
        return self.log_w + np.minimum(thinness, np.quantile(thinness, 1 - 2 / len(thinness))) / 2

    def heavy(self) -> tuple[Array, Array]:
        """The points whose weights count, and those weights."""
        rows = np.flatnonzero(self.w > NEGLIGIBLE / len(self.w))
        return self.points.u.T[:, rows].T, self.w[rows] / self.w[rows].sum()


@dataclass(kw_only=True)
class Candidate(Stored):
    """One way to learn a design. The candidates compete by the errors that are forecast for their designs."""

    smooth: ClassVar[bool] = False  # Whether its weighted values are as smooth as f, so that a control can follow them.
    evens: ClassVar[bool] = False  # Whether it gains by making points even, which no deviation shows.
    is_slow: ClassVar[bool] = False  # To fit.
    search_share: ClassVar[float] = 0  # Its weight among the samplers that look for a peak.
    name: str
    fitted: Any = None  # All that it has learned from the store.

    def suits(self, plan: Plan) -> bool:
        """Whether it can serve this problem's dimension and outputs."""
        return True

    def fit(self, data: TrainingSet) -> None:
        """Learn from these points, starting from the last fit."""

    def design(self) -> Design | None:
        """The design that it has learned so far, if any."""
        return self.fitted and Design(self.fitted)

    def extra_rate(self) -> float:
        """For a rotation, how much faster than with no map its error should fall."""
        return 0.0


@dataclass(kw_only=True)
class Given(Candidate):
    """A sampler that was learned elsewhere."""

    search_share: ClassVar[float] = 2


@dataclass(frozen=True)
class Aim(Stored):
    """What a builder is told for one cycle of work."""

    precision: float  # The relative error beyond which more work is wasted.
    anchors: Array  # Points (n, d) spread over where the integrand matters.
    sampler: Sampler  # The best way known to sample what a surrogate leaves.
    useful: float  # The relative size of residuals that would beat the best design so far.
    worth: float  # The evaluations that the run is expected to take.
    rival: float = math.inf  # The relative `error` that the best design so far would reach.
    known: Evaluations | None = None  # Some uniform points with their values, unless f is peaked.
    is_measured: bool = False  # Whether an earlier design of this builder has had its error measured.


def lacking(points: Array, held: Array) -> Array:
    """The rows of `points` that are not among those `held`, in order."""
    known = {row.tobytes() for row in held}
    return points[[row.tobytes() not in known for row in points]]


@dataclass(kw_only=True)
class Builder(Candidate):
    """A candidate that pays for values at nodes of its own choice, in cycles of several steps.

    It is an activity of the run, under its name. Each step is derived from the data that it holds, so it can go on
    from those data alone.
    """

    goes_first: ClassVar[bool] = False  # Whether it is so cheap that the others should wait for what it finds.
    starts_afresh: ClassVar[bool] = False  # Whether a cycle can use none of the nodes of the earlier ones.
    usual_rounds: ClassVar[int] = 2  # Of a cycle: its steps, one after another, and its check.
    spent: int = 0  # Its evaluations, in all cycles.
    limit: int = 0  # What `spent` may reach in this cycle.
    aim: Aim | None = None
    values: list[Scaled] = field(default_factory=list)  # At the first nodes of the step under way.
    exhausted: bool = False  # Whether more evaluations would not improve it.
    is_unfinished: bool = False  # Whether it was restored in the middle of a cycle, and has yet to go on.

    def begin(self, plan: Plan, aim: Aim, allowance: int) -> None:
        """Start a cycle that may take `allowance` evaluations, or go on with an unfinished one."""
        self.aim = aim
        self.limit = self.spent + allowance
        if not self.is_unfinished:
            self.prepare(plan, aim)
        self.is_unfinished = False
        self.step(plan.activity(self.name), aim)

    def pending(self, plan: Plan) -> int:
        """The evaluations that it waits for. With none, its cycle has ended."""
        return plan.activity(self.name).pending

    def tell(self, plan: Plan, batch: Batch, values: Scaled | None) -> bool:
        """Take a batch's values, or None if some were not finite. Returns whether the cycle has ended."""
        assert self.aim is not None
        own = plan.activity(self.name)
        self.spent += batch.size
        if values is None:  # Its nodes press closer to a singularity than the integrand's code can bear.
            self.exhausted = True
            own.withdraw()
            return True
        self.values.append(values)
        if not own.pending:
            self.step(own, self.aim)
        return not own.pending

    def room(self, plan: Plan) -> int:
        """The evaluations that its next step may take."""
        return min(self.limit - self.spent, plan.remaining // 2)

    def values_at(self, plan: Plan, nodes: Nodes) -> Scaled | None:
        """The values at all of a step's nodes. If some are lacking it returns None, and asks for them if it may."""
        n_told = sum(len(part.data) for part in self.values)
        if n_told == nodes.size:
            values = Scaled.concatenate(self.values)
            self.values = []
            return values
        if n_told:  # A step that was partly paid for is finished, whatever the cycle's limit.
            rest = nodes.split(n_told)[1]
            if rest is not None and rest.size <= settings.BUILDING_SHARE * plan.remaining:
                plan.add(rest)
        elif nodes.size <= self.room(plan):
            plan.add(nodes)
        return None

    def portable(self) -> Work:
        """Its data for a checkpoint. One that will not go on has no `nodes`."""
        nodes = None if self.exhausted else self.node_data() | {"values": self.values}
        return {"n_evals": self.spent, "design": self.design(), "nodes": nodes}

    def restore(self, plan: Plan, work: Work) -> None:
        """Take up what `portable` gave. It asks for nothing before the next `begin`."""
        self.spent = work["n_evals"]
        self.exhausted = work["nodes"] is None
        if work["design"] is not None:
            self.adopt(work["design"])
        if self.spent and not self.exhausted:
            self.values = list(work["nodes"]["values"])
            self.is_unfinished = self.load(plan, work["nodes"])

    def first_allowance(self, plan: Plan, aim: Aim) -> float:
        """The evaluations for its first cycle. With 0 it waits."""
        raise NotImplementedError

    def foreseen_sampler(self) -> Sampler | None:
        """The sampler of the design that this cycle will give, once it is nearly sure to give a winning one."""
        return None

    def least_rate(self, plan: Plan) -> float:
        """The power of its evaluations at which its error falls, at worst."""
        return SLOWEST_RATE

    def prepare(self, plan: Plan, aim: Aim) -> None:
        """Get ready for a new cycle."""

    def step(self, plan: Plan, aim: Aim) -> None:
        """Go as far as its data allow, and ask for the values that it lacks. Asking for none ends the cycle."""
        raise NotImplementedError

    def node_data(self) -> Work:
        """Its nodes, and their values or the coefficients that stand for those."""
        raise NotImplementedError

    def load(self, plan: Plan, nodes: Work) -> bool:
        """Take up what `node_data` gave. Returns whether those data are of a cycle that has not ended."""
        raise NotImplementedError

    def adopt(self, design: Design) -> None:
        """Take a stored design as its own."""
        raise NotImplementedError


@dataclass(kw_only=True)
class SurrogateBuilder(Builder):
    """A builder whose design subtracts a surrogate from the integrand."""

    usual_rounds: ClassVar[int] = 8
    built: Design | None = None  # By the last cycle, if that has ended well.

    def prepare(self, plan: Plan, aim: Aim) -> None:
        self.built = None

    def design(self) -> Design | None:
        return self.built

    def adopt(self, design: Design) -> None:
        self.built = design
