"""A user's sampler, in the place of a function on a domain."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem.conversion import Traits
from distmc.problem.domain import Domain
from distmc.problem.integrand import Problem
from distmc.problem.nested_sets import NestedSets
from distmc.problem.probe import check_signature, signature_of
from distmc.problem.program import Program
from distmc.problem.signature import Signature
from distmc.problem.umbridge_model import UMBridge
from distmc.sequences.streams import Stream
from distmc.statistics.values import KnownValues, Values
from distmc.stored import Array

MOST_KNOWN = 1024  # Draws in a call that a checkpoint may keep, and repeat on a resume.


class Seeds(Domain):
    """The first points of a batch seed the sampler's generator. So a batch is never cut into slices."""

    dim = 1

    def describe(self) -> dict[str, Any]:
        return {}


def _generator(u: Array) -> np.random.Generator:
    return np.random.default_rng((u[:3, 0] * 2**53).astype(np.int64).tolist())


def _watched(rng: np.random.Generator, watch: list[np.random.Generator]) -> np.random.Generator:
    class Watched(np.random.Generator):  # Variance reduction hands out copies, which are of this class too.
        def __init__(self, bit_generator: np.random.BitGenerator) -> None:
            super().__init__(bit_generator)
            watch.append(self)

    return Watched(rng.bit_generator)


@dataclass(frozen=True)
class SamplerProblem(Problem):
    @property
    def call_multiple(self) -> int:
        return 2**62

    def draw(self, u: Array, watch: list[np.random.Generator] | None = None) -> Array:
        """The draws that these points seed. The generator, and every copy made of it, is added to `watch`."""
        rng = _generator(u) if watch is None else _watched(_generator(u), watch)
        with self.threaded(), self.caller.limited(self.timeout, 1):
            answer = self.outputs(self.f(rng, len(u), *self.args), (len(u),))
        if len(u) == 1 and answer.size == self.signature.outputs:
            answer = answer.reshape(1, *self.signature.shape)
        if answer.shape[:1] != (len(u),):
            raise InputError(f"sampler(rng, n) must return n draws, but for n = {len(u)} its shape was {answer.shape}")
        return answer

    def checked_draw(self, u: Array) -> tuple[Array, bool]:
        """The draws, and whether they used the generator. If they did not, they must all be the same."""
        generators: list[np.random.Generator] = []
        answer, unused = self.draw(u, generators), _generator(u).bit_generator.state
        used = any(
            rng.bit_generator.state != unused or getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
            for rng in generators
        )
        if not used and (answer != answer[:1]).any() and np.isfinite(answer).all():
            raise InputError("sampler did not use rng: it must take all its random numbers from rng")
        return answer, used

    def evaluate(self, u: Array) -> Values:
        answer = self.draw(u) if self.signature.uses_rng else self.checked_draw(u)[0]
        raw, n_nonfinite = self.check(self.rows(answer, len(u)), lambda row: self.where(u, row))
        wanted = self.fingerprinted and len(u) <= MOST_KNOWN and not n_nonfinite
        return Values(raw, self.log, None, n_nonfinite, known_values=KnownValues(u, raw, self.name) if wanted else None)

    def where(self, u: Array, row: int) -> str:
        return f"draw {row} of a batch of {len(u)}"

    def core(self) -> "SamplerProblem":
        """The sampler of the core of nested sets."""
        assert isinstance(self.f, NestedSets) and self.f.core is not None
        return replace(self, f=self.f.core, name="core", value_range=(0.0, 1.0), signature=Signature())

    def probe(self) -> tuple[Signature, int, KnownValues]:
        u = Stream(0).uniform(8, 1, "probe")
        usage = f"{self.name} is called as sampler(rng, n, *args)"
        checks.takes(self.f, 2 + len(self.args), usage)
        if isinstance(self.f, Program | UMBridge):
            raise InputError(f"{usage}, but this is a function of points: use expect or integrate")
        if getattr(self.f, "__name__", None) == "rvs":
            raise InputError("rvs is no sampler: pass lambda rng, n: distribution.rvs(size=n, random_state=rng)")
        try:
            first, uses_rng = self.noting(traits := Traits()).checked_draw(u)
        except TypeError as error:
            error.add_note(usage)
            raise
        if not np.array_equal(first, self.draw(u), equal_nan=True):
            raise InputError(
                "sampler gave different draws for the same generator. It must take all its random numbers from rng, "
                "or no seed could repeat the run and workers might repeat each other"
            )
        signature = check_signature(self, replace(signature_of(first), uses_rng=uses_rng, **vars(traits)))
        raw, _ = replace(self, signature=signature).check(first.reshape(8, -1), lambda row: f"draw {row}")
        return signature, 16, KnownValues(u, raw, self.name)
