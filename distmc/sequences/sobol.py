"""Scrambled Sobol' points by index. SciPy's engine can only step through them, so just its tables are used."""

from functools import lru_cache

import numpy as np

from distmc.sequences import joe_kuo
from distmc.stored import Array

DIGITS = 52
INDEX_BITS = 48
_ONE = np.uint64(0x3FF << DIGITS)  # With these bits set, 52 digits read as a float64 in [1, 2).


@lru_cache(maxsize=16)
def directions(dim: int) -> Array:
    """The generating matrices as (dim, INDEX_BITS) columns of 52 digits."""
    poly, initial = joe_kuo.tables(dim)
    degree = np.frexp(poly)[1].astype(np.int64) - 1
    m, rows = np.zeros((dim, INDEX_BITS), np.int64), np.arange(dim)
    for k in range(INDEX_BITS):
        new = m[rows, np.maximum(k - degree, 0)]
        for i in range(1, min(k, int(degree.max())) + 1):
            new = new ^ (m[:, k - i] << i) * ((i <= degree) & (poly >> np.maximum(degree - i, 0)) & 1)
        m[:, k] = np.where(k < degree, initial[:, min(k, initial.shape[1] - 1)], new)
    m[0] = 1
    return (m << (DIGITS - 1 - np.arange(INDEX_BITS))).astype(np.uint64)


def points(noise: Array, start: int, n: int) -> Array:
    """Points `start` to `start + n` of several scrambles, as (dim, scrambles, n).

    `n` is a power of two that divides `start`. `noise` holds random digits, (dim, scrambles, INDEX_BITS + 1): the
    columns of Matoušek's triangular scrambling matrix, and last a digital shift.
    """
    bits = max((start + n - 1).bit_length(), 1)
    diagonal = np.uint64(1) << (DIGITS - 1 - np.arange(bits)).astype(np.uint64)
    scramble = noise[..., :bits] & (diagonal - np.uint64(1)) | diagonal
    selected = (directions(len(noise))[:, None, :bits, None] & diagonal) > 0
    columns = np.bitwise_xor.reduce(scramble[:, :, None, :] * selected, axis=3)
    digits = np.empty((*noise.shape[:2], n), np.uint64)
    offset = np.bitwise_xor.reduce(columns[..., [k for k in range(bits) if start >> k & 1]], axis=2)
    digits[..., 0] = noise[..., -1] ^ offset | _ONE
    for k in range(n.bit_length() - 1):
        np.bitwise_xor(digits[..., : 1 << k], columns[..., k, None], out=digits[..., 1 << k : 2 << k])
    u = digits.view(np.float64)
    u -= 1 - 2.0**-53  # The middle of each cell, so never 0 or 1.
    return u
