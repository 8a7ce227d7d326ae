"""Builds piecewise polynomials as adaptive cubature does: by dividing the boxes with the largest errors."""

from dataclasses import dataclass

import numpy as np

from distmc.batches.nodes import BoxNodes
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.batches.solver import Work
from distmc.methods.auto.candidates.base import (
    FEW_ANCHORS,
    NARROW,
    PROBE_SHARE,
    SMOOTH,
    TRIAL_SHARE,
    Aim,
    SurrogateBuilder,
    TrainingSet,
)
from distmc.regions import queue
from distmc.regions.partition import Partition
from distmc.samplers.base import RegionSampler
from distmc.statistics.scaled import EMPTY, Scaled, factor
from distmc.statistics.weights import dyadic
from distmc.stored import Array, Ints
from distmc.surrogates import patches
from distmc.surrogates.patches import LeafSampler

MOST_DIM = 4  # Beyond it one box takes thousands of nodes.
MOST_OUTPUTS = 256  # Each has its own coefficients.
MOST_COEFFICIENTS = 2**22  # They travel with every batch.
LINE_ORDER = 12  # The nodes of a high-order box in one dimension.
FEWEST_BOXES = 6  # For a first cycle. Fewer could not close in on anything.
LINE_SHARE = 1 / 6  # Of the run, for those boxes in one dimension, where they seldom lose.
LARGEST_FIRST = 4096  # Evaluations for the first cycle. They show how fast the error falls.
FLAT = 0.1  # With so small a share of distinct values the integrand is made of steps, and corners are enough.
FADING = 100  # The range of ln f from which zeros are underflow, and no cut.
DEFENSIVE = 0.1  # The share of a check's points that goes by volume, and again equally to each box.
DIVERGENT = 1e-4  # A larger relative error in boxes too small to divide may come from an integral that diverges.
SINGULAR_BIAS = 0.05  # Of the integral over a box with a singularity, where samples fall short.


def _high_order(dim: int) -> int:
    """The nodes along each axis of a high-order box. They fall with the dimension, so that a box stays affordable."""
    return round(2 * LINE_ORDER / (dim + 1))


def _has_two_orders(dim: int) -> bool:
    """In one dimension a high order closes in on a jump as cheaply. In the most, no order does."""
    return 1 < dim < MOST_DIM


