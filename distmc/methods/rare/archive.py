"""The last few rounds' points with their margins, weighted as one sample of all the mixtures that drew them."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from distmc.batches.margins import log_state_weights
from distmc.problem.domain import Domain
from distmc.samplers.shifted import ShiftMixture
from distmc.statistics.weights import log_sum
from distmc.stored import Array, Stored

MOST_ROUNDS = 4  # Older ones lie at levels that no longer matter.


@dataclass(frozen=True)
class MarginRound(Stored):
    mixture: ShiftMixture
    z: Array  # (n, d)
    margins: Array


class Cloud(NamedTuple):
    z: Array
    margins: Array
    log_density: Array  # ln of the density of all the rounds' points, over that of a standard normal.
    log_w: Array  # ln of the probability that each point stands for.
    is_new: Array  # Whether it is of the last round.


@dataclass
class Archive(Stored):
    rounds: list[MarginRound] = field(default_factory=list)

    def add(self, new: MarginRound) -> None:
        self.rounds = [*self.rounds, new][-MOST_ROUNDS:]

    @property
    def hits(self) -> Array:
        return np.concatenate([each.z[each.margins < 0] for each in self.rounds])

    def cloud(self, domain: Domain) -> Cloud:
        z, margins = (np.concatenate([getattr(r, name) for r in self.rounds]) for name in ("z", "margins"))
        log_density = log_sum(np.array([np.log(len(r.z)) + r.mixture.log_ratio(z) for r in self.rounds]))
        is_new = np.arange(len(z)) >= len(z) - len(self.rounds[-1].z)
        return Cloud(z, margins, log_density, log_state_weights(domain, z) - log_density, is_new)
