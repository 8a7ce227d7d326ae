"""Student's rule: stop when the estimated error meets the tolerance, unless the values give cause for doubt."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from distmc.statistics.scaled import Scaled, factor
from distmc.stopping.estimate import Estimate
from distmc.stopping.heavy_tails import HEAVY, UNUSABLE
from distmc.stored import Array, Stored

ROUNDING = 2.0**-50
FLAT = 2**16  # Values that are all the same may hide a rare event, so ask for this many.
ALL_ZERO = 7 * 2**14  # And give up on zeros after this many.
FEWEST_FOR_A_POWER = 1000  # Values. With fewer, the steep flank of a bounded f has as high an index as a pole.
ONE_OF_FEW = 0.2  # Of an estimate. With so few values, the allowance covers a long tail unless a term is this large.
FREE_SHARE = 0.1  # Of the learning, for the outputs with no tolerance. With none, their mass could be lost.


@dataclass(frozen=True)
class Goal(Stored):
    """The tolerance. `atol` is divided by the domain's volume, so that it applies to the mean over the cube."""

    rtol: float
    atol: Scaled
    confidence: float
    rtols: Array | None = None  # Each output's own, if they differ. It is infinite where there is no tolerance.

    @property
    def spends_budget(self) -> bool:
        return self.rtol == 0 and not self.atol.data.any()

    @property
    def is_free(self) -> Array:
        """Which outputs have no tolerance, while others have one."""
        return np.zeros(1, bool) if self.rtols is None or self.spends_budget else np.isinf(self.rtols)

    @property
    def emphasis(self) -> Array:
        """How much each output counts in deciding where to sample."""
        free = self.is_free
        return np.where(free, FREE_SHARE * min((~free).sum() / max(free.sum(), 1), 1), 1.0)

    def tolerance(self, estimate: Estimate) -> Array:
        """With `rtol` alone, an integral that cancels need not go below the rounding of its parts."""
        stated = self.stated(estimate)
        is_floored = estimate.cancels & (self.atol.data == 0) & (not self.spends_budget)
        return np.maximum(stated, estimate.rounding * is_floored)

    def stated(self, estimate: Estimate) -> Array:
        if self.rtols is None:
            return self.atol.at(estimate.exponent) + self.rtol * np.abs(estimate.value)
        relative = np.where(np.isinf(self.rtols), 0, self.rtols) * np.abs(estimate.value)
        return np.where(np.isinf(self.rtols), np.inf, self.atol.at(estimate.exponent) + relative)

    def error(self, estimate: Estimate) -> Array:
        """The half-width at the confidence level, or the longer side of a proved interval."""
        if estimate.bounds is not None:
            return np.abs(np.array(estimate.bounds) - estimate.value).max(axis=0)
        if estimate.dof < 1:
            return np.full(len(estimate.value), np.inf)
        quantile = -special.stdtrit(estimate.dof, (1 - self.confidence) / 2)
        return quantile * estimate.standard_error + estimate.bias + ROUNDING * np.abs(estimate.value)

    def shortfalls(self, estimate: Estimate) -> Array:
        """Each output's error over its tolerance; over its value, when there is no tolerance."""
        error = self.error(estimate)
        scale = np.abs(estimate.value) if self.spends_budget else self.tolerance(estimate)
        with np.errstate(over="ignore"):
            return np.divide(
                error, np.maximum(scale, 1e-300), np.zeros(len(error)), where=(error > 0) & (scale < np.inf)
            )

    def shortfall(self, estimate: Estimate) -> float:
        return float(self.shortfalls(estimate).max())

    def tail_index(self, estimate: Estimate, of_free: bool = False) -> float:
        """The worst tail index among the outputs with a tolerance, or those without, whose largest term matters."""
        tail = estimate.tail
        if tail is None or estimate.bounds is not None or estimate.is_bounded or not tail.count:
            return 0.0
        largest = tail.top.data[0] * factor(tail.top.exponent, estimate.exponent)
        wanted = np.maximum(np.where(self.is_free, 0, self.tolerance(estimate)), 1e-9 * np.abs(estimate.value))
        matters = (largest > np.maximum(0.05 * wanted, 0.3 * estimate.standard_error)) & (self.is_free == of_free)
        return float(np.max(tail.index(), where=matters, initial=0.0))

    def status(self, estimate: Estimate, n_evals: int) -> str | None:
        """Why to stop now, or None to go on."""
        if estimate.verdict:
            return "converged"
        if self.spends_budget:
            return None
        if is_zero(estimate):
            return "no_signal" if n_evals >= ALL_ZERO and estimate.stage != "proving" else None
        if estimate.verdict is not None or estimate.doubts or self.shortfall(estimate) > 1:
            return None
        if n_evals < (FLAT if _is_flat(estimate) else estimate.fewest):
            return None
        return "converged" if self.tail_index(estimate) < UNUSABLE else None

    def doubts(self, estimate: Estimate, is_bounded: bool, is_constant: bool) -> list[str]:
        """Why the error bar may be too small. The flags say that f's own values have levelled off, or never varied."""
        doubts = list(estimate.doubts)
        index = self.tail_index(estimate)
        is_long = estimate.tail is not None and estimate.tail.count >= FEWEST_FOR_A_POWER
        may_be_singular = is_long and not is_bounded
        if index >= UNUSABLE and (is_long or _rests_on_few(estimate)):
            remedy = "Check that the integral is finite; then raise" if may_be_singular else "Raise"
            doubts.append(
                f"the estimate rests on a few points (tail index {min(index, 99):.2f}), so the true error may be far "
                f"larger. {remedy} max_evals, or shrink the box around the peak"
            )
        elif index >= HEAVY and may_be_singular:
            doubts.append(
                f"the values have a heavy tail (index {index:.2f}) and their variance may be infinite, so the error "
                "bar may be too small. A change of variable that removes the singularity would help"
            )
        elif index >= HEAVY and is_long and estimate.tail and index * (1 - estimate.tail.index_noise) > 0.5:
            doubts.append(
                f"a few large values make up much of the spread (tail index {index:.2f}), so the error bar may be too "
                "small. A longer run would help"
            )
        if self.tail_index(estimate, of_free=True) >= UNUSABLE:
            doubts.append(
                "an output with no tolerance rests on a few points, so its true error may be far larger. If you need "
                "it, give it a tolerance too"
            )
        flat = (is_constant or _is_flat(estimate)) and not is_zero(estimate) and estimate.bounds is None
        if flat and estimate.tail is not None and estimate.tail.count < FLAT // 4:
            doubts.append("every value was the same, which so few points cannot tell from a rare event")
        return doubts

    def evals_needed(self, estimate: Estimate, n_evals: int) -> float:
        """A forecast of the run's length, if the error falls as the root of the evaluations."""
        return math.inf if self.spends_budget else n_evals * min(self.shortfall(estimate), 1e100) ** 2


def is_zero(estimate: Estimate) -> bool:
    return not estimate.value.any() and _is_flat(estimate) and not (estimate.bounds is None and np.any(estimate.bias))


def _rests_on_few(estimate: Estimate) -> bool:
    assert estimate.tail is not None
    return bool((estimate.tail.top.at(estimate.exponent)[0] > ONE_OF_FEW * np.abs(estimate.value)).any())


def _is_flat(estimate: Estimate) -> bool:
    return not estimate.standard_error.any() and (estimate.tail is None or not estimate.tail.top.data.any())
