"""Builds a tensor train by cross approximation: from values along lines through a few well-chosen points.

Cut between two axes, the integrand is a matrix of heads by tails. If that has low rank at every cut, a few of its rows
and columns fix it. Splices of the anchors reveal the ranks cheaply, before any line is paid for.
"""

from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

from distmc.methods import queue
from distmc.methods.auto.builder import Brief, Builder
from distmc.methods.base import Plan
from distmc.methods.nodes import Splices
from distmc.methods.replicates import Design
from distmc.sampling import polynomials
from distmc.sampling.scaled import Scaled
from distmc.sampling.tensor_train import ORDER, TensorTrain, skeleton
from distmc.stored import Array, Ints

MOST_ANCHORS = 64
MOST_LINES = 10  # Through which each axis's panels are chosen.
USELESS = 0.03  # A relative residual that sampling through a map would beat.


@dataclass(kw_only=True)
class Crosser(Builder):
    stage: str = "ranks"
    anchors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    matrices: Scaled | None = None  # (cuts, anchors, anchors, outputs)
    pivots: list[tuple[Ints, Ints, Array]] = field(default_factory=list)
    residual: float = 1.0  # What the largest usable ranks leave of the matrices.
    lines: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    panels: Array = field(default_factory=lambda: np.zeros((0, 3)))  # Axis, lower end, upper end.
    masses: Array = field(default_factory=lambda: np.zeros((0, 0)))  # For each panel and line, as logarithms.
    errors: Array = field(default_factory=lambda: np.zeros((0, 0)))
    product: TensorTrain | None = None

    def step(self, plan: Plan, brief: Brief, values: Scaled | None) -> None:
        if values is None:
            self.product = None
            self.ask_ranks(plan, brief, 3 if plan.dim > 40 else 6)
        elif self.stage == "ranks":
            self.take_ranks(plan, brief, values)
        elif self.stage == "panels":
            self.take_panels(plan, brief, values)
        else:
            self.take_cores(plan, values)

    def first_allowance(self, plan: Plan, worth: float) -> float:
        return min(worth / 3, max(1000 * plan.dim, 8192))

    def splice(self, plan: Plan, stage: str, left: Array, right: Array, axis: Array, at: Array) -> None:
        self.stage = stage
        left, right, axis, at = (part.ravel() for part in np.broadcast_arrays(left, right, axis, at))
        self.request(plan, Splices(anchors=self.anchors, left=left, right=right, axis=axis, at=at, tag=self.name))

    def ask_ranks(self, plan: Plan, brief: Brief, count: int) -> None:
        affordable = int((self.room(plan) / 4 / (plan.dim - 1)) ** 0.5)
        count = min(affordable if len(self.anchors) else count, affordable, MOST_ANCHORS, len(brief.anchors))
        if count < 2:
            return
        self.anchors = brief.anchors[:count]
        axis, left, right = np.ogrid[1 : plan.dim, :count, :count]
        self.splice(plan, "ranks", left, right, axis, self.anchors[right, axis])

    def take_ranks(self, plan: Plan, brief: Brief, values: Scaled) -> None:
        count = len(self.anchors)
        self.matrices = Scaled(values.data.reshape(plan.dim - 1, count, count, -1), values.exponent)
        # A rank near the number of anchors would only seem to fit.
        most = max(min(count - 2, 2 * count // 3), 1)
        self.pivots = [skeleton(matrix.reshape(count, -1), most) for matrix in self.matrices.data]
        if not all(len(rows) for rows, _, _ in self.pivots):
            self.exhausted = True
            return
        self.residual = float(np.linalg.norm([left[-1] for _, _, left in self.pivots]))
        wider = int((self.room(plan) / 4 / (plan.dim - 1)) ** 0.5)
        promising = self.residual > brief.precision and (self.residual < USELESS or count < 12)
        if promising and min(wider, MOST_ANCHORS, len(brief.anchors)) > 1.4 * count:
            self.ask_ranks(plan, brief, count)
            return
        if self.residual > USELESS:
            self.exhausted = count >= 12
            return
        ranks = self.ranks(max(brief.precision, self.residual))
        # The longest heads and tails tell the anchors apart best.
        heads, tails = self.pivots[-1][0][: ranks[-1]], self.pivots[0][1][: ranks[0]] // plan.outputs
        middle = self.pivots[len(ranks) // 2][0][: ranks[len(ranks) // 2]]
        self.lines = np.array(list(dict.fromkeys([*heads, *tails, *middle]))[: min(2 * ranks.max() - 1, MOST_LINES)])
        self.masses = self.errors = np.zeros((0, len(self.lines)))
        self.panels = np.zeros((0, 3))
        self.ask_panels(plan, self.first_panels(brief.anchors))

    def ranks(self, residual: float) -> Ints:
        """The rank at each cut that leaves about this residual in all."""
        each = max(residual / len(self.pivots) ** 0.5, 2e-14)
        return np.array([min(np.count_nonzero(left > each) + 1, len(left)) for _, _, left in self.pivots])

    def first_panels(self, anchors: Array) -> Array:
        """One panel an axis; but where the anchors crowd together, one around them too, so that no peak slips by."""
        panels = []
        for axis, (low, high) in enumerate(zip(anchors.min(axis=0), anchors.max(axis=0), strict=True)):
            reach = max(high - low, 1e-9)
            inner = [low - 0.3 * reach, high + 0.3 * reach] if reach < 0.2 else []
            ends = [0.0, *(end for end in inner if 0 < end < 1), 1.0]
            panels += [(axis, a, b) for a, b in pairwise(ends)]
        return np.array(panels)

    def positions(self, panels: Array) -> Array:
        return panels[:, 1:2] + (panels[:, 2:] - panels[:, 1:2]) * polynomials.nodes(ORDER)

    def ask_panels(self, plan: Plan, new: Array) -> None:
        if len(new) * ORDER * len(self.lines) <= self.room(plan):
            self.panels = np.concatenate([self.panels, new])
            axis = new[:, 0].astype(np.int64)[:, None, None]
            self.splice(plan, "panels", self.lines, self.lines, axis, self.positions(new)[:, :, None])

    def take_panels(self, plan: Plan, brief: Brief, values: Scaled) -> None:
        data = values.data.reshape(-1, ORDER, len(self.lines), plan.outputs)
        new = self.panels[-len(data) :]
        width = (new[:, 2] - new[:, 1])[:, None, None]
        top = np.abs(np.einsum("kq,pqlm->kplm", polynomials.analysis(ORDER)[-2:], data))
        sizes = Scaled(width * np.stack([np.abs(data).mean(axis=1), 0.3 * top[1] + 0.05 * top[0]]), values.exponent)
        masses, errors = sizes.log().reshape(2, len(data), -1)
        self.masses = np.concatenate([self.masses.reshape(-1, masses.shape[1]), masses])
        self.errors = np.concatenate([self.errors.reshape(-1, masses.shape[1]), errors])
        errors, axis = self.panel_errors(plan), self.panels[:, 0].astype(np.int64)
        # Panels and ranks share the allowance: neither is worth refining far beyond the other.
        target = max(min(float(np.linalg.norm(errors)), USELESS) / 10, brief.precision, self.residual)
        ranks = np.concatenate([[1], self.ranks(target), [1]])
        cost = ORDER * (ranks[:-1] * ranks[1:])[axis]
        spare = self.room(plan) - cost.sum()
        lower, width = self.panels[:, 1], self.panels[:, 2] - self.panels[:, 1]
        divisible = plan.problem.domain.divisible(lower, width, axis, inner=2**23)
        floor = max(brief.precision, self.residual) / np.sqrt(len(errors))
        chosen = queue.largest(
            errors * (errors > max(floor, errors[divisible].max(initial=0) / 30)) * divisible, len(errors)
        )
        # A panel that is still rough after two halvings holds a kink or a singularity: close in faster.
        parts = np.where(width[chosen] < 0.1, 4, 2)
        chosen = chosen[np.cumsum((parts - 1) * cost[chosen] + parts * ORDER * len(self.lines)) <= spare]
        if not len(chosen):
            self.ask_cores(plan, target)
            return
        pieces = []
        for (on, a, b), count in zip(self.panels[chosen], parts, strict=False):
            ends = np.linspace(a, b, count + 1)
            pieces.append(np.column_stack([np.full(count, on), ends[:-1], ends[1:]]))
        self.panels, self.masses, self.errors = (
            np.delete(x, chosen, axis=0) for x in (self.panels, self.masses, self.errors)
        )
        self.ask_panels(plan, np.concatenate(pieces))

    def panel_errors(self, plan: Plan) -> Array:
        """Each panel's error, relative to the integral along its line."""
        axis, totals = self.panels[:, 0].astype(np.int64), np.full((plan.dim, self.masses.shape[1]), -1e300)
        np.logaddexp.at(totals, axis, self.masses)
        return np.exp(self.errors - totals[axis]).max(axis=1)

    def fibres(self, plan: Plan) -> list[tuple[Ints, Ints, Ints]]:
        """For each axis: the anchors for its heads, those for its tails, and the output that each tail stands for."""
        zero = np.zeros(1, np.int64)
        heads = [zero, *(rows for rows, _, _ in self.pivots)]
        tails = [np.divmod(columns, plan.outputs) for _, columns, _ in self.pivots]
        return [(head, *tail) for head, tail in zip(heads, [*tails, (zero, zero)], strict=True)]

    def ask_cores(self, plan: Plan, target: float) -> None:
        counts = np.bincount(self.panels[:, 0].astype(np.int64))
        while True:
            ranks = np.concatenate([[1], self.ranks(target), [1]])
            if ORDER * counts @ (ranks[:-1] * ranks[1:]) <= self.room(plan):
                break
            if (target := 2 * target) > USELESS:
                return
        self.pivots = [
            (rows[:r], columns[:r], left[:r]) for (rows, columns, left), r in zip(self.pivots, ranks[1:], strict=False)
        ]
        order = np.lexsort((self.panels[:, 1], self.panels[:, 0]))
        self.panels, self.masses, self.errors = self.panels[order], self.masses[order], self.errors[order]
        by_axis = np.split(self.positions(self.panels), np.cumsum(counts)[:-1])
        for axis, ((heads, tails, _), at) in enumerate(zip(self.fibres(plan), by_axis, strict=True)):
            self.splice(plan, "cores", heads[:, None], tails, np.array(axis), at[:, :, None, None])

    def take_cores(self, plan: Plan, values: Scaled) -> None:
        assert self.matrices is not None
        exponent = self.matrices.exponent
        data, edges, cores = values.at(exponent), [], []
        for axis, (heads, tails, outputs) in enumerate(self.fibres(plan)):
            ends = np.append(self.panels[self.panels[:, 0] == axis, 1], 1.0)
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
        errors = self.panel_errors(plan)
        unseen = float(errors[np.diff(self.panels[:, 1:])[:, 0] < 1e-3].sum())
        with np.errstate(all="ignore"):
            product = TensorTrain.of(edges, cores, exponent, unseen + 1e-14 * plan.dim)
        if unseen < 1e-3 and np.isfinite(product.integral.data).all():  # Otherwise the integral may diverge.
            self.product = product
        assert self.brief is not None
        left = np.linalg.norm([left[-1] for _, _, left in self.pivots])
        self.exhausted = bool(max(left, np.linalg.norm(errors)) <= 2 * self.brief.precision)

    def design(self, plan: Plan) -> Design | None:
        return Design(self.brief.sampler, self.product) if self.product and self.brief else None


def _divide(block: Array, cross: Array) -> Array:
    """`block @ inv(cross)`, with the rows and columns of `cross` brought to one scale first."""
    columns = np.abs(cross).max(axis=0)
    rows = np.abs(cross / columns).max(axis=1)
    try:
        return np.linalg.solve((cross / columns / rows[:, None]).T, (block / columns).T).T / rows
    except np.linalg.LinAlgError:
        return np.full_like(block, np.nan)
