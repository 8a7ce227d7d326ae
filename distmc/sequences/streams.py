"""Random numbers addressed by name, so that any process can draw any part of a run."""

import zlib
from dataclasses import dataclass

import numpy as np

from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Stream(Stored):
    """A seed and a path of names. Different paths give independent numbers."""

    seed: int
    path: tuple[int, ...] = ()

    def child(self, *names: int | str) -> "Stream":
        words: list[int] = []
        for name in names:
            # Two words a name, so that no path is spelled like another.
            high, low = (2**32 - 1, zlib.crc32(name.encode())) if isinstance(name, str) else divmod(int(name), 2**32)
            words += [high, low]
        return Stream(self.seed, (*self.path, *words))

    def generator(self, *names: int | str) -> np.random.Generator:
        sequence = np.random.SeedSequence(self.seed, spawn_key=self.child(*names).path)
        return np.random.Generator(np.random.SFC64(sequence))

    def uniform(self, n: int, dim: int, *names: int | str) -> Array:
        """Points of shape (n, dim). Columns are contiguous, which makes work on one axis several times faster."""
        return self.generator(*names).random((dim, n)).T
