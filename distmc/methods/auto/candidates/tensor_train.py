"""Builds a tensor train by cross approximation: from values along lines through a few well-chosen points.

Cut between two axes, the integrand is a matrix of heads by tails. If that has low rank at every cut, a few of its rows
and columns fix it. Splices of the anchors reveal the ranks cheaply, before any line is paid for.
"""

from dataclasses import dataclass, field

import numpy as np

from distmc.batches.nodes import SplicedPoints
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import Aim, Builder
from distmc.methods.auto.candidates.panels import Panels
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Ints
from distmc.surrogates import polynomials
from distmc.surrogates.tensor_train import ORDER, TensorTrain, skeleton

MOST_OUTPUTS, MOST_ANCHORS = 16, 64
MOST_LINES = 10  # Through which each axis's panels are chosen.
PROBE_SHARE = 1 / 40  # Of the run, for a first look at the ranks.
ROUGH_SHARE = 1 / 12  # Of the run, before panels that stay rough are given up.
FEW_ANCHORS, ROUNDING = 12, 1e-14  # Too few to spare any; and a residual that claims to be exact.
COST_OF_AN_AXIS = 1000  # About, for a train of low rank with a jump on each axis.
MARGIN = 4  # The residuals at random points are about twice those at splices, and half the budget goes on the build.
EXACT_RANKS, SMOOTH = 1e-5, 1e-4  # Relative errors of the ranks and of the panels that more work is sure to lower.
USELESS = 0.03  # A relative residual that sampling through a map would beat.


