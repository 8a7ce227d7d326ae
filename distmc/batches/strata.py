"""Stratified sampling in rounds, on a partition that may be refined between them.

Each round gives a region points in proportion to its volume times the standard deviation of f in it (Neyman's
allocation), as earlier rounds measured that.
"""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.rounds import RegionDraws, StratifiedRound
from distmc.batches.solver import Proposal, Regions, Solver, Work
from distmc.batches.summaries import RegionSums
from distmc.regions.partition import Partition
from distmc.regions.splitting import allocate, group_moments, scalarise
from distmc.samplers.base import RegionSampler, Uniform
from distmc.statistics.evaluated import EvaluatedPoints
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stopping.pooling import pool
from distmc.stored import Array, Ints, Stored

FIRST_ROUND = 1024
GROWTH = 1.6
LARGEST_ROUND = 2**40
LEAST = 4  # Points a region in each round.
ROUNDS_USED = 5  # Earlier rounds hold under a tenth of the points, and are the likeliest to have missed something.


@dataclass(frozen=True)
class RecentSamples(Stored):
    """Recent samples, which steer later rounds. Within any one leaf they are uniform."""

    u: Array
    values: Scaled
    node: Ints


@dataclass(frozen=True)
class RegionStatistics:
    """What the recent samples say of each node of the partition."""

    count: Array
    mean: Array
    variance: Array
    error: Array  # Volume times standard deviation: the queue's key, and the best share of points. 0 if not a leaf.


def region_statistics(partition: Partition, y: Array, node: Ints) -> RegionStatistics:
    count, mean, variance = group_moments(y, node, len(partition.child))
    # A region may look quiet by luck, so count in some points that vary as its parent does: more of them where the
    # values are so skewed that a sample's variance says little.
    standard = (y - mean[node]) ** 2 / np.where(variance > 0, variance, np.inf)[node]
    prior = max(0.4 * float(np.mean(standard**2)), 3)
    cautious = (variance * count + prior * partition.parent_variance(mean, variance)) / (count + prior)
    volume = partition.volume * (partition.child < 0)
    seen = volume * np.sqrt(np.minimum(variance, cautious))
    feared = volume * np.sqrt(cautious) - seen
    # Around a narrow peak, fear for the empty space would take all the points.
    if feared.sum() > seen.sum() > 0:
        feared *= seen.sum() / feared.sum()
    return RegionStatistics(count, mean, variance, seen + feared)


