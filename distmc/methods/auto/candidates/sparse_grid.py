"""Builds a sparse grid, whose own integral is the answer if random points bear it out. It suits analytic integrands.

Each step adds the indices that promise most for their nodes. The uniform points of the store show how the polynomial
improves, so a grid that will not win is given up after few nodes.

It serves a fixed budget. Its gain is in the true error: the stated one must hold the noise of the check, and towards a
tolerance a control on random points lowers that faster.
"""

from dataclasses import dataclass, field

import numpy as np

from distmc.adapt.regressions import fit_trend, quadratic_terms
from distmc.adapt.store import Evaluations
from distmc.batches.nodes import GivenNodes
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.batches.solver import Work
from distmc.methods.auto import settings
from distmc.methods.auto.candidates.base import Aim, SurrogateBuilder
from distmc.methods.auto.candidates.rotation import CLEARLY_LESS
from distmc.samplers.base import Uniform, normal
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import FINEST
from distmc.stored import Array, Ints
from distmc.surrogates import sparse_grid
from distmc.surrogates.sparse_grid import Grid, GridRule, Index

MOST_DIM = 10  # Beyond it most interactions have no index yet, and the true error is as large as the gaps.
MOST_OUTPUTS = 16  # Each wants other indices.
MOST_NODES = 2**13  # Each step goes through all the indices again.
SECONDS_A_NODE = 1e-8  # To evaluate the polynomial at one point of the check.
NODE_SHARE = 0.45  # Of the run. Nodes keep to a few lines and planes, so as many random points must look elsewhere.
STEP_GROWTH = 1.5  # Of the nodes. A step's surpluses are the error of the grid before it.
NODES_AN_AXIS = 6  # The fewest that show how fast the error falls.
FEWEST_STEPS, RATE_STEPS = 3, 6  # The last steps from which that rate is measured: at least, and at most.
NEGLIGIBLE = 1 / 256  # Of the run. So few nodes are bought whatever the first steps show.
QUICKENING = 0.5  # What the rate may yet gain on an analytic f, while the nodes are few.
SIMPLE = 0.25  # Of f's variance. If a parabola along each axis leaves more, a grid is not tried.


