"""Joe and Kuo's primitive polynomials and initial numbers, which define the Sobol' sequence.

SciPy keeps them in a private file. If that file moves or changes, the same numbers are worked out from SciPy's public
engine, which takes seconds for thousands of dimensions.
"""

import zlib
from functools import cache
from importlib.resources import files

import numpy as np

from distmc.stored import Ints

CHECKSUM = 0x77FCB31C  # The CRC-32 of both published tables, as little-endian 64-bit integers.


def tables(dim: int) -> tuple[Ints, Ints]:
    """The polynomials over GF(2) as (dim,) bit patterns, and a row of initial numbers for each.

    A polynomial of degree s needs only the first s numbers of its row.
    """
    stored = _from_file()
    if stored is None:
        polynomials = _primitive_polynomials(dim)
        highest_degree = int(polynomials[-1]).bit_length() - 1
        return polynomials, _initial_numbers(dim, max(highest_degree, 1))
    polynomials, initial = stored
    return polynomials[:dim], initial[:dim]


@cache
def _from_file() -> tuple[Ints, Ints] | None:
    try:
        with files("scipy").joinpath("stats", "_sobol_direction_numbers.npz").open("rb") as file:
            stored = np.load(file)
            polynomials = stored["poly"].astype("<i8")
            initial = stored["vinit"].astype("<i8")
    except Exception:  # Whatever is wrong with the file, the engine still has the numbers.
        return None
    if zlib.crc32(polynomials.tobytes() + initial.tobytes()) != CHECKSUM:
        return None
    return polynomials, initial


def _initial_numbers(dim: int, count: int) -> Ints:
    """The engine steps in Gray code order, so its point 2^(k+1) - 1 is the direction number m[k] / 2^(k+1)."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dim, scramble=False)
    engine.random(1)
    initial = np.zeros((dim, count), np.int64)
    for k in range(count):
        if k:
            engine.fast_forward(2**k - 1)
        initial[:, k] = engine.random(1)[0] * 2 ** (k + 1)
    return initial


def _primitive_polynomials(count: int) -> Ints:
    """The constant 1 for the first axis, and then the primitive polynomials in ascending order.

    A polynomial of degree s is primitive if x has the order 2^s - 1 modulo it.
    """
    found = [1, 0b11]
    degree = 1
    while len(found) < count:
        degree += 1
        order = 2**degree - 1
        candidates = np.arange(2**degree + 1, 2 ** (degree + 1), 2, dtype=np.int64)
        candidates = candidates[_power_of_x(order, candidates, degree) == 1]
        for divisor in range(1, order):
            if order % divisor == 0:
                candidates = candidates[_power_of_x(divisor, candidates, degree) != 1]
        found += candidates.tolist()
    return np.array(found[:count], np.int64)


def _power_of_x(exponent: int, moduli: Ints, degree: int) -> Ints:
    """x^exponent modulo each polynomial, by repeated squaring."""

    def times_x(values: Ints) -> Ints:
        return (values << 1) ^ moduli * (values >> (degree - 1))

    power = np.ones_like(moduli)
    for digit in f"{exponent:b}":
        square = np.zeros_like(moduli)
        for bit in reversed(range(degree)):
            square = times_x(square) ^ power * (power >> bit & 1)
        power = times_x(square) if digit == "1" else square
    return power
