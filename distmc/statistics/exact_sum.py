"""Sums without rounding, by Rump, Ogita and Oishi's extraction of the leading bits."""

import math

import numpy as np

from distmc.statistics.scaled import EMPTY, Scaled, magnitude
from distmc.stored import Array

HIGHEST = 960  # The power of two that numbers are scaled below, so that no sum overflows.


def terms(values: Array) -> Scaled:
    """Numbers (n, m), scaled no more than they must be, since that could round the smallest."""
    power = np.maximum(np.frexp(magnitude(values))[1] - HIGHEST, 0)
    return Scaled(values * np.ldexp(1.0, -power), power.astype(float))


def condensed(numbers: Scaled) -> Scaled:
    """A few rows with exactly the same sums as these."""
    rest = np.array(np.ascontiguousarray(numbers.data).view(np.float64), order="F")
    parts = [np.zeros(rest.shape[1])]
    while (peak := magnitude(rest)).any():
        anchor = np.ldexp(1.0, np.frexp(peak)[1] + (len(rest) + 2).bit_length())
        leading = (rest + anchor) - anchor
        parts.append(leading.sum(axis=0))
        rest -= leading
    return Scaled(np.array(parts).view(numbers.data.dtype), numbers.exponent)


def total(numbers: Scaled) -> Scaled:
    """Each column's sum, rounded once."""
    columns = np.ascontiguousarray(numbers.data).view(np.float64).T.tolist()
    sums = Scaled.of(np.array([list(map(math.fsum, columns))]).view(numbers.data.dtype))
    return Scaled(sums.data[0], np.maximum(sums.exponent + numbers.exponent, EMPTY))
