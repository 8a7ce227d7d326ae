"""Randomised low-discrepancy sequences. Each is extensible, and any range of any replicate can be drawn alone."""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from distmc.sequences import sobol
from distmc.sequences.streams import Stream
from distmc.stored import Array

# From benchmarks/lattice_search.py. Further axes get odd numbers at random.
LATTICE = np.array([
    1, 4169308741, 3256625381, 262138317, 2046838745, 1696905967, 1291455, 103135911, 3808336087, 3921193927,
    3766398097, 784743171, 2308433121, 4242792221, 1038965349, 2156423279, 3210858173, 3993922403, 2134318803,
    2974482827, 1111585709, 2416613411, 3615835215, 1113499935, 694578725, 264563735, 3414260769, 2849552121,
    1612012151, 602242369, 4069219399, 2774991517, 4126040175, 3438233365, 1282396569, 349212339, 3154811707,
    1361259469, 1128827803, 1027578957,
], np.uint64)  # fmt: skip


def _words(stream: Stream, replicates: range, dim: int, count: int) -> Array:
    """Random 64-bit words, (dim, replicates, count). A replicate's words do not depend on its company."""
    bits = np.random.PCG64(np.random.SeedSequence(stream.seed, spawn_key=stream.path))
    bits.advance(replicates.start * dim * count)
    return bits.random_raw((len(replicates), dim, count)).transpose(1, 0, 2)


def _fraction(words: Array) -> Array:
    return ((words >> np.uint64(12)) + 0.5) * 2.0**-52


@lru_cache(maxsize=16)
def _primes(count: int) -> Array:
    sieve = np.ones(16 * count + 16, bool)
    for p in range(2, math.isqrt(len(sieve)) + 1):
        sieve[p * p :: p] = False
    return np.flatnonzero(sieve)[2 : count + 2]


def _sobol(stream: Stream, replicates: range, dim: int, start: int, n: int) -> Array:
    return sobol.points(_words(stream, replicates, dim, sobol.INDEX_BITS + 1) >> np.uint64(12), start, n)


def _halton(stream: Stream, replicates: range, dim: int, start: int, n: int) -> Array:
    """Radical inverses in prime bases, each digit under its own random affine map."""
    words = (_words(stream, replicates, dim, 2 * 52) >> np.uint64(1)).astype(np.int64)[..., None]
    u = np.zeros((dim, len(replicates), n))
    for axis, base in enumerate(_primes(dim).tolist()):
        index = np.arange(start, start + n)
        for place in range(int(52 / math.log2(base))):
            index, digit = np.divmod(index[: 1 if index[-1] == 0 else n], base)
            slope, shift = 1 + words[axis, :, 2 * place] % (base - 1), words[axis, :, 2 * place + 1] % base
            u[axis] += (slope * digit + shift) % base * float(base) ** -(place + 1)
    return np.clip(u, 2.0**-53, 1 - 2.0**-53)


def _additive(stream: Stream, replicates: range, dim: int, start: int, n: int) -> Array:
    """Multiples of the square roots of primes, modulo 1, in 64-bit fixed point."""
    steps = np.array([math.isqrt(p << 128) % 2**64 for p in _primes(dim).tolist()], np.uint64)
    return _fraction(
        steps[:, None, None] * np.arange(start, start + n, dtype=np.uint64) + _words(stream, replicates, dim, 1)
    )


def _lattice(stream: Stream, replicates: range, dim: int, start: int, n: int) -> Array:
    """A rank-1 lattice in the order of the radical inverse, so that every power of two is a lattice too."""
    vector = Stream(0).generator("lattice").integers(2**47, size=dim, dtype=np.uint64) * np.uint64(2) + np.uint64(1)
    vector[: len(LATTICE)] = LATTICE[:dim]
    inverse = np.array([int(f"{start:064b}"[::-1], 2)], np.uint64)
    for k in range(n.bit_length() - 1):
        inverse = np.concatenate([inverse, inverse + np.uint64(1 << 63 - k)])
    return _fraction(vector[:, None, None] * inverse + _words(stream, replicates, dim, 1))


SEQUENCES: dict[str, Callable[[Stream, range, int, int, int], Array]] = {
    "sobol": _sobol,
    "halton": _halton,
    "additive": _additive,
    "lattice": _lattice,
}


def draw(name: str, stream: Stream, replicates: range, dim: int, start: int, n: int) -> Array:
    """Points `start` to `start + n` of each replicate in turn. `n` is a power of two that divides `start`."""
    return SEQUENCES[name](stream, replicates, dim, start, n).reshape(dim, -1).T
