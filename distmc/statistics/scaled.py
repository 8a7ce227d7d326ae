"""Numbers with an exponent of their own, so that no sum or square leaves the range of float64."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmc.stored import Array, Stored

LN2 = math.log(2)
# The exponent of a column of zeros: finite, so that differences of exponents are never NaN.
EMPTY = -1e300


def factor(exponent: Array, target: Array) -> Array:
    """What turns numbers in units of 2**exponent into units of 2**target. Exact, as a power of two."""
    return np.ldexp(1.0, np.minimum(np.maximum(exponent - target, -1100), 1000).astype(np.int32))


def magnitude(values: Array) -> Array:
    """The largest absolute value along the first axis. Two reductions are quicker than a temporary array."""
    if values.dtype.kind == "c":
        return np.abs(values).max(axis=0)
    if values.ndim == 2 and 0 < 256 * len(values) < values.shape[1]:  # Long rows: one pass through memory.
        largest, sizes = np.abs(values[0]), np.empty(values.shape[1])
        for row in values[1:]:
            np.maximum(largest, np.abs(row, out=sizes), out=largest)
        return largest
    return np.maximum(values.max(axis=0), -values.min(axis=0))


@dataclass(frozen=True)
class Scaled(Stored):
    """`data * 2**exponent`. The last axis runs over the outputs, and each has a whole-numbered exponent."""

    data: Array
    exponent: Array

    @staticmethod
    def of(values: Array) -> "Scaled":
        """Scale (n, m) values, if need be, so that the largest of each output is within 2**±32."""
        peak = magnitude(values)
        power = np.maximum(np.frexp(peak)[1], -1000)
        power[np.abs(power) <= 32] = 0
        return Scaled(values * np.ldexp(1.0, -power) if power.any() else values, np.where(peak > 0, power, EMPTY))

    @staticmethod
    def exp(logs: Array) -> "Scaled":
        """The exponentials of (n, m) logarithms."""
        top = logs.real.max(axis=0)
        seen = top > -1e300
        top = np.where(seen, top, 0.0)
        power = np.floor(top / LN2)
        data = np.exp(logs - top) * np.exp2(top / LN2 - power)
        return Scaled(data, np.where(seen, power, EMPTY))

    @staticmethod
    def concatenate(parts: Sequence["Scaled"]) -> "Scaled":
        exponent = np.max([part.exponent for part in parts], axis=0)
        return Scaled(np.concatenate([part.at(exponent) for part in parts]), exponent)

    def at(self, exponent: Array) -> Array:
        """The numbers in units of 2**exponent."""
        return self.data * factor(self.exponent, exponent)

    def __getitem__(self, rows: Array | slice | int) -> "Scaled":
        return Scaled(self.data[rows], self.exponent)

    def plus(self, other: "Scaled") -> "Scaled":
        exponent = np.maximum(self.exponent, other.exponent)
        return Scaled(self.at(exponent) + other.at(exponent), exponent)

    def times(self, other: "Scaled") -> "Scaled":
        return Scaled(self.data * other.data, np.maximum(self.exponent + other.exponent, EMPTY))

    def shifted(self, exponent: Array) -> "Scaled":
        """Times 2**exponent, with no copy."""
        return Scaled(self.data, np.maximum(self.exponent + exponent, EMPTY))

    def plain(self) -> Array:
        """Ordinary floats, which may overflow or underflow."""
        power = np.clip(self.exponent, -5000, 5000).astype(np.int32)
        with np.errstate(over="ignore"):
            if not np.iscomplexobj(self.data):
                return np.ldexp(self.data, power)
            out = np.empty_like(self.data)
            out.real, out.imag = np.ldexp(self.data.real, power), np.ldexp(self.data.imag, power)
            return out

    def log(self) -> Array:
        """The logarithms of the magnitudes."""
        with np.errstate(divide="ignore"):
            return np.log(np.abs(self.data)) + self.exponent * LN2
