"""Weighted points that stand for the integrand as a distribution."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from distmc.statistics.weights import effective_size, normalised, resample
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Posterior(Stored):
    u: Array
    w: Array  # They sum to 1.

    @staticmethod
    def of(u: Array, log_w: Array, rng: np.random.Generator) -> "Posterior | None":
        """Merges repeats, as a chain leaves them, and thins points of little weight without bias."""
        if log_w.max() == -np.inf:
            return None
        w, most = normalised(log_w), max(min(2**15, 2**21 // u.shape[1]), 256)
        if len(w) > most:
            w = np.bincount(resample(w, most, rng), minlength=len(w)) / most
        rows = np.flatnonzero(w > 1e-12)
        _, first, which = np.unique(u[rows].sum(axis=1), return_index=True, return_inverse=True)
        return Posterior(np.ascontiguousarray(u[rows[first]]), np.bincount(which, w[rows]) / w[rows].sum())

    @staticmethod
    def pooled(parts: Sequence["Posterior"]) -> "Posterior | None":
        if not parts:
            return None
        w = np.concatenate([part.w * part.size for part in parts])
        return Posterior(np.concatenate([part.u for part in parts]), w / w.sum())

    @property
    def size(self) -> float:
        return effective_size(self.w)
