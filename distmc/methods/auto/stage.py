"""The stages of `auto` are small state machines, each of which hands on to the next."""

from dataclasses import dataclass, replace
from typing import Any

from distmc.batches.batch import Batch
from distmc.batches.plan import Plan
from distmc.methods.auto.estimator import Estimator
from distmc.methods.auto.knowledge import Knowledge
from distmc.stopping.estimate import Estimate
from distmc.stored import Stored


@dataclass(frozen=True)
class Purpose(Stored):
    proof: bool = False  # Only a sampler is wanted. A surrogate's error has no known bound.


class Stage(Stored):
    def ask(self, plan: Plan, known: Knowledge) -> "Stage":
        """Add batches and return itself, or return the stage that follows."""
        raise NotImplementedError

    def tell(self, plan: Plan, known: Knowledge, batch: Batch, summary: Any) -> Estimate | None:
        raise NotImplementedError

    def estimators(self) -> list[Estimator]:
        """Those that it may be waiting for."""
        raise NotImplementedError

    @staticmethod
    def provisional(estimate: Estimate, stage: str, may_converge: bool) -> Estimate:
        return replace(estimate, stage=stage, verdict=None if may_converge else False)
