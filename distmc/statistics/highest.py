"""The highest point seen so far."""

from dataclasses import dataclass

import numpy as np

from distmc.statistics.values import Values
from distmc.stored import Array, Stored

MOST_OUTPUTS = 16


@dataclass(frozen=True)
class Summit(Stored):
    """For each of the first outputs, a point of the cube, and the logarithm of the integrand's size there."""

    u: Array
    log_size: Array

    @staticmethod
    def of(u: Array, values: Values) -> "Summit":
        raw, jacobian = values.raw[:, :MOST_OUTPUTS], values.log_jacobian
        plain = jacobian is None and not values.log  # Then it needs no logarithms, which are slow.
        rows = (np.abs(raw) if plain else Values(raw, values.log, jacobian).log_sizes()).argmax(axis=0)
        highest = Values(raw[rows], values.log, None if jacobian is None else jacobian[rows])
        return Summit(u[rows], highest.log_sizes().diagonal().copy())

    def merge(self, other: "Summit | None") -> "Summit":
        if other is None:
            return self
        higher = self.log_size > other.log_size
        return Summit(np.where(higher[:, None], self.u, other.u), np.where(higher, self.log_size, other.log_size))