@dataclass
class StrataSolver(Solver):
    """Each round is planned from earlier samples and so is unbiased. Rounds are averaged with fixed weights.

    A round has two passes. The next one is planned after the first pass, and the second keeps workers busy meanwhile.
    """

    partition: Partition
    fresh: list[RecentSamples] = field(default_factory=list)
    running: deque[tuple[Ints, StratifiedRound]] = field(default_factory=deque)
    finished: list[tuple[int, Estimate]] = field(default_factory=list)
    latest: StratifiedRound | None = None
    n_rounds: int = 0
    size: int = 0
    awaited: int = 0  # Points of the last round's first pass that are still to come.

    def refine(self, plan: Plan, recent: RecentSamples, y: Array, size: int) -> Ints:
        """Change the partition for a round of this size. Returns the leaf of each recent point."""
        return recent.node

    def most_recent(self, plan: Plan) -> int:
        return max(min(2**18, 2**22 // (plan.dim + plan.outputs)), 8 * len(self.partition.child))

    def recent(self, plan: Plan) -> RecentSamples:
        kept = slice(-self.most_recent(plan), None)
        u = np.concatenate([part.u.T for part in self.fresh], axis=1)[:, kept].T
        node = self.partition.descend(u, np.concatenate([part.node for part in self.fresh])[kept])
        return RecentSamples(u, Scaled.concatenate([part.values for part in self.fresh])[kept], node)

    def ask(self, plan: Plan) -> None:
        least = LEAST * len(self.partition.leaves) if not self.awaited else 0
        if self.awaited or plan.remaining < max(least, self.size // 4):
            return
        size = max(int(GROWTH * self.size), FIRST_ROUND, plan.min_round, 4 * least if not self.n_rounds else 0)
        size = min(size, LARGEST_ROUND)
        if plan.remaining < 2 * size:
            size = plan.remaining if self.n_rounds else max(plan.remaining // 3, min(plan.remaining, 4 * least))
        shares, caution = self.partition.volume, 1.0
        if self.fresh:
            recent = self.recent(plan)
            y = scalarise(recent.values, plan.goal.emphasis)
            self.fresh = [RecentSamples(recent.u, recent.values, self.refine(plan, recent, y, size))]
            statistics = region_statistics(self.partition, y, self.fresh[0].node)
            error = statistics.error / max(statistics.error.sum(), 1e-300)
            # A few points go by volume alone, for features that no sample has met.
            shares = 0.05 * self.partition.volume + error
            # Regions that have shown one value only may hide a sliver of another, which no sample variance counts.
            caution += min(float(error[statistics.variance == 0].sum()), 0.5)
        self.start_round(plan, allocate(size, shares[self.partition.leaves], LEAST), caution)

    def start_round(self, plan: Plan, counts: Ints, caution: float) -> None:
        leaves = self.partition.leaves
        lower, width = self.partition.lower[leaves], self.partition.width[leaves]
        self.request(plan, leaves, StratifiedRound.over(lower, width, counts, plan.outputs, caution), last=True)

    def request(self, plan: Plan, leaves: Ints, current: StratifiedRound, last: bool) -> None:
        """Ask for the points that a round lacks. Only the last round's first pass is waited for."""
        counts, room = current.counts, self.most_recent(plan)
        self.size = int(counts.sum())
        first = np.clip((counts * min(2 / 3, room / self.size)).astype(np.int64), 2, counts - 1)
        first = np.maximum(first - current.moments.count, 0) * last
        stream = plan.stream.child("strata", self.n_rounds)
        plan.add(*current.draws(stream.child("first"), first, keep=True, tag="first"))
        plan.add(*current.draws(stream.child("second"), current.missing - first, keep=self.size <= room))
        self.running.append((leaves, current))
        self.awaited = int(first.sum())
        self.n_rounds += 1

    def tell(self, plan: Plan, batch: RegionDraws, summary: RegionSums) -> Estimate | None:
        leaves, current = self.running[0]
        current.tell(batch, summary)
        if summary.kept is not None:
            nodes = np.repeat(leaves[batch.first : batch.first + len(batch.counts)], batch.counts)
            self.fresh.append(RecentSamples(summary.kept.u, summary.kept.values, nodes))
        if batch.tag == "first":
            self.awaited -= batch.size
        if current.tail.count < current.counts.sum():
            return None
        self.latest = self.running.popleft()[1]
        self.finished = [*self.finished, (current.tail.count, current.estimate())][-ROUNDS_USED:]
        sizes, estimates = zip(*self.finished, strict=True)
        return pool(estimates, np.array(sizes, float) ** self.weight_power)

    def n_needed(self, plan: Plan) -> int:
        current = self.running[0][1]
        return int(current.counts.sum()) - current.tail.count

    @property
    def weight_power(self) -> float:
        """A round's weight is its size to this power: 1 suits a fixed partition."""
        return 1.0

    def portable(self, plan: Plan) -> Work:
        rounds = {"estimates": self.finished, "last_round": self.latest, "open_rounds": self.running}
        points = [EvaluatedPoints(part.u, values=part.values) for part in self.fresh]
        return {"partition": self.partition, "points": points, "nodes": [part.node for part in self.fresh]} | rounds

    def restore(self, plan: Plan, work: Work) -> None:
        self.partition = work["partition"]
        parts = zip(work["points"], work["nodes"], strict=True)
        self.fresh = [RecentSamples(points.u, points.values, node) for points, node in parts]
        self.latest = work["last_round"]
        self.finished, self.n_rounds = work["estimates"], len(work["estimates"])
        self.size = self.finished[-1][0] if self.finished else 0
        for leaves, current in work["open_rounds"]:
            self.request(plan, leaves, current, last=current is work["open_rounds"][-1][1])

    def regions(self) -> Regions | None:
        return self.latest.regions() if self.latest else None

    def proposals(self, plan: Plan) -> list[Proposal]:
        recent, leaves = self.recent(plan), self.partition.leaves
        data = np.abs(recent.values.data).max(axis=1)
        count, square, _ = group_moments(data**2, recent.node, len(self.partition.child))
        lower, width, volume = self.partition.lower[leaves], self.partition.width[leaves], self.partition.volume[leaves]
        square = square[leaves]
        best = volume * np.sqrt((square * count[leaves] + volume @ square) / (count[leaves] + 1)) + 1e-300
        plain = Scaled(np.sqrt([volume @ square]), recent.values.exponent.max(keepdims=True))
        proposals = [Proposal(Uniform(plan.dim), 1.0, plain)]
        for floor in 0.5 ** np.arange(1, 8):
            probability = floor * volume + (1 - floor) * best / best.sum()
            weight = volume / probability
            rms = Scaled(np.sqrt([(volume * weight) @ square]), plain.exponent)
            proposals.append(Proposal(RegionSampler(lower, width, probability), float(weight.max()), rms))
        return proposals
