"""Importance sampling from a mixture of flows, in rounds, each followed by a walk of the chains.

The estimate is the mean weight of all draws since the proposal last changed, so it is unbiased. It is trusted once the
chains find nothing beyond the draws, and ln Z has stopped moving from one proposal to the next.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.evidence import lessons, settings
from distmc.methods.evidence.chains import Chains
from distmc.methods.evidence.lessons import Lesson
from distmc.methods.evidence.requests import Evaluated, Request
from distmc.methods.evidence.tally import Tally
from distmc.samplers.flows.flow import Flow
from distmc.samplers.flows.mixture import FlowMixture, to_cube
from distmc.statistics.posterior import Posterior
from distmc.statistics.weights import log_sum, normalised
from distmc.stopping.estimate import Estimate
from distmc.stopping.student import UNUSABLE
from distmc.stored import Array, Stored

UNCHECKED = "the budget ended before chains could check that the samples cover the posterior. Raise max_evals"
LEARNING = "the samples do not yet cover all of the posterior, so ln Z is probably too low. Raise max_evals"
FEW_POINTS = "the estimate rests on a few heavy points, so the true error may be far larger. Raise max_evals"

EASY = 0.5  # An efficiency at which a first proposal needs no second to confirm it, nor a second walk.
HARD, UNLEARNED = 4, 0.15  # The first proposal's inefficiency; and a share of rtol.
LAG = 5  # Times what the chains have reached beyond the draws: they are slow to fill a place.
DRIFT_NOISE = 0.5  # Of the draws' standard error: the bridge is steadier than they are.
SLOW, SLOW_RISE = 5, 0.1  # Proposals, and what ln Z has gained since the second.
CREEP = 0.4  # Of what the last two of those gained: so much may be yet to come.
UNSEEN_TERMS = (0.3, 0.7), (0, 2)  # At these tail indices, so many terms as large as the largest are an error.
FEW_SHARE = 0.004  # Of the estimate, in one draw. Less is harmless under any tail.
STATES, APART = 6, 0.7  # The most that one walk gives of each chain, and the movement from one to the next.
GROWTHS = (3, 10), (0, 0.14, 0.26)  # Beyond these inefficiencies, ln of the next round's growth.
MOST_GROWTH, LONGEST_WALK, LARGEST_NUMBERS = 16, 100, 2**22
WORTH_REFITTING, STALE = 2.0, 1.15  # The rounds that must be affordable; and the gain that two refits must make.
STRAY = math.log(30)  # A weight over Z from which a point is worth a climb.


@dataclass(frozen=True)
class Mark(Stored):
    """How one proposal did."""

    log_z: float
    noise: float
    inefficiency: float


@dataclass
class Walking(Stored):
    """A round's draws, and the walk that follows them."""

    z: Array
    log_l: Array
    log_w: Array
    n_steps: int
    n_left: int
    states: list[tuple[Array, Array]] = field(default_factory=list)


