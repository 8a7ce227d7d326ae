"""What the first calls showed about the user's function."""

import math
from dataclasses import dataclass, field

from distmc.problem.conversion import Layout
from distmc.problem.stretch import Stretch
from distmc.stored import Stored


@dataclass(frozen=True)
class Signature(Stored):
    shape: tuple[int, ...] = ()
    is_complex: bool = False
    by_column: bool = False  # It reads column-major points correctly, so they need no copy.
    constant: float | complex | None = None  # The bare scalar that it returns, if it does.
    uses_rng: bool = False  # A sampler was seen to use its generator, so later calls need no watching.
    is_noisy: bool = False  # A point was seen to give two values.
    layout: Layout = field(default_factory=dict)  # If its outputs have names.
    epsilon: float = 0.0  # Of its arithmetic, if that is coarser than float64.
    rounds_points: bool = False  # To float32, as JAX does by default.
    is_compiled: bool = False  # For each shape of its argument, so that each also rounds in a way of its own.
    tensor: str = ""  # The type of the PyTorch tensor that it takes, if it takes no array.
    stretches: tuple[Stretch, ...] = ()
    state_floor: float = 0.0  # The share of its axis that each rare state of a discrete variable is given.

    @property
    def evals_for_states(self) -> int:
        """So many uniform points meet every rare state: twice over, in each of four quasi-random replicates."""
        return int(8 / self.state_floor) if self.state_floor else 0

    @property
    def outputs(self) -> int:
        return math.prod(self.shape)