@dataclass(kw_only=True)
class SparseGridBuilder(SurrogateBuilder):
    is_normal: bool = False  # Whether it is a polynomial of normal variables.
    levels: Ints | None = None  # (indices, d), with those of the step under way.
    steps: list[Scaled] = field(default_factory=list)  # The values at the nodes of each step that has ended.
    errors: dict[int, float] = field(default_factory=dict)  # The relative error after each, by the nodes.

    def suits(self, plan: Plan) -> bool:
        return plan.dim <= MOST_DIM and plan.outputs <= MOST_OUTPUTS

    def first_allowance(self, plan: Plan, aim: Aim) -> float:
        if (
            not plan.goal.spends_budget
            or aim.known is None
            or NODES_AN_AXIS * plan.dim > settings.LOOK_SHARE * aim.worth
        ):
            return 0
        is_simple = min(_left_by_parabolas(aim.known, is_normal) for is_normal in (False, True)) < SIMPLE
        affordable = max(settings.overhead(plan), settings.DRAWING_SECONDS) / SECONDS_A_NODE
        return min(NODE_SHARE * aim.worth, affordable, MOST_NODES) if is_simple else 0

    def prepare(self, plan: Plan, aim: Aim) -> None:
        super().prepare(plan, aim)
        assert aim.known is not None
        self.is_normal = _left_by_parabolas(aim.known, True) < CLEARLY_LESS * _left_by_parabolas(aim.known, False)
        self.levels = np.eye(plan.dim + 1, plan.dim, -1, np.int64)

    def step(self, plan: Plan, aim: Aim) -> None:
        while self.get_values(plan):
            assert self.levels is not None
            new = self.assess(plan, aim)
            if not new:
                break
            rows = [[dict(index).get(axis, 0) for axis in range(plan.dim)] for index in new]
            self.levels = np.vstack([self.levels, rows])
        self.exhausted = not plan.pending  # It has one cycle.

    @property
    def indices(self) -> list[Index]:
        assert self.levels is not None
        return [sparse_grid.index_of(row) for row in self.levels]

    def _after(self, n_nodes: int) -> list[Index]:
        """The indices whose nodes come after so many."""
        indices = self.indices
        return indices[int(np.searchsorted(np.cumsum(list(map(sparse_grid.cost, indices))), n_nodes, side="right")) :]

    @property
    def n_nodes(self) -> int:
        return sum(len(values.data) for values in self.steps)

    def get_values(self, plan: Plan) -> bool:
        """Get the values that are lacking at its nodes. Returns whether it has them all."""
        if new := self._after(self.n_nodes):
            nodes = GivenNodes(u=sparse_grid.nodes(new, plan.dim, self.is_normal), tag=self.name)
            if (values := self.values_at(plan, nodes)) is None:
                return False
            self.steps.append(values)
        return True

    def assess(self, plan: Plan, aim: Aim) -> list[Index]:
        """The indices for the next step. With none, the design is built unless the grid has no hope."""
        known = aim.known
        if known is None or known.values is None:
            return []
        values = Scaled.concatenate([*self.steps, known.values])
        n = self.n_nodes
        data = values.data.astype(complex if plan.problem.signature.is_complex else float, order="C")
        grid = Grid(self.indices, data[:n].view(float), self.is_normal)
        units = np.abs(data[n:]).mean(axis=0) + 1e-300
        guesses = grid.extensions(plan.dim, np.repeat(units, data.itemsize // 8))
        rule = self._rule(grid, Scaled(data[:n], values.exponent), units * sum(guesses.values()))
        residuals = np.sqrt((np.abs(data[n:] - rule.evaluate(known.u)) ** 2).mean(axis=0))
        self.errors[n] = float(np.max((rule.error + residuals / n) / units)) + 1e-300
        is_exact = self.errors[n] < FINEST and len(self.steps) >= FEWEST_STEPS
        if not is_exact and self._is_hopeless(plan, aim):
            return []
        wanted = max((STEP_GROWTH - 1) * n, NODES_AN_AXIS * plan.dim - n, plan.round_cost)
        new = [] if is_exact else _best(guesses, wanted, self.room(plan))
        if not new and len(self.steps) >= FEWEST_STEPS:
            self.built = Design(Uniform(plan.dim), rule)
        return new

    def _rule(self, grid: Grid, values: Scaled, foreseen: Array) -> GridRule:
        """Its error is what the last step has changed, or what the next are `foreseen` to if that is more."""
        last = self._after(max(self.n_nodes - len(self.steps[-1].data), 1))
        gains = np.abs(np.array([grid.gains[index] for index in last]).view(values.data.dtype))
        gap = np.minimum(gains.sum(axis=0), settings.ERRORS_A_DEVIATION * np.linalg.norm(gains, axis=0))
        polynomial = grid.polynomial()
        integral = Scaled(polynomial.mean.view(values.data.dtype), values.exponent)
        return GridRule(integral, np.zeros(len(gap)), np.maximum(gap, foreseen), self.n_nodes, polynomial)

    def _is_hopeless(self, plan: Plan, aim: Aim) -> bool:
        """Whether it would not beat the best design with all the nodes that it may have."""
        counts = list(self.errors)
        if len(counts) < FEWEST_STEPS or counts[-1] < min(NEGLIGIBLE * aim.worth, NODES_AN_AXIS**2 * plan.dim):
            return False
        errors = np.minimum.accumulate(list(self.errors.values()))  # They rise when a step meets a new kind of term.
        slope = np.polyfit(np.log(counts[-RATE_STEPS:]), np.log(errors[-RATE_STEPS:]), 1)[0]
        rate = -slope + (QUICKENING if counts[-1] < settings.LOOK_SHARE * aim.worth else 0)
        growth = max(self.limit / counts[-1], 1)
        return not errors[-1] * growth**-rate < max(settings.RULE_MARGIN * aim.rival, FINEST)

    def node_data(self) -> Work:
        return {"normal": self.is_normal, "levels": self.levels, "steps": self.steps}

    def load(self, plan: Plan, nodes: Work) -> bool:
        self.is_normal = nodes["normal"]
        self.levels = nodes["levels"]
        self.steps = list(nodes["steps"])
        return True


def _best(guesses: dict[Index, float], wanted: float, room: int) -> list[Index]:
    """The indices that promise most for their nodes: about so many nodes, and none if there is room for far fewer."""
    chosen = []
    n = 0
    for index in sorted(
        filter(sparse_grid.exists, guesses), key=lambda index: -guesses[index] / sparse_grid.cost(index)
    ):
        if n >= wanted or n + sparse_grid.cost(index) > room:
            break
        chosen.append(index)
        n += sparse_grid.cost(index)
    return chosen if n >= wanted / 2 else []


def _left_by_parabolas(known: Evaluations, is_normal: bool) -> float:
    """The largest share of an output's variance that a sum of parabolas leaves, in uniform or in normal variables."""
    assert known.values is not None
    y = known.values.data.real
    trend = fit_trend(quadratic_terms(normal(known.u) if is_normal else known.u, "squares"), y, points_a_term=1.5)
    if trend is None:
        return 1.0
    return float(np.max((trend.residuals**2).sum(axis=0) / trend.dof / (y.var(axis=0) + 1e-300)))
