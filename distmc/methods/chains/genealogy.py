"""Errors that chains carry from rung to rung, as when a few are stuck in a tail and their copies multiply."""

from dataclasses import dataclass, field

import numpy as np

from distmc.stored import Array, Ints, Stored


@dataclass
class Genealogy(Stored):
    """The descendants of one prior draw are a family. Families are independent, so their errors add in squares."""

    family: Ints | None = None  # Of each chain.
    error: Array = field(default_factory=lambda: np.zeros(0))  # Each family's part in ln Z's error so far.

    def branch(self, terms: Array, parents: list[Ints], sizes: list[int]) -> None:
        """Take each chain's term of a factor, scaled to mean 1, and for each half the rows of its path that go on."""
        if self.family is None:
            self.family, self.error = np.arange(len(terms)), np.zeros(len(terms))
        self.error = self.error + np.bincount(self.family, (terms - terms.mean()) / len(terms), len(self.error))
        halves = np.split(self.family, sizes[:1])
        self.family = np.concatenate([half[rows % len(half)] for half, rows in zip(halves, parents, strict=True)])

    @property
    def variance(self) -> float:
        return float(self.error @ self.error)
