"""Builds a tensor train by cross approximation (Oseledets and Tyrtyshnikov, 2010, "TT-cross approximation for
multidimensional arrays").

Cut between two axes, the integrand is a matrix of heads (the axes before the cut) by tails (those after it). If that
has low rank at every cut, a few of its rows and columns fix it. A cycle has three parts:

1. Splices, each the head of one anchor and the tail of another, reveal the ranks and the pivots cheaply.
2. Lines along each axis, through a few anchors, show where to cut that axis into panels.
3. Fibres, the lines between each pair of pivots, give the cores.
"""

from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple

import numpy as np

from distmc.batches.nodes import SplicedPoints
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.batches.solver import Work
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import (
    FEW_ANCHORS,
    PROBE_SHARE,
    SMOOTH,
    TRIAL_SHARE,
    Aim,
    SurrogateBuilder,
    lacking,
)
from distmc.methods.auto.candidates.panels import Panels
from distmc.samplers.base import Sampler
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Ints, Stored
from distmc.surrogates import polynomials
from distmc.surrogates.tensor_train import ORDER, ROUNDING, TensorTrain, skeleton

MOST_OUTPUTS = 16  # Each adds to the ranks.
FEWEST_CROSSED = 3  # Anchors: one pivot, and two to check it.
MOST_CROSSED = 64  # Anchors. The splices grow as their square.
RANK_SHARE = 2 / 3  # Of the anchors, for a rank at most. One near their number only seems to fit.
HELD_OUT = 1 / 4  # The share of the anchors that check a fit which looks exact.
MOST_LINES = 10  # That choose the panels. More cost nodes, and seldom show another kink.
SPLICE_SHARE = 1 / 4  # Of a cycle. The fibres need the rest.
FIRST_SHARE = 1 / 3  # Of the run, for the first cycle at most. A train is of no use until it is whole.
ROUGH_SHARE = 1 / 12  # Of the run, before rough panels are given up. Narrow peaks keep them rough for a while.
COST_OF_AN_AXIS = 1000  # In evaluations, for a train of low rank with a jump on each axis.
LEAST_FIRST = 8192  # Evaluations for the first cycle. In few dimensions, higher ranks are worth trying at once.
MARGIN = 4  # The residuals at random points are about twice those at splices, and half the budget goes on the build.
USELESS = 0.03  # A relative residual that sampling through a map would beat.
FINER = 10  # The factor by which one error must lie below another to add nothing to it.
DIVERGENT = 1e-3  # An error above this, in panels narrower than this, may come from an integral that diverges.


@dataclass(frozen=True)
class Pivots(Stored):
    """Those of one cut's matrix, from the first on."""

    rows: Ints  # Anchors.
    columns: Ints  # Each is an anchor times the number of outputs, plus an output.
    residuals: Array  # The relative residual of the matrix after each.

    def first(self, rank: int) -> "Pivots":
        return Pivots(self.rows[:rank], self.columns[:rank], self.residuals[:rank])


class Fibres(NamedTuple):
    """The lines that give one axis's core: one between each head and each tail."""

    heads: Ints  # Anchors.
    tails: Ints
    outputs: Ints  # The output that each tail stands for.