@dataclass(kw_only=True)
class PiecewiseBuilder(SurrogateBuilder):
    """A high order suits smooth integrands. A low one spends little on each box, and so closes in on a jump."""

    order: int  # The nodes along each axis of a box.
    partition: Partition
    boxes: Ints  # The nodes of the partition that have coefficients, in the order of the rows below.
    coefficients: Array  # (boxes, order**d, outputs), in units of 2**exponent.
    roughness: Array  # (boxes, d, outputs): the error along each axis that the coefficients suggest.
    singular: Array  # Whether one node's value dwarfed the others.
    exponent: Array
    is_rough: bool = False  # Whether the store shows steps or a cut.

    @staticmethod
    def of(name: str, plan: Plan, high_order: bool) -> "PiecewiseBuilder":
        if high_order:
            order = _high_order(plan.dim) if plan.dim <= MOST_DIM else 0
        else:
            order = _high_order(plan.dim) // 2 if _has_two_orders(plan.dim) else 0
        return PiecewiseBuilder(
            name=name,
            order=order,
            partition=Partition.grid(np.ones(plan.dim, np.int64)),
            boxes=np.zeros(0, np.int64),
            coefficients=np.zeros((0, order**plan.dim, plan.outputs)),
            roughness=np.zeros((0, plan.dim, plan.outputs)),
            singular=np.zeros(0, bool),
            exponent=np.full(plan.outputs, EMPTY),
        )

    def suits(self, plan: Plan) -> bool:
        return self.order > 0 and plan.outputs <= MOST_OUTPUTS

    def fit(self, data: TrainingSet) -> None:
        """Before its first cycle, see from the store which order suits."""
        if self.spent:
            return
        dim, outputs = self.roughness.shape[1:]
        is_flat = len(np.unique(data.log_size)) < FLAT * len(data.w)
        is_cut = len(data.w) < len(data.sample.log_size) and np.ptp(data.log_size) < FADING
        self.is_rough = bool(is_flat or is_cut)
        if is_flat and self.order < _high_order(dim):
            self.order = 2
            self.coefficients = np.zeros((0, 2**dim, outputs))

    def first_allowance(self, plan: Plan, aim: Aim) -> float:
        """Two orders would only share the budget. So the high one gets it, unless f is rough or that costs too much."""
        high = _high_order(plan.dim)
        most = aim.worth * (TRIAL_SHARE if plan.dim > 1 else LINE_SHARE)
        wants_high = not _has_two_orders(plan.dim) or (not self.is_rough and FEWEST_BOXES * high**plan.dim <= most)
        least = FEWEST_BOXES * self.order**plan.dim
        if least > most or wants_high != (self.order == high):
            return 0
        return max(min(PROBE_SHARE * aim.worth, LARGEST_FIRST), least)

    def least_rate(self, plan: Plan) -> float:
        across_a_jump = 1 / max(plan.dim - 1, 1)
        return 2 * across_a_jump if self.order == _high_order(plan.dim) else across_a_jump  # Twice that for a kink.

    def prepare(self, plan: Plan, aim: Aim) -> None:
        super().prepare(plan, aim)
        if not len(self.boxes):
            self.isolate(aim.anchors, self.affordable_boxes(plan) // 2)

    def step(self, plan: Plan, aim: Aim) -> None:
        while self.fit_new_boxes(plan):
            if not self.refine(plan, aim):
                self.built = self.finished_design(plan)
                return

    def affordable_boxes(self, plan: Plan) -> int:
        cost = self.order**plan.dim
        return min(self.room(plan), MOST_COEFFICIENTS // plan.outputs - cost * len(self.boxes)) // cost

    def isolate(self, anchors: Array, most_boxes: int) -> None:
        """Begin with boxes not much larger than the spread of the anchors in them, so that no peak slips by."""
        node = np.zeros(len(anchors), np.int64)
        while True:
            node = self.partition.descend(anchors, node)
            boxes, which, counts = np.unique(node, return_inverse=True, return_counts=True)
            width = self.partition.width[boxes]
            low, high = np.ones_like(width), np.zeros_like(width)
            np.minimum.at(low, which, anchors)
            np.maximum.at(high, which, anchors)
            slack = width / np.maximum(high - low, 1e-13)
            slack[width == 1] += slack.max() + 2  # Every axis is halved once, before any is halved twice.
            wide = np.flatnonzero((counts >= FEW_ANCHORS) & (slack.max(axis=1) > 2))
            wide = wide[: max(most_boxes - len(self.partition.leaves), 0)]
            if not len(wide):
                return
            self.partition = self.partition.halve(boxes[wide], slack[wide].argmax(axis=1))

    def new_boxes(self) -> Ints:
        """The leaves that have no coefficients yet."""
        return np.setdiff1d(self.partition.leaves, self.boxes)

    def fit_new_boxes(self, plan: Plan) -> bool:
        """Get the values in the new boxes, and fit them. Returns whether every leaf now has coefficients."""
        new = self.new_boxes()
        if not len(new):
            return True
        lower, width = self.partition.lower[new], self.partition.width[new]
        nodes = BoxNodes(lower=lower, width=width, pattern=patches.grid(self.order, plan.dim), tag=self.name)
        values = self.values_at(plan, nodes)
        if values is None:
            return False
        # Where no sample can check them, values beside which all earlier ones round to nothing are not trusted.
        growth = np.where(self.exponent > EMPTY, values.exponent - self.exponent, 0)
        if width.min() < NARROW and growth.max() > 2 * np.finfo(float).nmant:
            self.exhausted = True
            return False
        exponent = np.maximum(self.exponent, values.exponent)
        raw = values.at(exponent).reshape(len(new), -1, plan.outputs)
        tamed = patches.tame(raw)
        coefficients = patches.fit(tamed, self.order, plan.dim)
        roughness = patches.roughness(coefficients, self.order, plan.dim)
        kept = self.partition.child[self.boxes] < 0
        shrink = factor(self.exponent, exponent)
        self.exponent = exponent
        self.boxes = np.concatenate([self.boxes[kept], new])
        self.singular = np.concatenate([self.singular[kept], (tamed != raw).any(axis=(1, 2))])
        self.coefficients = np.concatenate([self.coefficients[kept] * shrink, coefficients])
        self.roughness = np.concatenate([self.roughness[kept] * shrink, roughness])
        return True

    def errors(self) -> Array:
        """Each box's error along each axis, (boxes, d), relative to the whole integral of the magnitude."""
        volume = self.partition.volume[self.boxes]
        means = np.abs(self.coefficients[:, 0])
        whole = volume @ (means + self.roughness.sum(axis=1))
        errors = self.roughness.copy()
        errors[self.singular] += means[self.singular, None] / errors.shape[1]  # All of such a box is in doubt.
        return volume[:, None] * (errors / np.maximum(whole, 1e-300)).max(axis=2)

    def refine(self, plan: Plan, aim: Aim) -> bool:
        """Divide the boxes whose errors are above the mean, as far as is affordable. Returns whether it divided any."""
        width = self.partition.width[self.boxes]
        by_axis = np.where(plan.problem.domain.divisible(self.partition.lower[self.boxes], width), self.errors(), 0)
        errors = by_axis.sum(axis=1)
        self.exhausted = bool(errors.sum() < aim.precision)
        if self.exhausted:
            return False
        worst = queue.largest(errors, int(np.count_nonzero(errors > errors.mean())) or 1)
        coarse, ratios = self.coarse_neighbours(plan, worst, errors)
        worst = worst[~np.isin(worst, coarse)]
        rows = np.concatenate([coarse, worst])
        merits = np.concatenate([ratios, by_axis[worst]])
        # Cutting several axes at once saves the boxes in between. So does cutting a line in four.
        cut = merits >= merits.max(axis=1, keepdims=True) / 2
        if plan.dim == 1:
            cut = np.repeat(cut, 2, axis=1)
        affordable = np.cumsum(2 ** cut.sum(axis=1)) <= self.affordable_boxes(plan)
        self.divide(self.boxes[rows[affordable]], cut[affordable])
        return bool(affordable.any())

    def coarse_neighbours(self, plan: Plan, rows: Ints, errors: Array) -> tuple[Ints, Array]:
        """The rows of large, smooth boxes beside these rough ones, and how many times as wide they are on each axis.

        An edge may enter a large box between its nodes. The small boxes along the edge give that away.
        """
        row_of = np.zeros(len(self.partition.child), np.int64)
        row_of[self.boxes] = np.arange(len(self.boxes))
        rng = plan.stream.generator("neighbours", len(self.boxes))
        near, far = (row_of[nodes] for nodes in self.partition.neighbours(self.boxes[rows], rng))
        width = self.partition.width[self.boxes]
        ratios = width[far] / width[near]
        density = errors / width.prod(axis=1)
        is_suspect = (ratios.prod(axis=1) > 2 ** (plan.dim + 1)) & (density[far] < SMOOTH * density[near])
        coarse, first = np.unique(far[is_suspect], return_index=True)
        return coarse, ratios[is_suspect][first]

    def divide(self, boxes: Ints, cut: Array) -> None:
        """Halve each of these leaves once for each true entry in its row of `cut`, whose columns cycle the axes."""
        dim = self.partition.width.shape[1]
        for column in range(cut.shape[1]):
            chosen = cut[:, column]
            n_before = len(self.partition.child)
            self.partition = self.partition.halve(boxes[chosen], np.full(chosen.sum(), column % dim))
            boxes = np.concatenate([boxes[~chosen], np.arange(n_before, len(self.partition.child))])
            cut = np.concatenate([cut[~chosen], np.repeat(cut[chosen], 2, axis=0)])

    def finished_design(self, plan: Plan) -> Design | None:
        """The surrogate with a sampler for its residuals. None if it saw only a constant, or may diverge."""
        if not self.roughness.any():
            return None
        lower, width = self.partition.lower[self.boxes], self.partition.width[self.boxes]
        volume = width.prod(axis=1)
        parts = volume[:, None] * self.coefficients[:, 0]
        stuck = plan.problem.domain.unresolved(lower, width)
        bias = volume[stuck] @ self.roughness[stuck].sum(axis=1)
        if (bias > DIVERGENT * np.abs(parts).sum(axis=0)).any():
            return None
        bias = bias + SINGULAR_BIAS * np.abs(parts[self.singular]).sum(axis=0)
        row = np.zeros(len(self.partition.child), np.int64)
        row[self.boxes] = np.arange(len(self.boxes))
        integral = Scaled(parts.sum(axis=0), self.exponent)
        surrogate = patches.Patches(self.partition, row, self.coefficients, self.order, integral, bias)
        # The error estimates only steer. Every box is sampled, so the check does not lean on them.
        errors = self.errors().sum(axis=1)
        probability = dyadic((1 - 2 * DEFENSIVE) * errors / errors.sum() + DEFENSIVE * (volume + 1 / len(volume)))
        order = np.argsort(-probability, kind="stable")
        boxes = RegionSampler(lower[order], width[order], probability[order])
        return Design(LeafSampler.of(self.partition, boxes), surrogate)

    def node_data(self) -> Work:
        return {
            "order": self.order,
            "partition": self.partition,
            "boxes": self.boxes,
            "coefficients": Scaled(self.coefficients, self.exponent),
            "singular": self.singular,
        }

    def load(self, plan: Plan, nodes: Work) -> bool:
        self.order = nodes["order"]
        self.partition = nodes["partition"]
        self.boxes = nodes["boxes"]
        self.coefficients = nodes["coefficients"].data
        self.exponent = nodes["coefficients"].exponent
        self.singular = nodes["singular"]
        if len(self.boxes):
            self.roughness = patches.roughness(self.coefficients, self.order, plan.dim)
        return len(self.new_boxes()) > 0
