"""The panels into which a tensor train cuts each axis, refined by the integrand's values along a few lines."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distmc.problem.domain import Domain
from distmc.regions import queue
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Ints, Stored
from distmc.surrogates import polynomials, tensor_train
from distmc.surrogates.tensor_train import ORDER

NARROW = 0.01  # A share of its axis.
UNSEEN_WEIGHT = 30  # An error that no sample corrects counts in full, and must be that much smaller.
WARPED_ENDS = (0.0, 0.3, 0.5, 0.7, 1.0)


@dataclass(frozen=True)
class Panels(Stored):
    warped: Array  # For each axis.
    axis: Ints
    lower: Array
    upper: Array
    sizes: Array  # The logarithms of each measured panel's mass and error on each line, as (panels, 2, lines).

    @staticmethod
    def around(anchors: Array) -> "Panels":
        """One panel an axis; but where the anchors crowd together, one around them too, so that no peak slips by."""
        cuts = {}
        for axis, (low, high) in enumerate(zip(anchors.min(axis=0), anchors.max(axis=0), strict=True)):
            reach = max(high - low, 1e-9)
            inner = [low - 0.3 * reach, high + 0.3 * reach] if reach < 0.2 else []
            cuts[axis] = [0.0, *(end for end in inner if 0 < end < 1), 1.0]
        none = Panels(np.zeros(len(cuts), bool), np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, 2, 0)))
        return none.plus(list(cuts.items()))

    def __getitem__(self, rows: Array) -> "Panels":
        return Panels(self.warped, self.axis[rows], self.lower[rows], self.upper[rows], self.sizes[rows])

    def plus(self, cuts: list[tuple[int, list[float]]]) -> "Panels":
        axis, lower, upper = zip(*((axis, a, b) for axis, ends in cuts for a, b in pairwise(ends)), strict=True)
        return replace(
            self,
            axis=np.append(self.axis, axis),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
        )

    @property
    def new(self) -> slice:
        return slice(len(self.sizes), None)

    def in_order(self) -> "Panels":
        return self[np.lexsort((self.lower, self.axis))]

    def positions(self) -> Array:
        t = self.lower[:, None] + np.outer(self.upper - self.lower, polynomials.nodes(ORDER))
        return tensor_train.unwarp(t, self.warped[self.axis, None])

    def measure(self) -> Array:
        return tensor_train.measure(self.lower, self.upper, self.warped[self.axis])

    def unseen(self) -> Array:
        """Whether each is too small for random points to check. Its error may lie in a small part of it, too."""
        return self.measure()[:, 0] < NARROW

    def measured(self, values: Scaled) -> "Panels":
        """With the values at the nodes of the new panels."""
        measure, warped = self.measure()[self.new], self.warped[self.axis[self.new]]
        data = values.data.reshape(len(measure), ORDER, -1)
        top = np.abs(polynomials.analysis(ORDER)[-2:] @ data)
        mass = np.einsum("pq,pql->pl", np.abs(measure @ polynomials.analysis(ORDER)), np.abs(data))
        error = measure[:, :1] * (0.3 * top[:, 1] + 0.05 * top[:, 0])
        for node, end in ((0, self.lower == 0), (-1, self.upper == 1)):  # What lies beyond a warped axis's reach.
            error += 1e-12 * (warped & end[self.new])[:, None] * np.abs(data[:, node])
        exponent = np.tile(values.exponent, data.shape[2] // len(values.exponent))
        sizes = Scaled(np.stack([mass, error], axis=1), exponent).log()
        return replace(self, sizes=np.concatenate([self.sizes.reshape(-1, *sizes.shape[1:]), sizes]))

    def relative_errors(self) -> Array:
        """Each panel's worst error, relative to the integral along the same line."""
        totals = np.full((len(self.warped), self.sizes.shape[2]), -1e300)
        np.logaddexp.at(totals, self.axis, self.sizes[:, 0])
        return np.exp(self.sizes[:, 1] - totals[self.axis]).max(axis=1)

    def refined(self, domain: Domain, precision: float, cost: Array, trial: int, spare: int) -> "Panels | None":
        """With the worst panels divided, if that is wanted and affordable. One costs `trial` now and `cost` later."""
        width, errors, warped = self.upper - self.lower, self.relative_errors(), self.warped[self.axis]
        at_face = (self.lower == 0) | (self.upper == 1)
        errors = errors * np.where(self.unseen(), UNSEEN_WEIGHT, 1)
        errors = errors * (
            domain.divisible(self.lower, width, self.axis, inner=2**23) & ~(warped & at_face & (width < 0.02))
        )
        chosen = queue.largest(
            errors * (errors > max(precision / np.sqrt(len(errors)), errors.max() / 1000)), len(errors)
        )
        # A panel that is still rough after a few halvings holds a kink or a singularity: close in faster.
        # So do all panels while there is plenty to spare, since each step leaves workers idle.
        plenty = (3 * cost[self.axis[chosen]] + 4 * trial).sum() < spare / 4 and precision < 1e-6
        parts = np.where(((width[chosen] < 0.1) & ~warped[chosen]) | plenty, 4, 2)
        chosen = chosen[np.cumsum((parts - 1) * cost[self.axis[chosen]] + parts * trial) <= spare]
        if not len(chosen):
            return None
        # If it lies at a face and its neighbours are far smoother, the singularity is at the face.
        inner = np.zeros(len(self.warped))
        np.maximum.at(inner, self.axis[~at_face], errors[~at_face])
        singular = (
            at_face
            & ~warped
            & (width < 0.3)
            & (errors > 100 * inner[self.axis])
            & (np.bincount(self.axis)[self.axis] > 2)
        )
        turned = np.unique(self.axis[chosen[singular[chosen]]])
        cuts = [(int(axis), list(WARPED_ENDS)) for axis in turned]
        for row, count in zip(chosen, parts, strict=False):
            if self.axis[row] not in turned:
                cuts.append((self.axis[row], np.linspace(self.lower[row], self.upper[row], count + 1).tolist()))
        kept = self[~np.isin(self.axis, turned) & ~np.isin(np.arange(len(errors)), chosen)]
        return replace(kept, warped=self.warped | np.isin(np.arange(len(self.warped)), turned)).plus(cuts)