@dataclass
class Sampling(Stored):
    proposal: FlowMixture
    chains: Chains | None = None
    tally: Tally = field(default_factory=Tally)
    earlier: Posterior | None = None  # The samples of the last proposal.
    lessons: list[Lesson] = field(default_factory=list)
    marks: list[Mark] = field(default_factory=list)  # The last is this proposal's, once it has had a round.
    log_ratio: Array | None = None  # Of the draws under way.
    walking: Walking | None = None

    @property
    def log_z(self) -> float:
        return self.marks[-1].log_z if self.marks else -math.inf

    @property
    def drift(self) -> float:
        """How far ln Z has risen since the last proposal, or lies below an earlier one's, beyond noise."""
        if len(self.marks) < 2:
            return 0.0 if self.tally.efficiency > EASY else 1.0
        *before, now = self.marks
        rise = now.log_z - before[-1].log_z - DRIFT_NOISE * now.noise
        fall = max(mark.log_z - now.log_z - 3 * math.hypot(mark.noise, now.noise) for mark in before)
        creep = CREEP * (now.log_z - before[-2].log_z) if self.was_slow else 0
        return max(rise, fall, creep, 0)

    @property
    def was_slow(self) -> bool:
        """Whether the proposals have gained on the posterior little by little, as they do down a funnel."""
        if len(self.marks) < SLOW:
            return False
        second = self.marks[1]
        return self.log_z > second.log_z + SLOW_RISE + 2 * min(second.noise, SLOW_RISE)

    @property
    def missing(self) -> float:
        """The share of Z that the estimate may lack."""
        return min(LAG * self.tally.unreached + self.drift, 1)

    def doubts(self, plan: Plan) -> tuple[str, ...]:
        tally = self.tally
        if tally.samples is None:
            return ()
        few = tally.largest_share > FEW_SHARE and tally.tail.index()[0] >= UNUSABLE
        covered = (LEARNING,) if self.missing > settings.tolerated(plan) else () if tally.states else (UNCHECKED,)
        return covered + (FEW_POINTS,) * bool(few)

    def estimate(self, plan: Plan, unfound: float) -> Estimate:
        """Its error allows for what may be missing, of which the share `unfound` is on peaks that nobody has seen."""
        tally, plain = self.tally, Estimate.of_mean(self.tally.moments, self.tally.tail)
        unseen = tally.largest_share * float(np.interp(tally.tail.index()[0], *UNSEEN_TERMS))
        # Where the proposal had much to learn, its learning has ended with a little left.
        was_hard = bool(self.marks) and self.marks[0].inefficiency > HARD
        unlearned = UNLEARNED * (min(plan.goal.rtol, settings.USUAL_RTOL) or settings.FINE_RTOL) * was_hard
        error = np.hypot(plain.standard_error, plain.value * math.hypot(unseen + self.missing, unfound, unlearned))
        return replace(plain, standard_error=error, bias=0.0, tail=None, doubts=self.doubts(plan), fewest=0)

    def need(self, plan: Plan, unfound: float) -> float:
        """The further draws that the tolerance and the samples seem to take."""
        size, samples = self.tally.size, self.tally.samples
        if samples is None:
            return size
        for_samples = size * (settings.n_samples(plan) / samples.size - 1)
        return max(plan.goal.evals_needed(self.estimate(plan, unfound), size) - size, for_samples, 0)

    def round_size(self, plan: Plan) -> int:
        growth = sum(GROWTHS[1][np.searchsorted(GROWTHS[0], mark.inefficiency)] for mark in self.marks)
        return int(settings.first_round(plan) * math.exp(min(growth, math.log(MOST_GROWTH))))

    def walk_length(self, plan: Plan) -> int:
        """A walk costs about as much as its round."""
        return max(settings.n_steps(plan), min(self.round_size(plan) // settings.n_chains(plan), LONGEST_WALK))

    def should_refit(self, plan: Plan, need: float) -> bool:
        if not self.lessons or not self.tally.size:
            return False
        cost = self.round_size(plan) + settings.n_chains(plan) * self.walk_length(plan)
        if {LEARNING, FEW_POINTS} & set(self.doubts(plan)):
            return plan.remaining >= cost
        if self.missing > 2 * self.tally.noise and self.tally.size > plan.spent / 3:  # More draws would not help.
            return plan.remaining >= WORTH_REFITTING * (cost + self.tally.size)
        past = [mark.inefficiency for mark in self.marks]
        improving = len(past) < 3 or min(past[:-2]) > STALE * min(past[-2:])
        # A fit that had stopped improving is tried again once its draws have cost as much as all before them.
        due = improving or (self.tally.size > plan.spent / 2 and not plan.goal.spends_budget)
        kept = past[-1] ** -0.5  # Of the draws, if a refit goes halfway to a perfect proposal.
        saving = min(need, plan.remaining) * (1 - 1.1 * kept) - self.tally.size * kept / 2
        return due and saving > cost and plan.remaining >= WORTH_REFITTING * cost + self.tally.size

    def ask(self, plan: Plan, need: float, fills: bool = False) -> Request | None:
        """If it only `fills` the workers' time beside the climbs, its rounds do not grow, since each holds those up."""
        rng, tally = plan.stream.generator("sampling", plan.spent, plan.pending), self.tally
        if self.walking is not None and self.chains is not None:
            return Request("steps", self.chains.propose(self.proposal, rng), self.proposal.cut)
        if self.should_refit(plan, need):
            self.change(lessons.refit(self.proposal, self.lessons, rng))
        size: float = self.round_size(plan)
        if self.tally.size:
            size = min(max(1.1 * need, tally.size / 4, settings.SMALLEST_ROUND), max(2 * tally.size, size))
        size = max(size * (not (fills and self.tally.size)), plan.min_round)
        reserve = 0 if self.tally.states else settings.n_chains(plan) * self.walk_length(plan)
        size = int(min(size, LARGEST_NUMBERS // plan.dim, plan.remaining - min(reserve, plan.remaining // 3)))
        if size < (1 if self.tally.size else 2):
            return None
        # A Latin hypercube, whose error the formula for independent points bounds. That of Sobol' points it does not.
        cells = rng.permuted(np.tile(np.arange(size), (plan.dim + 1, 1)), axis=1)
        z, self.log_ratio = self.proposal.quantiles(((cells + rng.random(cells.shape)) / size).T)
        return Request("draws", z, self.proposal.cut)

    def tell(self, plan: Plan, points: Evaluated) -> bool:
        """Returns whether that ends a round."""
        rng = plan.stream.generator("told", plan.spent)
        if (walking := self.walking) is None:
            walking = self.walking = self.take_draws(plan, points, rng)
        elif self.chains is not None:
            self.chains.settle(points, rng)
            walking.n_left -= 1
            if not walking.n_left % max(walking.n_steps // STATES, 1):
                walking.states.append((self.chains.z, self.chains.log_l))
        if walking.n_left and self.chains is not None and len(self.chains) <= plan.remaining:
            return False
        self.walking = None
        if self.chains is not None:
            self.learn(walking, self.chains, rng)
        return True

    def take_draws(self, plan: Plan, points: Evaluated, rng: np.random.Generator) -> Walking:
        assert self.log_ratio is not None
        log_w, self.log_ratio, tally, samples = points.log_l - self.log_ratio, None, self.tally, None
        if log_w.max() > -np.inf:
            samples = Posterior(to_cube(points.z, self.proposal.cut), normalised(log_w), points.log_l, points.derived)
        tally.add(log_w, samples, int(settings.n_samples(plan)), rng)
        self.enlist(plan, points, np.flatnonzero(log_w > -np.inf), rng)
        if self.chains is not None:
            # Without the heaviest two, which may be far beyond all that the chains have seen.
            usual = float(log_sum(np.append(np.sort(log_w)[:-2], -np.inf))) - math.log(len(log_w))
            self.chains.log_z = max(usual, self.log_z, float(log_w.max()) - 100, -1e300)
            self.chains.hop(self.proposal, points, log_w, rng)
        n_steps = 0 if tally.states and tally.efficiency > EASY else self.walk_length(plan)
        return Walking(points.z, points.log_l, log_w, n_steps, n_steps)

    def enlist(self, plan: Plan, points: Evaluated, alive: Array, rng: np.random.Generator) -> None:
        """Start the chains at draws. If the budget has grown since, copy some."""
        count = settings.n_chains(plan)
        if self.chains is None and len(alive):
            rows = rng.choice(alive, count, replace=len(alive) < count)
            self.chains = Chains(points.z[:, rows], points.log_l[rows])
        elif self.chains is not None and len(self.chains) < count:
            rows = np.arange(count) % len(self.chains)
            self.chains = replace(self.chains, z=self.chains.z[:, rows], log_l=self.chains.log_l[rows])

    def learn(self, walking: Walking, chains: Chains, rng: np.random.Generator) -> None:
        stride = min(max(round(len(walking.states) * APART / max(chains.movement, 1e-9)), 1), STATES)
        states = walking.states[::-stride] or [(chains.z, chains.log_l)]
        z, log_l = np.hstack([z for z, _ in states]), np.concatenate([log_l for _, log_l in states])
        own, tally = log_l - self.proposal.log_ratio(z), self.tally
        tally.states += [np.array([own, chains.log_umbrella(own)])] * bool(walking.states)
        points = Evaluated(np.hstack([walking.z, z]), np.append(walking.log_l, log_l))
        log_w = np.append(walking.log_w, own)
        lesson = Lesson.of(points, log_w, chains.log_umbrella(log_w), len(walking.log_w), rng)
        self.lessons = [*self.lessons, lesson][-lessons.MOST_REMEMBERED :]
        mark = Mark(lesson.log_z, tally.noise, max(lesson.inefficiency, 1 / max(tally.efficiency, 1e-9)))
        if (share := len(walking.log_w) / tally.size) < 1 and self.marks:
            last = self.marks.pop().log_z
            mark = replace(mark, log_z=last + share * (mark.log_z - last))
        self.marks.append(mark)

    def strays(self) -> Evaluated:
        """The points of the last round whose weights are far too large."""
        last = self.lessons[-1]
        rows = np.flatnonzero(last.log_l - self.proposal.log_ratio(last.z) > last.log_z + STRAY)
        return Evaluated(last.z[:, rows], last.log_l[rows])

    def add(self, flows: list[Flow], log_masses: Array) -> None:
        """Give the proposal further flows, for mass that its lessons know nothing of."""
        old, shares = self.proposal, np.exp(np.minimum(log_masses - self.log_z, 0) / 2) / len(flows) ** 0.5
        self.change(FlowMixture.of([*old.flows[:-1], *flows], np.append(old.shares[:-1], shares), old.dim, old.cut))
        if log_sum(log_masses) > self.log_z - 3:
            self.lessons = []

    def change(self, proposal: FlowMixture) -> None:
        self.proposal, self.earlier, self.tally = proposal, self.tally.samples or self.earlier, Tally()
