"""Normal variables widened alike, which crowds the faces of the cube: rare events and singular edges lie there."""

from dataclasses import dataclass
from typing import ClassVar

from distmc.methods.auto.candidates.base import Candidate, TrainingSet
from distmc.samplers.affine import Widened

REACH = 1.5  # It moves a point's radius by about twice this many of its standard deviations, in any dimension.


def widened(dim: int) -> Widened:
    return Widened(dim, 1 + REACH / dim**0.5)


@dataclass(kw_only=True)
class Faces(Candidate):
    smooth: ClassVar[bool] = True
    search_share: ClassVar[float] = 0.7

    def fit(self, data: TrainingSet) -> None:
        self.fitted = widened(data.points.u.shape[1])