@dataclass(kw_only=True)
class TensorTrainBuilder(SurrogateBuilder):
    starts_afresh: ClassVar[bool] = True
    anchors: Array | None = None  # Those that this cycle crosses.
    matrices: Scaled | None = None  # The values at the splices of the first n of them: (cuts, n, n, outputs).
    pivots: list[Pivots] = field(default_factory=list)
    residual: float = 1.0  # What the largest usable ranks leave of the matrices.
    lines: Ints = field(default_factory=lambda: np.zeros(0, np.int64))  # The anchors that choose the panels.
    panels: Panels | None = None

    def suits(self, plan: Plan) -> bool:
        return plan.dim > 1 and plan.outputs <= MOST_OUTPUTS

    def first_allowance(self, plan: Plan, aim: Aim) -> float:
        if FEWEST_CROSSED**2 * plan.dim >= TRIAL_SHARE * aim.worth:
            return 0
        return min(FIRST_SHARE * aim.worth, max(COST_OF_AN_AXIS * plan.dim, LEAST_FIRST))

    def least_rate(self, plan: Plan) -> float:
        return 1.0 if self.residual < SMOOTH else super().least_rate(plan)  # Then only its panels limit it.

    def foreseen_sampler(self) -> Sampler | None:
        if self.aim is None or self.panels is None or self.residual > self.aim.precision:
            return None
        return self.aim.sampler

    def prepare(self, plan: Plan, aim: Aim) -> None:
        super().prepare(plan, aim)
        count = self.most_anchors(plan, aim)
        if not self.spent:  # Few at first, since many integrands have a very low rank, and many have none.
            probe = max(int(np.sqrt(PROBE_SHARE * aim.worth / (plan.dim - 1))), FEWEST_CROSSED)
            count = min(count, probe, FEW_ANCHORS if plan.goal.spends_budget else FEW_ANCHORS // 2)
        self.cross(aim.anchors[:count] if count > 1 else None)

    def cross(self, anchors: Array | None) -> None:
        """Begin again with these anchors."""
        self.anchors = anchors
        self.matrices = self.panels = None
        self.pivots = []
        self.values = []

    def step(self, plan: Plan, aim: Aim) -> None:
        if self.anchors is None:
            return
        if self.panels is None and self.find_ranks(plan, aim) and self.could_win(aim):
            self.lines = self.chosen_lines(plan, aim)
            self.panels = Panels.around(aim.anchors)
        if self.panels is not None and self.find_panels(plan, aim):
            self.find_cores(plan, aim)

    def nodes(self, left: Array, right: Array, axis: Array, at: Array) -> SplicedPoints:
        """The spliced points for all the entries of these arrays, once they are broadcast."""
        assert self.anchors is not None
        left, right, axis, at = (part.ravel() for part in np.broadcast_arrays(left, right, axis, at))
        return SplicedPoints(anchors=self.anchors, left=left, right=right, axis=axis, at=at, tag=self.name)

    def most_anchors(self, plan: Plan, aim: Aim) -> int:
        affordable = np.sqrt(SPLICE_SHARE * max(self.room(plan), 0) / (plan.dim - 1))
        return min(int(affordable), MOST_CROSSED, len(aim.anchors))

    def find_ranks(self, plan: Plan, aim: Aim) -> bool:
        """Cross more anchors for as long as that promises a lower residual. Returns whether the pivots are final."""
        while self.fill_matrices(plan, aim):
            assert self.anchors is not None
            count = len(self.anchors)
            wider = self.most_anchors(plan, aim)
            is_promising = self.residual < USELESS
            deserves_more = count < FEW_ANCHORS and FEW_ANCHORS**2 * plan.dim < PROBE_SHARE * aim.worth
            if self.residual <= aim.precision or wider**2 < 2 * count**2 or not (is_promising or deserves_more):
                return True
            more = lacking(aim.anchors, self.anchors)[: (wider if is_promising else min(wider, FEW_ANCHORS)) - count]
            if not len(more):
                return True
            self.anchors = np.vstack([self.anchors, more])
        return False

    def fill_matrices(self, plan: Plan, aim: Aim) -> bool:
        """Get the values at the splices of new anchors, and find the pivots. Returns whether there are pivots."""
        assert self.anchors is not None
        count = len(self.anchors)
        n_known = 0 if self.matrices is None else self.matrices.data.shape[1]
        if n_known == count:
            return True
        is_new = np.ones((plan.dim - 1, count, count), bool)
        is_new[:, :n_known, :n_known] = False
        cut, left, right = np.nonzero(is_new)
        values = self.values_at(plan, self.nodes(left, right, cut + 1, self.anchors[right, cut + 1]))
        if values is None:
            return False
        if self.matrices is not None:
            known = Scaled(self.matrices.data.reshape(-1, plan.outputs), self.matrices.exponent)
            values = Scaled.concatenate([known, values])
        data = np.empty((is_new.size, plan.outputs), values.data.dtype)
        data[np.argsort(is_new, axis=None, kind="stable")] = values.data  # The known ones come first.
        self.matrices = Scaled(data.reshape(*is_new.shape, -1), values.exponent)
        self.pivots = [_pivots(matrix.reshape(count, -1), plan.outputs) for matrix in self.matrices.data]
        # Splices that are all equal, as an indicator's may be, say nothing of the ranks.
        is_blind = (values.data == values.data[0]).all() and COST_OF_AN_AXIS * plan.dim > ROUGH_SHARE * aim.worth
        if is_blind or not all(len(cut.rows) for cut in self.pivots):
            self.exhausted = True
            return False
        self.residual = self.residual_of_pivots()
        return True

    def residual_of_pivots(self) -> float:
        return float(np.linalg.norm([cut.residuals[-1] for cut in self.pivots]))

    def could_win(self, aim: Aim) -> bool:
        """Whether a train of useful ranks is affordable, even with one panel an axis. If not, it may give up."""
        needed = min(USELESS, aim.useful / MARGIN)
        budget = settings.BUILDING_SHARE * aim.worth - self.spent
        is_affordable = self.panel_costs(needed).sum() <= budget / 2
        if self.residual <= needed and is_affordable:
            return True
        # If only the few anchors of a probe hold the ranks down, the next cycle may do.
        may_improve = needed < self.residual <= USELESS / FINER and self.spent <= PROBE_SHARE * aim.worth
        self.exhausted = not may_improve
        return False

    def ranks(self, residual: float) -> Ints:
        """The rank at each cut that leaves about this residual in all."""
        each = max(residual / np.sqrt(len(self.pivots)), 2 * ROUNDING)
        return np.array([min(np.count_nonzero(cut.residuals > each) + 1, len(cut.rows)) for cut in self.pivots])

    def panel_costs(self, residual: float) -> Ints:
        """For each axis, the evaluations that one panel of its core takes at the ranks for this residual."""
        ranks = np.concatenate([[1], self.ranks(residual), [1]])
        return ORDER * ranks[:-1] * ranks[1:]

    def chosen_lines(self, plan: Plan, aim: Aim) -> Ints:
        """The anchors whose lines choose the panels. The longest heads and tails tell the anchors apart best."""
        ranks = self.ranks(max(aim.precision, self.residual))
        cuts = [cut.first(rank) for cut, rank in zip(self.pivots, ranks, strict=True)]
        distinct = dict.fromkeys([*cuts[-1].rows, *cuts[0].columns // plan.outputs, *cuts[len(cuts) // 2].rows])
        return np.array(list(distinct)[: min(2 * ranks.max() - 1, MOST_LINES)])

    def find_panels(self, plan: Plan, aim: Aim) -> bool:
        """Divide the panels for as long as that pays, and then fix the ranks. Returns whether both are final."""
        assert self.panels is not None
        if self.panels.are_measured and self.values:  # Those values are on the fibres.
            return True
        # Panels and ranks share the allowance: neither is worth refining far beyond the other.
        floor = max(aim.precision, self.residual)
        while self.panels.are_measured or self.measure_panels(plan):
            panels = self.panels
            error = float(np.linalg.norm(panels.relative_errors()))
            # Lines that break at different places show a jump or a kink across the axes, which no train can follow.
            stays_rough = len(panels.axis) > 2 * plan.dim and error > max(aim.useful / MARGIN, SMOOTH)
            if stays_rough and not aim.is_measured and self.spent > ROUGH_SHARE * aim.worth:
                self.exhausted = True
                return False
            residual = max(min(error, USELESS) / FINER, floor)
            costs = self.panel_costs(residual)
            spare = self.room(plan) - costs[panels.axis].sum()
            finer = panels.refined(plan.problem.domain, floor, costs, ORDER * len(self.lines), spare, plan.min_round)
            if finer is None:
                self.exhausted = error > USELESS and self.spent > ROUGH_SHARE / 2 * aim.worth
                self.panels = panels.in_order()
                return not self.exhausted and self.fix_ranks(plan, np.bincount(panels.axis), residual)
            self.panels = finer
        return False

    def measure_panels(self, plan: Plan) -> bool:
        """Get the values along the lines in the new panels. Returns whether it has them all."""
        assert self.panels is not None
        new = self.panels.new
        axis = self.panels.axis[new, None, None]
        values = self.values_at(plan, self.nodes(self.lines, self.lines, axis, self.panels.positions()[new, :, None]))
        if values is not None:
            self.panels = self.panels.measured(values)
        return values is not None

    def fix_ranks(self, plan: Plan, n_panels: Ints, residual: float) -> bool:
        """Keep the pivots for this residual, or fewer if they cost too much. Returns whether useful ones are left."""
        while n_panels @ self.panel_costs(residual) > self.room(plan):
            residual *= 2
            if residual > USELESS:
                return False
        self.pivots = [cut.first(rank) for cut, rank in zip(self.pivots, self.ranks(residual), strict=True)]
        return True

    def fibres(self, plan: Plan) -> list[Fibres]:
        """Those of each axis. The first axis has no head, and the last no tail, so any anchor serves there."""
        any_anchor = np.zeros(1, np.int64)
        heads = [any_anchor, *(cut.rows for cut in self.pivots)]
        columns = [*(cut.columns for cut in self.pivots), any_anchor]
        return [Fibres(head, *np.divmod(column, plan.outputs)) for head, column in zip(heads, columns, strict=True)]

    def fibre_nodes(self, plan: Plan, panels: Panels) -> SplicedPoints:
        positions = panels.positions()
        parts = [
            np.broadcast_arrays(heads[:, None], tails, axis, positions[panels.axis == axis, :, None, None])
            for axis, (heads, tails, _) in enumerate(self.fibres(plan))
        ]
        return self.nodes(*(np.concatenate(column, axis=None) for column in zip(*parts, strict=True)))

    def find_cores(self, plan: Plan, aim: Aim) -> None:
        """Get the values on the fibres, and make the train from them."""
        panels = self.panels
        assert panels is not None and self.matrices is not None
        values = self.values_at(plan, self.fibre_nodes(plan, panels))
        if values is None:
            return
        edges = [np.append(panels.lower[panels.axis == axis], 1.0) for axis in range(plan.dim)]
        errors = panels.relative_errors()
        bias = float(errors[panels.unseen()].sum()) + ROUNDING * plan.dim
        with np.errstate(all="ignore"):
            cores = self.cores(plan, np.bincount(panels.axis), values)
            train = TensorTrain.of(panels.warped, edges, cores, self.matrices.exponent, bias)
        may_diverge = errors[panels.measure()[:, 0] < DIVERGENT].sum() > DIVERGENT
        if not may_diverge and np.isfinite(train.integral.data).all():
            self.built = Design(aim.sampler, train)
        self.exhausted = max(self.residual_of_pivots(), float(np.linalg.norm(errors))) <= 2 * aim.precision
        self.cross(None)

    def cores(self, plan: Plan, n_panels: Ints, values: Scaled) -> list[Array]:
        """Each axis's coefficients (panels, ORDER, heads, tails): its fibres over the next cut's matrix of pivots."""
        assert self.matrices is not None
        data = values.at(self.matrices.exponent)
        cores = []
        for axis, (heads, tails, outputs) in enumerate(self.fibres(plan)):
            shape = (n_panels[axis], ORDER, len(heads), len(tails))
            block, data = np.split(data, [np.prod(shape)])
            block = block.reshape(*shape, -1)
            if axis == plan.dim - 1:
                block = block[:, :, :, 0]
            else:
                cut, matrix = self.pivots[axis], self.matrices.data[axis]
                cross = matrix.reshape(len(matrix), -1)[np.ix_(cut.rows, cut.columns)]
                block = block[:, :, :, np.arange(len(tails)), outputs]
                block = _divide(block.reshape(-1, len(tails)), cross).reshape(shape)
            cores.append(np.einsum("kq,pqab->pkab", polynomials.analysis(ORDER), block))
        return cores

    def node_data(self) -> Work:
        return {
            "anchors": self.anchors,
            "matrices": self.matrices,
            "pivots": [[cut.rows, cut.columns, cut.residuals] for cut in self.pivots],
            "residual": self.residual,
            "lines": self.lines,
            "panels": None if self.panels is None else self.panels.portable(),
        }

    def load(self, plan: Plan, nodes: Work) -> bool:
        self.anchors = nodes["anchors"]
        self.matrices = nodes["matrices"]
        self.pivots = [Pivots(*cut) for cut in nodes["pivots"]]
        self.residual = nodes["residual"]
        self.lines = nodes["lines"]
        self.panels = None if nodes["panels"] is None else Panels(**nodes["panels"])
        return self.anchors is not None


def _pivots(matrix: Array, outputs: int) -> Pivots:
    """The pivots of one cut's matrix (anchors, anchors * outputs).

    Across a kink, each pivot explains only its neighbours, and yet enough of them fit any sample exactly. So an exact
    fit of high rank is done again with some anchors held out. That is not the rule, since it gives worse pivots.
    """
    count = len(matrix)
    most = max(min(count - 2, int(RANK_SHARE * count)), 1)
    pivots = Pivots(*skeleton(matrix, most))
    n_held_out = int(HELD_OUT * count)
    if count > FEW_ANCHORS and len(pivots.rows) > n_held_out and pivots.residuals[-1] < ROUNDING:
        return Pivots(*skeleton(matrix, most, (n_held_out, n_held_out * outputs)))
    return pivots


def _divide(block: Array, cross: Array) -> Array:
    """`block @ inv(cross)`, with the rows and columns of `cross` brought to one scale first."""
    columns = np.abs(cross).max(axis=0)
    rows = np.abs(cross / columns).max(axis=1)
    try:
        return np.linalg.solve((cross / columns / rows[:, None]).T, (block / columns).T).T / rows
    except np.linalg.LinAlgError:
        return np.full_like(block, np.nan)
