"""Importance sampling from a mixture of flows, in rounds, each followed by a walk of the chains.

The estimate is the mean weight of all draws since the proposal last changed, so it is unbiased. It is trusted once the
chains find nothing beyond the draws, and ln Z has stopped moving from one proposal to the next.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from distmc.adapt.importance import FEW_POINTS, ImportanceRounds, is_outlier
from distmc.adapt.modes import Mode
from distmc.batches.at_points import AtDrawnPoints, AtPoints
from distmc.batches.plan import Plan
from distmc.batches.solver import Work
from distmc.methods.evidence import proposals, settings
from distmc.methods.evidence.bridge import bridged
from distmc.methods.evidence.chains import Chains
from distmc.methods.evidence.diagnostics import EASY, Diagnostics, ProposalResult
from distmc.methods.evidence.rounds import ChainWalk, EvaluatedDraws
from distmc.samplers.flows.mixture import FlowMixture, from_cube, to_cube
from distmc.statistics.evaluated import EvaluatedPoints
from distmc.statistics.posterior import Posterior
from distmc.statistics.values import Values
from distmc.statistics.weights import log_sum, normalised, resample
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Stored

SAMPLING = "sampling"
UNCHECKED = "the budget ended before chains could check that the samples cover the posterior. Raise max_evals"
LEARNING = "the samples do not yet cover all of the posterior, so ln Z is probably too low. Raise max_evals"

GROWTH_POWER = 0.11  # Rounds grow by this power of each proposal's inefficiency: a hard posterior needs more points.
MOST_GROWTH = 16
LONGEST_WALK = 100  # Steps.
LARGEST_NUMBERS = 2**22  # Coordinates in one round.
REMEMBERED = 5  # The rounds that a refit learns from.
LEAST_GAIN = 1.12  # A factor on the efficiency. Less does not count as progress.


@dataclass
class Sampling(Stored):
    proposal: FlowMixture
    modes_seen: list[int]  # By their index in the catalogue: those that have a flow, or were found to need none.
    chains: Chains | None = None
    mean: ImportanceRounds = field(default_factory=ImportanceRounds)  # Of this proposal's draws.
    posterior: Posterior | None = None  # Those draws. Until there are any, the last proposal's.
    training: list[EvaluatedPoints] = field(default_factory=list)  # One weighted sample from each of the last rounds.
    diagnostics: Diagnostics = field(default_factory=Diagnostics)
    drawn: AtDrawnPoints | None = None  # The round's draws, while they are being evaluated,
    walk: ChainWalk | None = None  # and then its walk.
    told: list[Values] = field(default_factory=list)  # Of the batch under way.

    @staticmethod
    def start(plan: Plan, modes: dict[int, Mode], tempered: Posterior | None) -> "Sampling":
        sampling = Sampling(*proposals.first(plan, modes, tempered))
        if tempered is not None and tempered.log_l is not None:
            rows = resample(tempered.w, settings.n_chains(plan), plan.stream.generator("first chains"))
            sampling.chains = Chains(from_cube(tempered.u[rows], sampling.proposal.cut), tempered.log_l[rows])
        return sampling

    @property
    def samples(self) -> Posterior | None:
        """This proposal's draws."""
        return self.posterior if self.mean.has_signal else None

    @property
    def n_unjudged(self) -> int:
        """The values that have come for a part of the walk's step."""
        return sum(len(values.raw) for values in self.told) if self.walk else 0

    def estimate(self, plan: Plan, unfound_share: float) -> Estimate:
        """The mean weight. Its bias allows for what the draws may lack, and for that share on unfound peaks."""
        estimate = self.mean.estimate(plan.goal)
        if not self.mean.has_signal:
            return estimate
        missing = self.diagnostics.missing_share(self.mean)
        doubts = estimate.doubts
        if missing > settings.tolerated_share(plan):
            doubts = (LEARNING, *doubts)
        elif not self.diagnostics.has_walked:
            doubts = (UNCHECKED, *doubts)
        bias = estimate.bias + settings.MISSING_BOUND * (missing + unfound_share) * estimate.value
        if self.diagnostics.was_slow:  # Its gains may go on, at a size that the noise hides.
            bias = bias + estimate.standard_error
        return replace(estimate, bias=bias, doubts=doubts)

    def draws_needed(self, plan: Plan, unfound_share: float) -> float:
        """The further draws that the tolerance and the effective sample size seem to take."""
        if (samples := self.samples) is None:
            return self.mean.size
        for_samples = self.mean.size * (settings.n_samples(plan) / samples.size - 1)
        return max(self.mean.draws_needed(plan.goal, self.estimate(plan, unfound_share)), for_samples)

    def neglected(self, modes: dict[int, Mode]) -> list[Mode]:
        """The modes that the proposal has not yet been checked against, and that it neglects."""
        unseen = [mode for index, mode in modes.items() if index not in self.modes_seen]
        return proposals.neglected(self.proposal, self.diagnostics.log_z, unseen)

    def cover(self, modes: dict[int, Mode]) -> None:
        """Give the proposal a flow for each mode that it neglects."""
        if not self.diagnostics.results:
            return
        log_z = self.diagnostics.log_z
        if neglected := self.neglected(modes):
            self._change(proposals.with_modes(self.proposal, log_z, neglected))
            if log_sum(np.array([mode.log_mass for mode in neglected])) > log_z + math.log(settings.USUAL_RTOL):
                self.training = []  # Those points know nothing of this mass, so a refit to them would drop it again.
        self.modes_seen = sorted({*self.modes_seen, *modes})

    def outliers(self) -> tuple[Array, Array]:
        """The points (n, d) of the last round whose weights are far too large, and ln L there."""
        u, log_l = self.training[-1].u, self.training[-1].log_size
        assert log_l is not None
        rows = is_outlier(log_l - self.proposal.log_ratio(from_cube(u, self.proposal.cut)), self.diagnostics.log_z)
        return u[rows], log_l[rows]

    def ask_round(self, plan: Plan, needed: float, most: float = math.inf) -> None:
        """Refit the proposal if that pays, and ask for draws. Only a proposal's first round may exceed `most`."""
        own = plan.activity(SAMPLING)
        rng = own.stream.generator("draws", own.spent)
        if self._should_refit(plan, needed):
            row = self.proposal, self.training, self.diagnostics.log_z, own.stream.generator("refit", own.spent)
            self._change(*plan.map(proposals.refitted, [row]))
        size: float = self.mean.round_size(plan, self._usual_round(plan), needed)
        if self.mean.size:
            size = min(size, most)
        for_walk = 0 if self.diagnostics.has_walked else min(self._walk_cost(plan), plan.remaining // 3)
        size = int(min(size, LARGEST_NUMBERS // plan.dim, plan.remaining - for_walk))
        if size < 1 or self.mean.size + size < 2:
            return
        z, log_ratio = self.proposal.quantiles(_latin_hypercube(size, self.proposal.inputs, rng))
        self.drawn = AtDrawnPoints(u=to_cube(z, self.proposal.cut), log_weight=-log_ratio)
        own.add(self.drawn)

    def tell(self, plan: Plan, values: Values) -> bool:
        """Take a batch's values, and ask for the walk's next step. Returns whether that ends a round."""
        own = plan.activity(SAMPLING)
        self.told.append(values)
        if own.pending:
            return False
        values = Values.concatenate(self.told)
        self.told = []
        rng = own.stream.generator("told", own.spent)
        if self.walk is not None:
            self.walk.settle(values.log_sizes[:, 0], rng)
        else:
            assert self.drawn is not None
            draws = EvaluatedDraws.of(self.drawn, values)
            self.drawn = None
            self._count(plan, draws, rng)
            self._begin_walk(plan, draws, rng)
        return self._walk_on(plan, rng)

    def _change(self, proposal: FlowMixture) -> None:
        self.proposal = proposal
        self.mean.restart()
        self.diagnostics.forget_states()

    def _usual_round(self, plan: Plan) -> int:
        results = self.diagnostics.results
        log_growth = GROWTH_POWER * sum(math.log(min(result.inefficiency, settings.POOR)) for result in results)
        return int(settings.first_round(plan) * math.exp(min(log_growth, math.log(MOST_GROWTH))))

    def _walk_length(self, plan: Plan) -> int:
        """The steps of a walk, which costs at least about as much as its round's draws."""
        return max(settings.n_steps(plan), min(self._usual_round(plan) // settings.n_chains(plan), LONGEST_WALK))

    def _walk_cost(self, plan: Plan) -> int:
        return settings.n_chains(plan) * self._walk_length(plan)

    def _should_refit(self, plan: Plan, needed: float) -> bool:
        """Whether a refit is called for by a doubt, or would save more draws than it costs."""
        size = self.mean.size
        if not self.training or not size:
            return False
        cost = self._usual_round(plan) + self._walk_cost(plan)
        if {LEARNING, FEW_POINTS} & set(self.estimate(plan, 0).doubts):
            return plan.remaining >= cost
        is_old = size > plan.spent / 2  # Its draws have cost as much as everything before them.
        if is_old and self.diagnostics.missing_share(self.mean) > self.mean.relative_error:  # More would not help.
            return plan.remaining >= 2 * (cost + size)
        past = [result.inefficiency for result in self.diagnostics.results]
        is_improving = min(past[:-2], default=math.inf) > LEAST_GAIN * min(past[-2:])
        if not is_improving and (not is_old or plan.goal.spends_budget):
            return False
        still_needed = past[-1] ** -0.5  # Of the draws, if a refit goes halfway to a perfect proposal.
        saving = min(needed, plan.remaining) * (1 - LEAST_GAIN * still_needed) - size * still_needed / 2
        return saving > cost and plan.remaining >= 2 * cost + size

    def _count(self, plan: Plan, draws: EvaluatedDraws, rng: np.random.Generator) -> None:
        """Add draws to the estimate and to the posterior sample."""
        if (new := draws.posterior()) is not None:
            if (earlier := self.samples) is not None:
                shares = normalised(np.array([self.mean.log_mean + math.log(self.mean.size), log_sum(draws.log_w)]))
                new = Posterior.pooled([earlier, new], shares.tolist())
            self.posterior = new and new.thinned(rng, int(settings.n_samples(plan)))
        self.mean.add_weights(draws.log_w)

    def _begin_walk(self, plan: Plan, draws: EvaluatedDraws, rng: np.random.Generator) -> None:
        """Let the chains hop to the draws. If there are none yet they start there, and if too few some are copied."""
        count = settings.n_chains(plan)
        z = from_cube(draws.u, self.proposal.cut)
        if self.chains is None:
            alive = np.flatnonzero(draws.log_w > -np.inf)
            if not len(alive):
                return
            rows = rng.choice(alive, count, replace=len(alive) < count)
            self.chains = Chains(z[rows], draws.log_l[rows])
        elif len(self.chains) < count:
            rows = np.arange(count) % len(self.chains)
            self.chains = replace(self.chains, z=self.chains.z[rows], log_l=self.chains.log_l[rows])
        self.chains.log_z = max(draws.log_usual_weight, self.diagnostics.log_z, -1e300)
        self.chains.hop(self.proposal, z, draws.log_l, draws.log_w, rng)
        is_checked = self.diagnostics.has_walked and self.mean.efficiency > EASY
        self.walk = ChainWalk(draws, self.chains, 0 if is_checked else self._walk_length(plan))

    def _walk_on(self, plan: Plan, rng: np.random.Generator) -> bool:
        """Ask for the walk's next step, or else learn from the round. Returns whether the round has ended."""
        walk = self.walk
        if walk is None:
            return True
        if walk.n_taken < walk.n_steps and len(walk.chains) <= plan.remaining:
            z = walk.chains.propose(self.proposal, rng)
            plan.activity(SAMPLING).add(AtPoints(u=to_cube(z, self.proposal.cut)))
            return False
        self.walk = None
        self._learn(walk, rng)
        return True

    def _learn(self, walk: ChainWalk, rng: np.random.Generator) -> None:
        """Join a round's draws and states into a training sample, and note what they say of the proposal."""
        draws, chains = walk.draws, walk.chains
        z, log_l = walk.spaced_states()
        log_w = log_l - self.proposal.log_ratio(z)
        if walk.states:
            self.diagnostics.add_states(log_w, chains.log_umbrella(log_w))
        u = np.vstack([draws.u, to_cube(z, self.proposal.cut)])
        log_w = np.append(draws.log_w, log_w)
        bridge = bridged(u, np.append(draws.log_l, log_l), log_w, chains.log_umbrella(log_w), len(draws.u), rng)
        self.training = [*self.training, bridge.training][-REMEMBERED:]
        inefficiency = max(bridge.inefficiency, 1 / max(self.mean.efficiency, 1e-9))
        result = ProposalResult(bridge.log_z, self.mean.relative_error, inefficiency)
        self.diagnostics.add_round(result, len(draws.u) / self.mean.size)

    def portable(self) -> Work:
        chains = self.chains
        new = None
        if self.drawn is not None and self.told:
            new = EvaluatedDraws.of(self.drawn, Values.concatenate(self.told))
        return self.diagnostics.portable() | {
            "proposal": self.proposal,
            "modes_seen": self.modes_seen,
            "mean": self.mean.portable(),
            "posterior": self.posterior and self.posterior.portable(),
            "training": self.training,
            "chains": None if chains is None else EvaluatedPoints(to_cube(chains.z, self.proposal.cut), chains.log_l),
            "new_draws": new and new.portable(),
            "last_draws": self.walk and self.walk.draws.portable(),
        }

    @staticmethod
    def restored(plan: Plan, work: Work) -> "Sampling":
        """Draws that no walk has followed yet get one from its start, with the chains where they were."""
        sampling = Sampling(
            work["proposal"],
            work["modes_seen"],
            mean=ImportanceRounds.restored(work["mean"]),
            posterior=work["posterior"] and Posterior.restored(work["posterior"]),
            training=work["training"],
            diagnostics=Diagnostics.restored(work),
        )
        if (chains := work["chains"]) is not None:
            sampling.chains = Chains(from_cube(chains.u, sampling.proposal.cut), chains.log_size)
        if (points := work["new_draws"] or work["last_draws"]) is not None:
            rng = plan.stream.generator("restored round")
            draws = EvaluatedDraws.restored(points)
            if work["new_draws"] is not None:
                sampling._count(plan, draws, rng)
            sampling._begin_walk(plan, draws, rng)
            sampling._walk_on(plan, rng)
        return sampling


def _latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> Array:
    """Points (n, dim) whose error the formula for independent points bounds. That of Sobol' points it does not."""
    cells = rng.permuted(np.tile(np.arange(n), (dim, 1)), axis=1)
    return ((cells + rng.random(cells.shape)) / n).T
