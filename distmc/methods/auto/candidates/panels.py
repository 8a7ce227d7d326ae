"""The panels into which a tensor train cuts each axis, refined by the integrand's values along a few lines."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from distmc.batches.solver import Work
from distmc.methods.auto.candidates.base import NARROW
from distmc.problem.domain import Domain
from distmc.regions import queue
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Ints, Stored
from distmc.surrogates import polynomials, tensor_train
from distmc.surrogates.tensor_train import ORDER

CROWDED = 0.2  # Anchors within this share of an axis lie on a peak that one panel's nodes could miss.
ERROR_WEIGHTS = np.array([0.05, 0.3])  # Of the two highest coefficients, in a panel's error. Symmetry may zero one.
UNSEEN_WEIGHT = 30  # An error that no sample corrects counts in full, and must be that much smaller.
CONTRAST = 100  # The ratio of two panels' errors from which the smaller is of no account.
PARTS = 4  # That a panel is cut into, to close in on a kink. More would save steps, but waste nodes.
MOST_PARTS = 16  # If a step would otherwise be narrower than `min_round`.
PLENTY = 1 / 4  # If cutting all the rough panels so takes less than this share of what is spare, it is done.
MANY_STEPS = 1e-6  # A precision that halving alone would take many steps to reach.
WARPED_BULK = 0.2  # A warped axis is first cut this far from its middle: at three standard deviations.
FINEST = 2**23  # In spacings of floats. A narrower panel's nodes would round too far from their places.


@dataclass(frozen=True)
class Panels(Stored):
    """The panels of all the axes. Those that have been measured come first."""

    warped: Array  # For each axis, whether its coordinate spans normal quantiles.
    axis: Ints
    lower: Array
    upper: Array
    sizes: Array  # The logarithms of each measured panel's mass and error on each line, as (panels, 2, lines).

    @staticmethod
    def around(anchors: Array) -> "Panels":
        """One panel an axis; but where the anchors crowd together, one around them too, so that no peak slips by."""
        cuts = []
        for axis, (low, high) in enumerate(zip(anchors.min(axis=0), anchors.max(axis=0), strict=True)):
            spread = max(high - low, 1e-9)
            inner = [low - spread / 2, high + spread / 2] if spread < CROWDED else []
            cuts.append((axis, [0.0, *(end for end in inner if 0 < end < 1), 1.0]))
        none = Panels(np.zeros(len(cuts), bool), np.zeros(0, np.int64), np.zeros(0), np.zeros(0), np.zeros((0, 2, 0)))
        return none.plus(cuts)

    def portable(self) -> Work:
        return {"warped": self.warped, "axis": self.axis, "lower": self.lower, "upper": self.upper, "sizes": self.sizes}

    def __getitem__(self, rows: Array) -> "Panels":
        return Panels(self.warped, self.axis[rows], self.lower[rows], self.upper[rows], self.sizes[rows])

    def plus(self, cuts: list[tuple[int, list[float]]]) -> "Panels":
        """With new panels, given as pairs of an axis and the ends along it."""
        axis, lower, upper = zip(*((axis, a, b) for axis, ends in cuts for a, b in pairwise(ends)), strict=True)
        return replace(
            self,
            axis=np.append(self.axis, axis),
            lower=np.append(self.lower, lower),
            upper=np.append(self.upper, upper),
        )

    @property
    def new(self) -> slice:
        """The rows of the panels that have yet to be measured."""
        return slice(len(self.sizes), None)

    @property
    def are_measured(self) -> bool:
        return len(self.sizes) == len(self.axis)

    def in_order(self) -> "Panels":
        return self[np.lexsort((self.lower, self.axis))]

    def positions(self) -> Array:
        """Each panel's nodes on the cube's axis, as (panels, ORDER)."""
        t = self.lower[:, None] + np.outer(self.upper - self.lower, polynomials.nodes(ORDER))
        return tensor_train.unwarp(t, self.warped[self.axis, None])

    def measure(self) -> Array:
        """The integral of each panel's polynomials, as (panels, ORDER). The first is its share of the axis."""
        return tensor_train.measure(self.lower, self.upper, self.warped[self.axis])

    def unseen(self) -> Array:
        """Whether each panel is too small for random points to check. Its error may lie in a small part of it, too."""
        return self.measure()[:, 0] < NARROW

    def measured(self, values: Scaled) -> "Panels":
        """With the sizes of the new panels, from the values at their nodes on each line."""
        measure = self.measure()[self.new]
        warped = self.warped[self.axis[self.new]]
        data = values.data.reshape(len(measure), ORDER, -1)
        mass = np.einsum("pq,pql->pl", np.abs(measure @ polynomials.analysis(ORDER)), np.abs(data))
        error = measure[:, :1] * (ERROR_WEIGHTS @ np.abs(polynomials.analysis(ORDER)[-2:] @ data))
        for node, is_end in ((0, self.lower == 0), (-1, self.upper == 1)):  # What lies beyond a warped axis's reach.
            rows = warped & is_end[self.new]
            error[rows] += 1e-12 * np.abs(data[rows, node])
        exponent = np.tile(values.exponent, data.shape[2] // len(values.exponent))
        sizes = Scaled(np.stack([mass, error], axis=1), exponent).log()
        return replace(self, sizes=np.concatenate([self.sizes.reshape(-1, *sizes.shape[1:]), sizes]))

    def relative_errors(self) -> Array:
        """Each panel's worst error on any line, relative to the integral along the same line."""
        totals = np.full((len(self.warped), self.sizes.shape[2]), -1e300)
        np.logaddexp.at(totals, self.axis, self.sizes[:, 0])
        return np.exp(self.sizes[:, 1] - totals[self.axis]).max(axis=1)

    def refined(
        self, domain: Domain, precision: float, core_costs: Array, line_cost: int, spare: int, min_round: int
    ) -> "Panels | None":
        """With the worst panels divided, or None if no division is both wanted and within `spare` evaluations.

        A new panel costs `line_cost` evaluations now, and its axis's entry of `core_costs` later.
        """
        width = self.upper - self.lower
        warped = self.warped[self.axis]
        at_face = (self.lower == 0) | (self.upper == 1)
        is_final = ~domain.divisible(self.lower, width, self.axis, inner=FINEST)
        is_final |= warped & at_face & (width < 2 * NARROW)  # Its error lies beyond the warp's reach.
        errors = np.where(is_final, 0, self.relative_errors() * np.where(self.unseen(), UNSEEN_WEIGHT, 1))
        least = max(precision / np.sqrt(len(errors)), errors.max() / CONTRAST)
        chosen = queue.largest(np.where(errors > least, errors, 0), len(errors))

        def costs(parts: Array | int) -> Array:
            return (parts - 1) * core_costs[self.axis[chosen]] + parts * line_cost

        # A panel that is still rough after a few halvings holds a kink or a singularity: close in faster.
        # So do all panels while there is plenty to spare, since each step leaves workers idle.
        def has_plenty(parts: Array | int) -> bool:
            return costs(parts).sum() < PLENTY * spare

        is_deep = (width[chosen] <= 1 / PARTS**2) & ~warped[chosen]
        parts = np.where(is_deep | (has_plenty(PARTS) and precision < MANY_STEPS), PARTS, 2)
        while 0 < 2 * parts.sum() * line_cost <= min_round and parts.max() < MOST_PARTS and has_plenty(2 * parts):
            parts *= 2
        chosen = chosen[np.cumsum(costs(parts)) <= spare]
        if not len(chosen):
            return None
        # A rough panel at a face, whose axis is far smoother inside, holds a singularity at that face.
        inner = np.zeros(len(self.warped))
        np.maximum.at(inner, self.axis[~at_face], errors[~at_face])
        has_inside = np.bincount(self.axis)[self.axis] > 2
        is_singular = at_face & ~warped & (width <= 1 / PARTS) & has_inside
        is_singular &= errors > CONTRAST * inner[self.axis]
        return self._divided(chosen, parts[: len(chosen)], np.unique(self.axis[chosen[is_singular[chosen]]]))

    def _divided(self, rows: Ints, parts: Ints, to_warp: Ints) -> "Panels":
        """With these panels cut into so many equal parts, except that the axes `to_warp` begin again, warped."""
        cuts = [(int(axis), [0, 0.5 - WARPED_BULK, 0.5, 0.5 + WARPED_BULK, 1]) for axis in to_warp]
        for row, count in zip(rows, parts, strict=True):
            if self.axis[row] not in to_warp:
                cuts.append((self.axis[row], np.linspace(self.lower[row], self.upper[row], count + 1).tolist()))
        kept = self[~np.isin(self.axis, to_warp) & ~np.isin(np.arange(len(self.axis)), rows)]
        return replace(kept, warped=self.warped | np.isin(np.arange(len(self.warped)), to_warp)).plus(cuts)