@dataclass(kw_only=True)
class TensorTrainBuilder(Builder):
    stage: str = "ranks"
    anchors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    matrices: Scaled | None = None  # (cuts, anchors, anchors, outputs)
    pivots: list[tuple[Ints, Ints, Array]] = field(default_factory=list)
    residual: float = 1.0  # What the largest usable ranks leave of the matrices.
    lines: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    panels: Panels | None = None
    product: TensorTrain | None = None
    has_built: bool = False  # From then on its measured progress decides whether it goes on.

    def suits(self, plan: Plan) -> bool:
        return plan.dim > 1 and plan.outputs <= MOST_OUTPUTS

    def step(self, plan: Plan, aim: Aim, values: Scaled | None) -> None:
        if values is None:
            self.product = None
            self.ask_ranks(plan, aim, self.first_count(plan, aim))
        elif self.stage == "ranks":
            self.take_ranks(plan, aim, values)
        elif self.panels is not None and self.stage == "panels":
            self.take_panels(plan, aim, self.panels.measured(values))
        elif self.panels is not None:
            self.take_cores(plan, aim, self.panels, values)

    def first_allowance(self, plan: Plan, worth: float) -> float:
        return min(worth / 3, max(COST_OF_AN_AXIS * plan.dim, 8192)) if 9 * plan.dim < worth / 16 else 0

    def least_rate(self, plan: Plan) -> float:
        return 1.0 if self.residual < EXACT_RANKS else super().least_rate(plan)  # Then only its panels limit it.

    def splice(self, plan: Plan, stage: str, left: Array, right: Array, axis: Array, at: Array) -> None:
        self.stage = stage
        left, right, axis, at = (part.ravel() for part in np.broadcast_arrays(left, right, axis, at))
        self.request(plan, SplicedPoints(anchors=self.anchors, left=left, right=right, axis=axis, at=at, tag=self.name))

    def most_anchors(self, plan: Plan, aim: Aim) -> int:
        return min(int((self.room(plan) / 4 / (plan.dim - 1)) ** 0.5), MOST_ANCHORS, len(aim.anchors))

    def first_count(self, plan: Plan, aim: Aim) -> int:
        """Few anchors in the first cycle, since many integrands have a very low rank, and many have none."""
        most = self.most_anchors(plan, aim)
        if len(self.anchors):
            return most
        return min(
            max(int((PROBE_SHARE * aim.worth / (plan.dim - 1)) ** 0.5), 3),
            FEW_ANCHORS // (1 if plan.goal.spends_budget else 2),
            most,
        )

    def ask_ranks(self, plan: Plan, aim: Aim, count: int) -> None:
        if count < 2:
            return
        self.anchors = aim.anchors[:count]
        axis, left, right = np.ogrid[1 : plan.dim, :count, :count]
        self.splice(plan, "ranks", left, right, axis, self.anchors[right, axis])

    def take_ranks(self, plan: Plan, aim: Aim, values: Scaled) -> None:
        count = len(self.anchors)
        self.matrices = Scaled(values.data.reshape(plan.dim - 1, count, count, -1), values.exponent)
        self.pivots = [_pivots(matrix.reshape(count, -1), plan.outputs) for matrix in self.matrices.data]
        # Splices that are all equal, as an indicator's may be, say nothing of the ranks.
        blind = (values.data == values.data[0]).all() and COST_OF_AN_AXIS * plan.dim > ROUGH_SHARE * aim.worth
        if blind or not all(len(rows) for rows, _, _ in self.pivots):
            self.exhausted = True
            return
        self.residual = float(np.linalg.norm([left[-1] for _, _, left in self.pivots]))
        promising = aim.precision < self.residual < USELESS or (
            count < FEW_ANCHORS and FEW_ANCHORS**2 * plan.dim < PROBE_SHARE * aim.worth
        )
        if promising and self.residual > aim.precision and (wider := self.most_anchors(plan, aim)) > 1.4 * count:
            self.ask_ranks(plan, aim, wider if self.residual < USELESS else min(wider, FEW_ANCHORS))
            return
        # Even with one panel an axis, these ranks may cost more than is left.
        target, hoped = self.residual, min(USELESS, aim.useful / MARGIN)
        while (
            target <= hoped and 1.5 * self.panel_costs(target).sum() > aim.worth * settings.BUILDING_SHARE - self.spent
        ):
            target *= 2
        if target > hoped:  # If only the few anchors hold the ranks down, the next cycle may do.
            self.exhausted = target > min(self.residual, USELESS / 10) or self.spent > PROBE_SHARE * aim.worth
            return
        ranks = self.ranks(max(aim.precision, self.residual))
        # The longest heads and tails tell the anchors apart best.
        heads, tails = self.pivots[-1][0][: ranks[-1]], self.pivots[0][1][: ranks[0]] // plan.outputs
        middle = self.pivots[len(ranks) // 2][0][: ranks[len(ranks) // 2]]
        self.lines = np.array(list(dict.fromkeys([*heads, *tails, *middle]))[: min(2 * ranks.max() - 1, MOST_LINES)])
        self.ask_panels(plan, Panels.around(aim.anchors))

    def ranks(self, residual: float) -> Ints:
        """The rank at each cut that leaves about this residual in all."""
        each = max(residual / len(self.pivots) ** 0.5, 2e-14)
        return np.array([min(np.count_nonzero(left > each) + 1, len(left)) for _, _, left in self.pivots])

    def panel_costs(self, residual: float) -> Ints:
        """For each axis, the evaluations that one panel of its core takes."""
        ranks = np.concatenate([[1], self.ranks(residual), [1]])
        return ORDER * ranks[:-1] * ranks[1:]

    def ask_panels(self, plan: Plan, panels: Panels) -> None:
        """Ask for the values in the panels that have none yet."""
        self.panels, new = panels, panels.new
        at = panels.positions()[new]
        if at.size * len(self.lines) <= self.room(plan):
            self.splice(plan, "panels", self.lines, self.lines, panels.axis[new, None, None], at[:, :, None])

    def take_panels(self, plan: Plan, aim: Aim, panels: Panels) -> None:
        # Panels and ranks share the allowance: neither is worth refining far beyond the other.
        floor = max(aim.precision, self.residual)
        # Lines that break at different places show a jump or a kink across the axes, which no train can follow.
        error = float(np.linalg.norm(panels.relative_errors()))
        stubborn = len(panels.axis) > 2 * plan.dim and error > max(aim.useful / MARGIN, SMOOTH)
        if stubborn and not self.has_built and self.spent > ROUGH_SHARE * aim.worth:
            self.exhausted = True
            return
        target = max(min(error, USELESS) / 10, floor)
        cost = self.panel_costs(target)
        spare = self.room(plan) - cost[panels.axis].sum()
        finer = panels.refined(plan.problem.domain, floor, cost, ORDER * len(self.lines), spare)
        if finer is None and error > USELESS and self.spent > ROUGH_SHARE * aim.worth / 2:
            self.exhausted = True
        elif finer is None:
            self.ask_cores(plan, panels.in_order(), target)
        else:
            self.ask_panels(plan, finer)

    def fibres(self, plan: Plan) -> list[tuple[Ints, Ints, Ints]]:
        """For each axis: the anchors for its heads, those for its tails, and the output that each tail stands for."""
        zero = np.zeros(1, np.int64)
        heads = [zero, *(rows for rows, _, _ in self.pivots)]
        tails = [np.divmod(columns, plan.outputs) for _, columns, _ in self.pivots]
        return [(head, *tail) for head, tail in zip(heads, [*tails, (zero, zero)], strict=True)]

    def ask_cores(self, plan: Plan, panels: Panels, target: float) -> None:
        self.panels, counts = panels, np.bincount(panels.axis)
        while counts @ self.panel_costs(target) > self.room(plan):
            if (target := 2 * target) > USELESS:
                return
        self.pivots = [
            (rows[:r], columns[:r], left[:r])
            for (rows, columns, left), r in zip(self.pivots, self.ranks(target), strict=True)
        ]
        by_axis = np.split(panels.positions(), np.cumsum(counts)[:-1])
        for axis, ((heads, tails, _), at) in enumerate(zip(self.fibres(plan), by_axis, strict=True)):
            self.splice(plan, "cores", heads[:, None], tails, np.array(axis), at[:, :, None, None])

    def take_cores(self, plan: Plan, aim: Aim, panels: Panels, values: Scaled) -> None:
        assert self.matrices is not None
        exponent = self.matrices.exponent
        data, edges, cores = values.at(exponent), [], []
        for axis, (heads, tails, outputs) in enumerate(self.fibres(plan)):
            ends = np.append(panels.lower[panels.axis == axis], 1.0)
            shape = (len(ends) - 1, ORDER, len(heads), len(tails))
            block, data = data[: np.prod(shape)].reshape(*shape, -1), data[np.prod(shape) :]
            if axis == plan.dim - 1:
                block = block[:, :, :, 0]
            else:
                rows, columns, _ = self.pivots[axis]
                cross = self.matrices.data[axis].reshape(len(self.anchors), -1)[np.ix_(rows, columns)]
                block = block[:, :, :, np.arange(len(tails)), outputs]
                block = _divide(block.reshape(-1, len(tails)), cross).reshape(shape)
            edges.append(ends)
            cores.append(np.einsum("kq,pqab->pkab", polynomials.analysis(ORDER), block))
        errors = panels.relative_errors()
        unseen = float(errors[panels.unseen()].sum())
        with np.errstate(all="ignore"):
            product = TensorTrain.of(panels.warped, edges, cores, exponent, unseen + 1e-14 * plan.dim)
        may_diverge = errors[panels.measure()[:, 0] < 1e-3].sum() > 1e-3
        if not may_diverge and np.isfinite(product.integral.data).all():
            self.product, self.has_built = product, True
        left = np.linalg.norm([left[-1] for _, _, left in self.pivots])
        self.exhausted = bool(max(left, np.linalg.norm(errors)) <= 2 * aim.precision)

    def design(self) -> Design | None:
        return Design(self.aim.sampler, self.product) if self.product and self.aim else None


def _pivots(matrix: Array, outputs: int) -> tuple[Ints, Ints, Array]:
    """A rank near the number of anchors only seems to fit. So does half of it for a maximum, but not at spare ones."""
    count = len(matrix)
    most, spare = max(min(count - 2, 2 * count // 3), 1), count // 4
    rows, columns, left = skeleton(matrix, most)
    suspect = count > FEW_ANCHORS and len(rows) > spare and left[-1] < ROUNDING
    return skeleton(matrix, most, (spare, spare * outputs)) if suspect else (rows, columns, left)


def _divide(block: Array, cross: Array) -> Array:
    """`block @ inv(cross)`, with the rows and columns of `cross` brought to one scale first."""
    columns = np.abs(cross).max(axis=0)
    rows = np.abs(cross / columns).max(axis=1)
    try:
        return np.linalg.solve((cross / columns / rows[:, None]).T, (block / columns).T).T / rows
    except np.linalg.LinAlgError:
        return np.full_like(block, np.nan)
