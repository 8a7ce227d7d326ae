"""Elliptical contours with a learned profile: for balls, shells and heavy tails."""

from dataclasses import dataclass
from typing import ClassVar

from distmc.batches.plan import Plan
from distmc.methods.auto.candidates.base import Candidate, TrainingSet
from distmc.methods.auto.settings import MOST_COVARIANCE_DIM
from distmc.samplers.radial import refit_blend


@dataclass(kw_only=True)
class RadialMap(Candidate):
    is_slow: ClassVar[bool] = True

    def suits(self, plan: Plan) -> bool:
        return 1 < plan.dim <= MOST_COVARIANCE_DIM

    def fit(self, data: TrainingSet) -> None:
        if data.ample:
            self.fitted = refit_blend(self.fitted, *data.heavy(), data.rng)
