"""A rotation onto the leading eigenvectors of the mean of ∇f ∇fᵀ (Constantine, 2015, "Active Subspaces").

The gradients are forward differences of ln f in the normal variables, at a few anchors.
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import special

from distmc.batches.nodes import Stencils
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.batches.solver import Work
from distmc.methods.auto.candidates.base import PROBE_SHARE, TRIAL_SHARE, Aim, Builder, TrainingSet, lacking
from distmc.methods.auto.candidates.rotation import FEW_AXES, MOST_DIRECTIONS, WELL_EXPLAINED, Rotation, smooth_slopes
from distmc.samplers.axis_map import AxisMap
from distmc.samplers.base import NORMAL_STEP, normal
from distmc.samplers.rotated import Rotated
from distmc.stored import Array

PARALLEL = 0.01  # The angle between gradients below which f is a ridge. It is above the error of the differences.


@dataclass(kw_only=True)
class ActiveSubspace(Rotation, Builder):
    """Two gradients show whether f is a ridge, or has no common direction. In between, it buys more."""

    is_exact: ClassVar[bool] = True
    goes_first: ClassVar[bool] = True
    points: Array  # Where the gradients were asked for.
    gradients: Array  # At the first of those points.

    @staticmethod
    def of(name: str, plan: Plan) -> "ActiveSubspace":
        return ActiveSubspace(name=name, points=np.zeros((0, plan.dim)), gradients=np.zeros((0, plan.dim)))

    def suits(self, plan: Plan) -> bool:
        return super().suits(plan) and plan.outputs == 1 and not plan.problem.signature.is_complex

    def fit(self, data: TrainingSet) -> None:
        if self.fitted is not None:
            self.turn(self.fitted.directions, data)
        elif not self.exhausted:
            self.across = smooth_slopes(data.sample)[1]

    def first_allowance(self, plan: Plan, aim: Aim) -> float:
        cost = plan.dim + 1
        if self.across < WELL_EXPLAINED:  # Only an exact ridge would beat the principal components.
            return 2 * cost if 2 * cost < PROBE_SHARE * aim.worth else 0
        return min(int(2 * TRIAL_SHARE * aim.worth / cost), MOST_DIRECTIONS, plan.dim) * cost

    def step(self, plan: Plan, aim: Aim) -> None:
        while self.find_gradients(plan):
            n_done = len(self.gradients)
            if n_done and not _share_a_direction(self.gradients):
                self.exhausted = True
                return
            is_ridge = n_done > 1 and _are_parallel(self.gradients)
            if n_done and self.across < WELL_EXPLAINED and not is_ridge:
                self.exhausted = True
                return
            cost = plan.dim + 1
            n_wanted = min(self.first_allowance(plan, aim) // cost - n_done, self.room(plan) // cost)
            if not n_done:
                n_wanted = min(n_wanted, 2)
            # The last anchors are typical points, where the first are extreme ones.
            fresh = lacking(aim.anchors[::-1], self.points)[: max(int(n_wanted), 0)]
            if is_ridge or not len(fresh):
                self.exhausted = True
                if n_done:
                    self.fitted = Rotated(_directions(self.gradients), AxisMap.flat(1))
                return
            self.points = np.vstack([self.points, fresh])

    def find_gradients(self, plan: Plan) -> bool:
        """Get the gradients that are lacking at its points. Returns whether it has them all."""
        u = self.points[len(self.gradients) :]
        if not len(u):
            return True
        values = self.values_at(plan, Stencils(u=u, moved=special.ndtr(normal(u) + NORMAL_STEP), tag=self.name))
        if values is None:
            return False
        data = values.data.reshape(len(u), -1)
        relative = (data[:, 1:] - data[:, :1]) / np.maximum(np.abs(data[:, :1]), 1e-300)
        self.gradients = np.vstack([self.gradients, relative])
        return True

    def node_data(self) -> Work:
        return {"points": self.points, "gradients": self.gradients}

    def load(self, plan: Plan, nodes: Work) -> bool:
        self.points = nodes["points"]
        self.gradients = nodes["gradients"]
        return len(self.points) > 0

    def adopt(self, design: Design) -> None:
        self.fitted = design.sampler


def _share_a_direction(gradients: Array) -> bool:
    """Whether the gradients share a direction that more than a few axes hold. Otherwise no rotation would help."""
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    if not np.isfinite(lengths).all() or not lengths.any():
        return False
    _, sizes, axes = np.linalg.svd(gradients / np.maximum(lengths, 1e-300), full_matrices=False)
    n_axes = 1 / np.square(axes[0] ** 2).sum()  # The participation ratio of the first direction.
    share = sizes[0] ** 2 / (sizes**2).sum()
    by_chance = 1 / len(sizes)
    return bool(n_axes > FEW_AXES and share >= (1 + by_chance) / 2)


def _are_parallel(gradients: Array) -> bool:
    sizes = np.linalg.svd(gradients, compute_uv=False)
    return bool(sizes[1] < PARALLEL * sizes[0])


def _directions(gradients: Array) -> Array:
    """The principal directions of the gradients, as orthonormal rows from the strongest down."""
    lengths = np.linalg.norm(gradients, axis=1, keepdims=True)
    # A difference across a jump, or at a point where f nearly vanishes, must not outweigh the others.
    typical = np.median(lengths[lengths > 0])
    _, sizes, axes = np.linalg.svd(gradients / np.maximum(lengths, typical), full_matrices=False)
    return axes[sizes > PARALLEL**2 * sizes[0]]
