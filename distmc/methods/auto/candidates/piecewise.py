"""Builds piecewise polynomials by dividing the boxes with the largest errors."""

from dataclasses import dataclass

import numpy as np

from distmc.batches.nodes import BoxNodes
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto.candidates.base import Aim, Builder, TrainingSet
from distmc.regions import queue
from distmc.regions.partition import Partition
from distmc.samplers.base import RegionSampler
from distmc.statistics.scaled import EMPTY, Scaled, factor
from distmc.statistics.weights import dyadic
from distmc.stored import Array, Ints
from distmc.surrogates import patches
from distmc.surrogates.patches import LeafSampler

HIGH_ORDER, LOW_ORDER = {1: 12, 2: 8, 3: 6, 4: 5}, {2: 4, 3: 3}  # Nodes along each axis, by dimension.
FLAT = 0.1  # With so small a share of distinct values the integrand is made of steps, and corners are enough.
FADING = 100  # The range of ln f from which zeros are underflow, and no cut.
TOP_POINTS, POLE_INDEX = 32, 0.4  # Hill's index of the highest values. Those on a smooth peak are nearly equal.
NEAR_FACES = 0.125  # Half the mean distance of a uniform variable from the nearer face.
FEWEST_BOXES, FIRST_BOXES_SHARE, ONE_AXIS_SHARE = 6, 1 / 16, 1 / 6  # They may take so much of the run.
FIRST_SHARE, LARGEST_FIRST = 1 / 40, 4096  # For the first cycle.
MOST_OUTPUTS, MOST_COEFFICIENTS = 256, 2**22


