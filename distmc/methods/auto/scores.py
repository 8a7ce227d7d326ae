"""Each design's latest pilot, and what those say of the work that is left."""

from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from distmc.batches.plan import Plan
from distmc.methods.auto.contest import RATE, Pilot, relative_spread, scale
from distmc.stopping.estimate import Estimate
from distmc.stored import Stored


@dataclass
class Scores(Stored):
    pilots: dict[str, Pilot] = field(default_factory=dict)
    reference: Estimate | None = None  # The most trustworthy pilot so far.

    def enter(self, maps: dict[str, Pilot]) -> None:
        """Take the pilots of a round of training."""
        self.reference = min(maps.values(), key=lambda p: p.unseen + relative_spread(p.estimate)).estimate
        for name in maps.keys() & self.pilots.keys():
            maps[name].recall(self.pilots[name], self.reference)
        self.pilots |= maps

    def keep(self, names: Collection[str]) -> None:
        self.pilots = {name: pilot for name, pilot in self.pilots.items() if name in names}

    def errors(self, n: float = 2**16) -> dict[str, float]:
        """Each design's relative standard error, forecast for n points."""
        reference = self.reference
        return {name: pilot.error(reference, max(n, 1024)) for name, pilot in self.pilots.items() if reference}

    def best_map(self, errors: dict[str, float]) -> Pilot:
        maps = [name for name in errors if self.pilots[name].replicates.design.surrogate is None]
        return self.pilots[min(maps, key=lambda name: (errors[name], name))]

    def wanted(self, plan: Plan) -> float:
        """The relative standard error that would meet the tolerance."""
        if plan.goal.spends_budget or self.reference is None:
            return 1e-14
        sizes = scale(self.reference)
        with np.errstate(over="ignore"):
            ratios = plan.goal.tolerance(self.reference)[sizes > 0] / sizes[sizes > 0]
        return max(float(np.min(ratios, initial=1.0)) / 3, 1e-14)

    def forecast(self, plan: Plan) -> float:
        """The evaluations that the best design so far would need for the tolerance."""
        n = max([1024, *(pilot.size for pilot in self.pilots.values())])
        return n * min(min(self.errors(n).values()) / self.wanted(plan), 1e30) ** (1 / RATE)


def reason(name: str, errors: dict[str, float]) -> str:
    others = {other: error for other, error in errors.items() if other != name}
    if not others:
        return "learning a sampler would have cost more than it could save"
    rival = min(others, key=others.__getitem__)
    return f"its pilot forecast a relative error of {errors[name]:.1e}, against {others[rival]:.1e} for {rival}"
