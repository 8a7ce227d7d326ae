"""Named values that a likelihood returns beside its own, and that travel with each point."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmc.errors import InputError
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Derived(Stored):
    names: tuple[str, ...]
    values: Array  # (n, names)

    @staticmethod
    def concatenate(parts: Sequence["Derived | None"]) -> "Derived | None":
        """None if any part lacks them, as one from before a likelihood returned any does."""
        present = [part for part in parts if part is not None]
        if len(present) < max(len(parts), 1):
            return None
        if other := next((part.names for part in present if part.names != present[0].names), None):
            raise InputError(f"log_likelihood returned the derived values {present[0].names}, then {other}")
        return Derived(present[0].names, np.concatenate([part.values for part in present]))

    def by_name(self) -> dict[str, Array]:
        return {name: column.copy() for name, column in zip(self.names, self.values.T, strict=True)}

    def __getitem__(self, rows: Array | slice) -> "Derived":
        return Derived(self.names, self.values[rows])
