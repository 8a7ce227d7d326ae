"""The schedule of training rounds: their sizes, which maps take part, and when they stop paying."""

import math
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.methods.auto import workshop
from distmc.methods.auto.contest import Pilot
from distmc.methods.auto.maps import AXES, GAUSSIAN, MIXTURE, UNIFORM, Maps
from distmc.samplers import mixture_fit
from distmc.samplers.base import Blend, PointSet, Sampler
from distmc.stored import Array, Stored


@dataclass
class Training(Stored):
    """Rounds keep their size while the maps travel towards the peaks, and double once they have settled."""

    maps: Maps
    size: int
    anchors: Array
    n_rounds: int = 0
    n_settled: int = 0
    strikes: dict[str, int] = field(default_factory=dict)
    best_errors: list[float] = field(default_factory=list)  # The best map's, in each settled round.
    useless: bool = False

    def travel_size(self, plan: Plan) -> int:
        count = max((len(g) for g in self.maps.gaussians.values()), default=0)
        needed = (12 * count if count > 1 else 20 * count) * mixture_fit.points_needed(plan.dim)
        size = max(needed, 2048, 16 * plan.dim) * 1.1 ** min(max(self.n_rounds - 12, 0), 50)
        return max(int(min(size, max(plan.max_evals / 28, 256), 2**18)), plan.min_round)

    def next_round(self, plan: Plan, allowed: float) -> dict[str, tuple[Design, int, int]]:
        """For each map that takes part: its design, its points, and how many of them come back. Empty when done."""
        samplers, kept = self.maps.samplers(), max(min(max(2**14, 48 * plan.dim**2), 2**22 // plan.dim), 512)
        shares = dict.fromkeys(samplers, 1.0)
        if self.n_settled:
            size = min(max(min(2 * self.size, 2 * kept), plan.min_round), int(allowed))
            if size < max(0.7 * self.size, 32 * len(samplers)) or set(samplers) <= {UNIFORM} or not self.improving():
                return {}
        else:
            size = self.travel_size(plan)
            if size > allowed:
                return {}
            # On the way to a peak, only the samplers that can get there are worth many points.
            del shares[UNIFORM]
            shares |= {MIXTURE: 6.0} if MIXTURE in shares else {GAUSSIAN: 2.0} if GAUSSIAN in shares else {}
        self.size, self.n_rounds, total = size, self.n_rounds + 1, sum(shares.values())
        return {
            name: (Design(samplers[name]), max(int(1.33 * size * share / total), 16), math.ceil(kept * share / total))
            for name, share in shares.items()
        }

    def improving(self) -> bool:
        best_errors = self.best_errors
        if len(best_errors) < 2:
            return True
        return (
            not self.useless
            and len(best_errors) < 8
            and (len(best_errors) < 3 or min(best_errors[-2:]) < best_errors[-3] / 1.15)
        )

    def fit(self, plan: Plan, cloud: PointSet, log_w: Array, log_size: Array) -> None:
        if log_w.max() == -np.inf:
            return
        rng = plan.stream.generator("fit", plan.spent)
        self.maps.refit(cloud, log_w, plan.max_evals >= 2**14, rng)
        self.n_settled = self.n_settled + 1 if self.maps.settled and not self.maps.climbing else 0
        if not self.n_settled:
            self.maps.dropped.clear()
        self.anchors = workshop.anchors(cloud.u, log_w, log_size, rng)

    def drop_losers(self, errors: dict[str, float], names: list[str]) -> None:
        best = max(min(errors.values()), 1e-300)
        for name in names:
            behind = errors[name] / best / (2 if name == MIXTURE else 1)  # A mixture gains most from further rounds.
            self.strikes[name] = self.strikes.get(name, 0) + (behind > 2.5) + (behind > 10)
            if self.strikes[name] >= 2:
                self.maps.dropped.append(name)
        self.best_errors.append(min(errors[name] for name in names))
        self.useless = errors.get(UNIFORM, math.inf) < 1.3 * self.best_errors[-1]

    def cautious(self, best: Pilot) -> Sampler:
        """A sampler for what a surrogate leaves, which may lie where the integrand itself does not."""
        samplers = self.maps.samplers(dropped_too=True)
        return Blend((best.replicates.design.sampler, samplers[AXES], samplers[UNIFORM]), np.array([5, 2, 1]) / 8)
