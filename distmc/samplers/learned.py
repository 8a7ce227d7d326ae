"""What one run has learned of its integrand, for another to start from."""

from dataclasses import dataclass, field
from typing import Any

from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Learned(Stored):
    dim: int
    fits: dict[str, Any] = field(default_factory=dict)  # By the names of `auto`'s candidates.
    shares: dict[str, float] = field(default_factory=dict)  # Of those, in the best blend.
    losers: list[str] = field(default_factory=list)  # Surrogates that were paid for and not chosen.
    n_cold: int = 0  # The evaluations of the last run that began with nothing.
    # In place of fits: another run's points, with ln of the integrand's size and of the volume that each stands for.
    u: Array | None = None
    log_size: Array | None = None
    log_volume: Array | None = None
