"""A pass takes one population from the prior to the integrand."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special

from distmc.batches.plan import Plan
from distmc.methods.chains.kernels import ProposalFitter, Tuning, Walk
from distmc.methods.chains.population import Population, Summary, TrialPoints
from distmc.samplers.mixture import Gaussians
from distmc.samplers.mixture_fit import points_needed
from distmc.sequences.streams import Stream
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.statistics.weights import log_sum
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import ALL_ZERO
from distmc.stored import Array, Stored

FEWEST = 64
MOST_STEPS = 100  # Of the chains on one level.
UNFINISHED = (
    "the budget ended before the chains reached the bulk of the integral, so it may be far larger. Raise max_evals"
)
STUCK = "the chains moved too little to forget where they started, so the error bar may be too small"


@dataclass(kw_only=True)
class Pass(Stored):
    """It begins with prior draws until enough lie on the support. Then its two halves walk level by level, in turn."""

    size: int
    stream: Stream = Stream(0)  # noqa: RUF009 (frozen). A pass read from a portable layer gets its own in `resume`.
    movement: float = 2.5  # How thoroughly the chains mix on each level.
    most_steps: int = MOST_STEPS
    log_floor: float = -math.inf
    draws: list[Population] = field(default_factory=list)
    n_drawn: int = 0
    n_zeros: int = 0
    log_scale: Array | None = None
    floor: float = -math.inf  # Sizes up to this count as zero.
    log_support: float = 0.0
    support_variance: float = 0.0
    fitters: list[ProposalFitter] = field(default_factory=list)
    tunings: list[Tuning] = field(default_factory=lambda: [Tuning(), Tuning()])
    walks: list[Walk] = field(default_factory=list)
    arrived: list[Summary] = field(default_factory=list)
    movements: list[float] = field(default_factory=list)
    n_choices: int = 0
    cost: int = 0
    estimate: Estimate | None = None
    posterior: Posterior | None = None
    finished: bool = True

    def begin(self, plan: Plan, points: Population) -> None:
        """Go on from independent prior draws on the support, of which there may be fewer than `size`."""
        raise NotImplementedError

    def next_level(self, plan: Plan) -> None:
        """The walks have ended: start others, or conclude."""
        raise NotImplementedError

    def successor(self, size: int, stream: Stream) -> "Pass":
        raise NotImplementedError

    def details(self) -> dict[str, Any]:
        return {}

    def moved(self, walk: Walk) -> float:
        return walk.movement

    def rng(self) -> np.random.Generator:
        self.n_choices += 1
        return self.stream.generator(self.n_choices)

    def request(self, plan: Plan, z: Array, tag: int) -> None:
        plan.add(TrialPoints(z=z, tag=tag))
        self.cost += len(z)

    def first_draws(self, plan: Plan) -> int:
        return self.size

    def start(self, plan: Plan) -> None:
        n = min(max(self.first_draws(plan), min(self.n_drawn // 2, 2**22 // plan.dim)), plan.remaining)
        self.request(plan, self.rng().standard_normal((n, plan.dim)), -1)

    def resume(self, plan: Plan, stream: Stream) -> None:
        """Go on with other random numbers, from the trial points that were not yet judged."""
        self.stream = stream
        for tag, walk in enumerate(self.walks):
            if walk.trial is not None:
                plan.add(TrialPoints(z=walk.trial, tag=tag))
        if self.estimate is None and not self.walks and plan.remaining:
            self.start(plan)

    @property
    def n_unjudged(self) -> int:
        """Evaluated trial points that wait for the rest of their step."""
        return sum(len(logs) for logs, _, _ in self.arrived)

    def tell(self, plan: Plan, batch: TrialPoints, summary: Summary) -> None:
        if self.log_scale is None:
            means = log_sum(summary[0]) - math.log(batch.size)
            self.log_scale = np.where((means > -np.inf) & (plan.outputs > 1), means, 0.0)
        if batch.tag < 0:
            self.draws.append(Population.of(batch.z, [summary], self.log_scale, self.log_floor))
            self.n_drawn += batch.size
            if not plan.pending:
                self.look_at_draws(plan)
            return
        walk = self.walks[batch.tag]
        assert walk.trial is not None
        self.arrived.append(summary)
        if self.n_unjudged < len(walk.trial):
            return
        walk.settle(Population.of(walk.trial, self.arrived, self.log_scale, self.log_floor), self.rng())
        self.arrived = []
        if self.moved(walk) < self.movement and walk.n_steps < self.most_steps and len(walk.chains) <= plan.remaining:
            self.request(plan, walk.propose(self.rng()), batch.tag)
        elif not plan.pending:
            self.movements += [self.moved(walk) for walk in self.walks]
            self.next_level(plan)

    def look_at_draws(self, plan: Plan) -> None:
        points = Population.concatenate(self.draws)
        heights, low = points.log_size, points.log_size.min()
        # A value that several points share, far below all the others, stands in for zero.
        if (heights == low).sum() > 1 and low + 100 < heights[heights > low].min(initial=np.inf) < np.inf:
            self.floor = max(self.floor, float(low))
        hits = points[heights > self.floor]
        all_zero = not len(hits)
        constant = len(hits) == len(points) and low == heights.max() and bool((points.unit == points.unit[0]).all())
        searching = all_zero or (constant and not self.n_zeros)  # Points that are all alike may hide a rare event.
        self.n_zeros += len(points) - len(hits)
        self.draws = [hits]
        enough = self.n_drawn >= ALL_ZERO if searching else len(hits) >= max(self.size // 8, FEWEST)
        if not enough and plan.remaining >= (1 if searching else max(self.cost, 2 * self.size)):
            self.start(plan)
        elif searching:
            self.conclude(plan, float(low), points.unit[0], np.zeros(plan.outputs), points, heights)
        else:
            self.draws, self.fitters = [], [ProposalFitter.prior(plan.dim) for _ in range(2)]
            if self.n_zeros:
                self.measure_support(len(hits))
            self.begin(plan, hits[np.arange(max(len(hits), 2)) % len(hits)])

    def measure_support(self, hits: int) -> None:
        self.log_support, self.support_variance = math.log(hits / self.n_drawn), 1 / hits - 1 / self.n_drawn

    def proposals(self, halves: list[Population], weights: list[Array]) -> list[Gaussians]:
        """A proposal for each half of the population, fitted to the other half."""
        return [
            self.fitters[k].fit(halves[1 - k].z, weights[1 - k], halves[k].z, weights[k], self.rng()) for k in (0, 1)
        ]

    def walk(self, plan: Plan, walks: list[Walk]) -> bool:
        """Start these walks, if the budget allows."""
        if sum(len(walk.chains) for walk in walks) > plan.remaining:
            return False
        self.walks = walks
        for tag, walk in enumerate(walks):
            self.request(plan, walk.propose(self.rng()), tag)
        return True

    @property
    def autocorrelation_time(self) -> float:
        """The integrated autocorrelation time: the factor by which imperfect mixing raises a variance."""
        correlation = float(np.mean(np.exp(-np.array(self.movements or [np.inf]))))
        return (1 + correlation) / max(1 - correlation, 0.02)

    def conclude(
        self, plan: Plan, log_z: float, unit: Array, variance: Array, points: Population, log_w: Array
    ) -> None:
        """The integral is exp(log_z) times `unit`, with this variance in the same units, on the support."""
        assert self.log_scale is not None
        scale = Scaled.exp((log_z + self.log_support + self.log_scale)[None])
        error = np.sqrt(variance + self.support_variance * np.abs(unit) ** 2)
        cautions = (STUCK,) * (self.autocorrelation_time > 3) + self.cautions()
        doubts = () if self.finished else (UNFINISHED,)
        self.estimate = Estimate(
            unit * scale.data[0], error * scale.data[0], scale.exponent, self.size, doubts=doubts, cautions=cautions
        )
        log_l = points.log_size
        if self.log_floor > -math.inf:
            log_l = log_l + np.log(np.maximum(np.abs(points.unit[:, 0]), 1e-300))
        self.posterior = Posterior.of(special.ndtr(points.z), log_w, self.rng(), log_l, points.derived)
        self.walks, self.fitters = [], []

    def cautions(self) -> tuple[str, ...]:
        return ()


def first_size(plan: Plan, share: float = 1.0) -> int:
    """Enough chains for each half to fit a proposal, within a budget that must pay for many levels."""
    wanted = max(1024, 8 * points_needed(min(plan.dim, 64)), plan.min_round)
    affordable = plan.max_evals / (40 + 25 * plan.dim)
    size = min(wanted, affordable, max(share * affordable, 4 * points_needed(plan.dim)))
    return max(int(size) // 32 * 32, FEWEST)
