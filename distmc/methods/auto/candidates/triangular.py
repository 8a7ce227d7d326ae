"""Each variable around a quadratic in the earlier ones: for curved ridges and oblique resonances."""

from dataclasses import dataclass
from typing import ClassVar

from distmc.batches.plan import Plan
from distmc.methods.auto.candidates.base import Candidate, TrainingSet
from distmc.samplers import triangular


@dataclass(kw_only=True)
class TriangularMap(Candidate):
    is_slow: ClassVar[bool] = True
    smooth: ClassVar[bool] = True

    def suits(self, plan: Plan) -> bool:
        return 1 < plan.dim <= triangular.MOST_DIM

    def fit(self, data: TrainingSet) -> None:
        if data.ample:
            self.fitted = triangular.Triangular.fit(*data.heavy())
