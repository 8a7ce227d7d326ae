"""Which surrogates to build, and how much to spend on each."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.auto.builder import Brief, Builder
from distmc.methods.auto.crossing import Crosser
from distmc.methods.auto.patching import Patcher
from distmc.statistics.weights import effective_size, temper_weights
from distmc.stored import Array, Stored

HIGH_ORDER = {1: 12, 2: 8, 3: 6, 4: 5}  # Nodes along each axis, by dimension.
LARGEST_CYCLE = 2**21


@dataclass
class Workshop(Stored):
    """Builders work in cycles of growing size, for as long as their progress promises a win."""

    builders: dict[str, Builder]
    building: list[str] = field(default_factory=list)
    retired: list[str] = field(default_factory=list)
    progress: dict[str, list[tuple[int, float]]] = field(default_factory=dict)  # Evaluations, and the error reached.

    @staticmethod
    def of(plan: Plan) -> "Workshop":
        builders: list[Builder] = []
        if plan.dim > 1 and plan.outputs <= 16:
            builders.append(Crosser(name="tensor train"))
        if plan.dim in HIGH_ORDER and plan.outputs <= 256:
            builders.append(Patcher.of("high-order rule", HIGH_ORDER[plan.dim], plan))
            if plan.dim in (2, 3):
                builders.append(Patcher.of("subdivision", 2, plan))
        return Workshop({builder.name: builder for builder in builders})

    @property
    def spent(self) -> int:
        return sum(builder.spent for builder in self.builders.values())

    def start(self, plan: Plan, errors: dict[str, float], worth: float, free: float, brief: Brief) -> None:
        """Begin cycles that cost `free` at most, in a run that is expected to cost `worth`."""
        leader = min(errors.values())
        live = [b for name, b in self.builders.items() if name not in self.retired and not b.exhausted]
        for builder in sorted(live, key=lambda b: (errors.get(b.name, math.inf), isinstance(b, Crosser))):
            if self.hopeless(plan, builder, errors.get(builder.name, math.inf) / max(leader, 1e-300), free):
                self.retired.append(builder.name)
                continue
            wish = max(2.5 * builder.spent, builder.limit, builder.first_allowance(plan, worth))
            allowance = int(min(wish, free, LARGEST_CYCLE))
            if leader < 1e-12 or allowance < max(builder.spent // 3, 64):
                continue
            builder.begin(plan, brief, allowance)
            (self.building if builder.waiting else self.retired).append(builder.name)
            free -= allowance if builder.waiting else 0

    def hopeless(self, plan: Plan, builder: Builder, behind: float, free: float) -> bool:
        history = self.progress.get(builder.name, [])
        if behind <= 1 or len(history) < 2:
            return False
        if not math.isfinite(behind):
            return True
        (before, worse), (now, better) = history[-3:][0], history[-1]
        rate = math.log(min(worse, 1e3) / better) / math.log(max(now / before, 1.2))
        # It must promise a clear win, since what it spends is lost to the leader.
        return behind * (1 + max(free, 0) / now) ** -min(max(rate, builder.least_rate(plan)), 3) > 0.6

    def record(self, name: str, errors: dict[str, float]) -> None:
        """End a builder's cycle."""
        error = min(max(errors.get(name, math.inf), 1e-300), 1e300)
        self.progress.setdefault(name, []).append((self.builders[name].spent, error))
        self.building.remove(name)


def anchors(u: Array, log_w: Array, log_size: Array, rng: np.random.Generator) -> Array:
    """Up to 256 distinct points, drawn in proportion to the integrand. The first ones are far apart."""
    w, _ = temper_weights(log_w, min(200, len(log_w) / 8))
    with np.errstate(divide="ignore"):
        keys = np.log(w) + rng.gumbel(size=len(w))
    keys[np.argsort(-log_size, kind="stable")[:3]] += 1e3  # A fit that lacks the summit is wrong there, unseen.
    points = u[np.argsort(-keys, kind="stable")[: min(256, np.count_nonzero(w), max(int(effective_size(w)), 16))]]
    order, gaps = [0], np.full(len(points), np.inf)
    for _ in range(min(len(points), 64) - 1):
        gaps = np.minimum(gaps, ((points - points[order[-1]]) ** 2).sum(axis=1))
        order.append(int(gaps.argmax()))
    return points[[*order, *np.setdiff1d(np.arange(len(points)), order)]]
