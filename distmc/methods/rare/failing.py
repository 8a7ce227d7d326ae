"""The probability of the part where g fails. It may lie anywhere from the bulk to the event, so all rounds count."""

from dataclasses import dataclass, field

import numpy as np

from distmc.batches.margins import log_state_weights
from distmc.problem.domain import Domain
from distmc.samplers.shifted import ShiftMixture
from distmc.statistics.failures import Share
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored

ENOUGH = 2000  # Failures. They give the share to a few percent.


@dataclass
class FailedPart(Stored):
    z: list[Array] = field(default_factory=list)
    mixtures: list[ShiftMixture] = field(default_factory=list)
    counts: list[int] = field(default_factory=list)  # Of the points that each mixture drew.

    def add(self, mixture: ShiftMixture, n: int, failed: Array) -> None:
        if sum(map(len, self.z)) >= ENOUGH:
            return
        self.z += [failed] * bool(len(failed))
        if self.mixtures and self.mixtures[-1] is mixture:
            self.counts[-1] += n
        else:
            self.mixtures.append(mixture)
            self.counts.append(n)

    def share(self, domain: Domain) -> Share:
        """By the balance heuristic: each failure is weighed by the density of all the rounds together."""
        if not self.z:
            return Share(0.0, 0.0)
        z = np.concatenate(self.z)
        logs = [np.log(n) + mixture.log_ratio(z) for mixture, n in zip(self.mixtures, self.counts, strict=True)]
        log_w = log_state_weights(domain, z) - log_sum(np.array(logs))
        return Share(float(np.exp(log_sum(log_w))), float(np.exp(2 * log_sum(log_w) - log_sum(2 * log_w))))
