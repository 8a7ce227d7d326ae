"""Rotations of the normal variables, which put the directions that matter first, where Sobol' points are most even.

The directions come from the weighted points, or from the leading eigenvectors of the mean of ∇f ∇fᵀ (Constantine's
active subspace). Along the first one, a map then spreads the points evenly over a kink or a jump.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from distmc.batches.nodes import Stencils
from distmc.batches.plan import Plan
from distmc.methods.auto.candidates.base import Aim, Builder, Candidate, TrainingSet
from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import normal
from distmc.samplers.rotated import Rotated, leading_direction
from distmc.statistics.scaled import Scaled
from distmc.stored import Array

ALIGNED = 0.97  # The cosine from which a direction is an axis anyway.
FEWEST_AXES = 4.5  # A direction that fewer axes hold is already where Sobol' points are even.
STEP = 1e-3  # Of a forward difference in a normal variable: far above the rounding of single precision.
FEWEST_DIM, MOST_GRADIENTS, FIRST_GRADIENTS = 8, 48, 2


def _mapped(directions: Array, first: AxisMap | None, data: TrainingSet) -> Rotated:
    first = first or AxisMap.flat(1)
    along = Rotated(directions, first).along(data.points)
    return Rotated(directions, first.refit(along, data.w).refit(along, data.w))


@dataclass(kw_only=True)
class Direction(Candidate):
    smooth: ClassVar[bool] = True
    search_share: ClassVar[float] = 1

    def suits(self, plan: Plan) -> bool:
        return plan.dim > 1

    def fit(self, data: TrainingSet) -> None:
        z, old = data.points.z, self.fitted
        direction, information = leading_direction(z, data.w, old and old.directions.ravel())
        clear = information * data.size > 3 * len(z) and np.abs(direction).max() < ALIGNED
        self.fitted = _mapped(direction[None], old and old.first, data) if clear else None


@dataclass(kw_only=True)
class ActiveSubspace(Builder):
    smooth: ClassVar[bool] = True
    goes_first: ClassVar[bool] = True
    gradients: Array | None = None

    def suits(self, plan: Plan) -> bool:
        return plan.dim >= FEWEST_DIM and plan.outputs == 1 and not plan.problem.signature.is_complex

    def first_allowance(self, plan: Plan, worth: float) -> float:
        cost = plan.dim + 1
        return min(worth / 6, min(MOST_GRADIENTS, plan.dim) * cost) if worth > 6 * cost else 0

    def step(self, plan: Plan, aim: Aim, values: Scaled | None) -> None:
        if values is not None:
            data = values.data.reshape(-1, plan.dim + 1)
            new = (data[:, 1:] - data[:, :1]) / np.maximum(np.abs(data[:, :1]), 1e-300)
            self.gradients = new if self.gradients is None else np.vstack([self.gradients, new])
        done = 0 if self.gradients is None else len(self.gradients)
        count = min(
            self.room(plan) // (plan.dim + 1), len(aim.anchors) - done, MOST_GRADIENTS if done else FIRST_GRADIENTS
        )
        if self.gradients is not None and not self.spread_out(self.gradients):
            self.exhausted = True
        elif count > 0 and done <= FIRST_GRADIENTS:
            u = aim.anchors[::-1][done : done + count]
            self.request(plan, Stencils(u=u, moved=special.ndtr(normal(u) + STEP), tag=self.name))
        elif self.gradients is not None:
            self.exhausted, self.fitted = True, Rotated(self.directions(self.gradients), AxisMap.flat(1))

    @staticmethod
    def spread_out(gradients: Array) -> bool:
        """Whether the gradients share a direction that is no axis. Otherwise no rotation would help."""
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        if not np.isfinite(lengths).all() or not lengths.any():
            return False
        _, sizes, axes = np.linalg.svd(gradients / np.maximum(lengths, 1e-300), full_matrices=False)
        n_axes = 1 / (axes[0] ** 4).sum()  # That it takes to hold the first direction.
        return bool(n_axes > FEWEST_AXES and sizes[0] ** 2 > (0.4 + 0.6 / len(sizes)) * (sizes**2).sum())

    @staticmethod
    def directions(gradients: Array) -> Array:
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
        # A difference across a jump, or at a point where f nearly vanishes, must not outweigh the others.
        typical = np.median(lengths[lengths > 0])
        _, sizes, axes = np.linalg.svd(gradients / np.maximum(lengths, typical), full_matrices=False)
        return axes[sizes > 1e-5 * sizes[0]]

    def fit(self, data: TrainingSet) -> None:
        if self.fitted is not None:
            self.fitted = _mapped(self.fitted.directions, self.fitted.first, data)