def _has_singular_corner(data: TrainingSet) -> bool:
    """Whether the highest values rise steeply, and towards the faces. On a sharp ridge they rise too."""
    rows = np.argsort(data.log_size, kind="stable")[-TOP_POINTS:]
    top, u = data.log_size[rows], data.points.u[rows[-TOP_POINTS // 4 :]]
    return bool(top.mean() - top[0] > POLE_INDEX and np.minimum(u, 1 - u).mean() < NEAR_FACES)


@dataclass(kw_only=True)
class PiecewiseBuilder(Builder):
    """A high order suits smooth integrands. A low one spends little on each box, and so closes in on a jump."""

    order: int
    partition: Partition
    boxes: Ints  # The leaves that have coefficients, in the order of the rows below.
    coefficients: Array
    roughness: Array
    singular: Array  # Whether one node's value dwarfed the others.
    exponent: Array
    asked: Ints
    rough: bool = False  # Whether the store shows steps, a cut or a pole.
    n_steps: int = 0
    before: Partition | None = None  # As it was before the step under way.

    @staticmethod
    def of(name: str, plan: Plan, high_order: bool) -> "PiecewiseBuilder":
        none, order = np.zeros(0, np.int64), (HIGH_ORDER if high_order else LOW_ORDER).get(plan.dim, 0)
        return PiecewiseBuilder(
            name=name,
            order=order,
            partition=Partition.grid(np.ones(plan.dim, np.int64)),
            boxes=none,
            coefficients=np.zeros((0, order**plan.dim, plan.outputs)),
            roughness=np.zeros((0, plan.dim, plan.outputs)),
            singular=np.zeros(0, bool),
            exponent=np.full(plan.outputs, EMPTY),
            asked=none,
        )

    def suits(self, plan: Plan) -> bool:
        return self.order > 0 and plan.outputs <= MOST_OUTPUTS

    def fit(self, data: TrainingSet) -> None:
        if self.spent:
            return
        dim, outputs = self.roughness.shape[1:]
        flat = len(np.unique(data.log_size)) < FLAT * len(data.w)
        has_zeros = len(data.w) < len(data.sample.log_size)
        self.rough = bool(
            flat or (dim > 2 and _has_singular_corner(data)) or (has_zeros and np.ptp(data.log_size) < FADING)
        )
        if flat and self.order == LOW_ORDER.get(dim):
            self.order, self.coefficients = 2, np.zeros((0, 2**dim, outputs))

    def step(self, plan: Plan, aim: Aim, values: Scaled | None) -> None:
        cost = self.order**plan.dim
        if values is not None:
            if (
                len(self.boxes)
                and (values.exponent > np.maximum(self.exponent, -2000) + 300).any()
                and self.n_steps > 3
            ):
                self.exhausted = True  # A leap like this is a division by a rounded zero, clamped.
                self.give_up()
                return
            self.record(plan, values)
        room = min(self.room(plan), MOST_COEFFICIENTS // plan.outputs - cost * len(self.boxes)) // cost
        self.before = self.partition
        if not len(self.boxes):
            self.isolate(plan, aim.anchors, room // 3)
        else:
            self.refine(plan, aim, room)
        self.asked = np.setdiff1d(self.partition.leaves, self.boxes)
        if len(self.asked) > room or not len(self.asked):
            self.give_up()
            self.fitted = self.product(plan)
        else:
            lower, width = self.partition.lower[self.asked], self.partition.width[self.asked]
            self.request(
                plan, BoxNodes(lower=lower, width=width, pattern=patches.grid(self.order, plan.dim), tag=self.name)
            )

    def give_up(self) -> None:
        self.partition = self.before or self.partition

    def first_allowance(self, plan: Plan, worth: float) -> float:
        """Two orders would only share the budget. So it is the high one, unless f is rough or that is too dear."""
        high, most = HIGH_ORDER[plan.dim], worth * (FIRST_BOXES_SHARE if plan.dim > 1 else ONE_AXIS_SHARE)
        wants_high = plan.dim not in LOW_ORDER or (not self.rough and FEWEST_BOXES * high**plan.dim <= most)
        least = FEWEST_BOXES * self.order**plan.dim
        if least > most or wants_high != (self.order == high):
            return 0
        return max(min(FIRST_SHARE * worth, LARGEST_FIRST), least)

    def least_rate(self, plan: Plan) -> float:
        return (
            1 / max(plan.dim - 1, 1) * (2 if self.order == HIGH_ORDER[plan.dim] else 1)
        )  # That of a jump, or of a kink.

    def isolate(self, plan: Plan, anchors: Array, room: int) -> None:
        """Begin with boxes not much larger than the spread of the anchors in them, so that no peak slips by."""
        node = np.zeros(len(anchors), np.int64)
        while True:
            node = self.partition.descend(anchors, node)
            boxes, which, counts = np.unique(node, return_inverse=True, return_counts=True)
            low, high = np.ones((len(boxes), plan.dim)), np.zeros((len(boxes), plan.dim))
            np.minimum.at(low, which, anchors)
            np.maximum.at(high, which, anchors)
            width = self.partition.width[boxes]
            slack = width / np.maximum(high - low, 1e-13)
            wide = np.flatnonzero((counts >= 12) & ((slack.max(axis=1) > 3) | (width.max(axis=1) > 0.6)))
            wide = wide[: max(room - len(self.partition.leaves), 0)]
            if not len(wide):
                return
            self.partition = self.partition.halve(boxes[wide], (slack * (1 + 9 * (width > 0.6)))[wide].argmax(axis=1))

    def record(self, plan: Plan, values: Scaled) -> None:
        exponent = np.maximum(self.exponent, values.exponent)
        raw = values.at(exponent).reshape(len(self.asked), -1, plan.outputs)
        tamed = patches.tame(raw)
        new = patches.fit(tamed, self.order, plan.dim)
        kept, shrink = self.partition.child[self.boxes] < 0, factor(self.exponent, exponent)
        self.boxes, self.exponent = np.concatenate([self.boxes[kept], self.asked]), exponent
        self.singular = np.concatenate([self.singular[kept], (tamed != raw).any(axis=(1, 2))])
        self.coefficients = np.concatenate([self.coefficients[kept] * shrink, new])
        self.roughness = np.concatenate([self.roughness[kept] * shrink, patches.roughness(new, self.order, plan.dim)])

    def errors(self) -> Array:
        """Each box's error along each axis, relative to the whole integral of the magnitude."""
        volume = self.partition.volume[self.boxes]
        whole = volume @ (np.abs(self.coefficients[:, 0]) + self.roughness.sum(axis=1))
        errors = (
            self.roughness
            + (self.singular[:, None] * np.abs(self.coefficients[:, 0]))[:, None] / self.roughness.shape[1]
        )
        return volume[:, None] * (errors / np.maximum(whole, 1e-300)).max(axis=2)

    def refine(self, plan: Plan, aim: Aim, room: int) -> None:
        partition, by_axis = self.partition, self.errors()
        width = partition.width[self.boxes]
        by_axis = by_axis * plan.problem.domain.divisible(partition.lower[self.boxes], width)
        errors = by_axis.sum(axis=1)
        self.exhausted = errors.sum() < aim.precision
        if self.exhausted or room < max(2**plan.dim, 4, len(self.boxes) // 16):
            return
        self.n_steps += 1
        lively = queue.largest(errors * (errors > min(errors.max() / 8, 1.5 * errors.mean())), len(errors))
        lively = lively[: max(np.searchsorted(np.cumsum(errors[lively]), 0.9 * errors.sum()) + 1, 4)]
        # An edge may enter a large box between its nodes. The small boxes along the edge give that away.
        place = np.zeros(len(partition.child), np.int64)
        place[self.boxes] = np.arange(len(self.boxes))
        near, far = (
            place[n] for n in partition.neighbours(self.boxes[lively], plan.stream.generator(self.name, self.n_steps))
        )
        ratios, density = width[far] / width[near], errors / width.prod(axis=1)
        suspect = (ratios.prod(axis=1) > 2 ** (plan.dim + 1)) & (density[far] < 1e-4 * density[near])
        coarse, first = np.unique(far[suspect], return_index=True)
        lively = lively[~np.isin(lively, coarse)]
        rows, merits = np.concatenate([coarse, lively]), np.concatenate([ratios[suspect][first], by_axis[lively]])
        # Cutting several axes at once saves the boxes in between. So does cutting a line in four.
        cut = merits > 0.3 * merits.max(axis=1, keepdims=True)
        cut = np.repeat(cut, 2, axis=1) if plan.dim == 1 else cut
        affordable = np.cumsum(2 ** cut.sum(axis=1)) <= room
        boxes, cut = self.boxes[rows[affordable]], cut[affordable]
        for column in range(cut.shape[1]):
            chosen, before = cut[:, column], len(self.partition.child)
            self.partition = self.partition.halve(boxes[chosen], np.full(chosen.sum(), column % plan.dim))
            boxes = np.concatenate([boxes[~chosen], np.arange(before, len(self.partition.child))])
            cut = np.concatenate([cut[~chosen], np.repeat(cut[chosen], 2, axis=0)])

    def design(self) -> Design | None:
        return self.fitted

    def product(self, plan: Plan) -> Design | None:
        if not len(self.boxes) or not self.roughness.any():
            return None
        lower, width = self.partition.lower[self.boxes], self.partition.width[self.boxes]
        volume, errors = width.prod(axis=1), self.errors().sum(axis=1)
        # The error estimates only steer. Every box is sampled, so the check does not lean on them.
        probability = dyadic(0.8 * errors / errors.sum() + 0.1 * volume + 0.1 / len(volume))
        order = np.argsort(-probability, kind="stable")
        row = np.zeros(len(self.partition.child), np.int64)
        row[self.boxes] = np.arange(len(self.boxes))
        parts = volume[:, None] * self.coefficients[:, 0]
        stuck = plan.problem.domain.unresolved(lower, width)
        bias = volume[stuck] @ self.roughness[stuck].sum(axis=1)
        if (bias > 1e-4 * np.abs(parts).sum(axis=0)).any():  # Perhaps the integral diverges.
            return None
        bias = bias + 0.05 * np.abs(parts[self.singular]).sum(axis=0)  # Samples fall short beside a singularity.
        surrogate = patches.Patches(
            self.partition, row, self.coefficients, self.order, Scaled(parts.sum(axis=0), self.exponent), bias
        )
        return Design(
            LeafSampler.of(self.partition, RegionSampler(lower[order], width[order], probability[order])), surrogate
        )
