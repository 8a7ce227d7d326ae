"""A user's sampler, in the place of a function on a domain."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.problem.combined import Combined
from distmc.problem.domain import Domain
from distmc.problem.integrand import Problem, Signature
from distmc.problem.probe import check_signature, signature_of
from distmc.sequences.streams import Stream
from distmc.statistics.values import Values
from distmc.stored import Array


class Seeds(Domain):
    """The first points of a batch seed the sampler's generator. So a batch is never cut into slices."""

    dim = 1

    def describe(self) -> dict[str, Any]:
        return {}


@dataclass(frozen=True)
class SamplerProblem(Problem):
    @property
    def granule(self) -> int:
        return 2**62

    def draw(self, u: Array) -> Array:
        rng = np.random.default_rng((u[:3, 0] * 2**53).astype(np.int64).tolist())
        unused = rng.bit_generator.state
        with self.threaded():
            answer = self.numbers(self.f(rng, len(u), *self.args))
        spawned = getattr(rng.bit_generator.seed_seq, "n_children_spawned", 0)
        # Variance reduction hands out copies of the generator.
        own = not isinstance(self.f, Combined | partial) and not spawned
        if (
            own
            and rng.bit_generator.state == unused
            and answer.ndim
            and (answer != answer[:1]).any()
            and np.isfinite(answer).all()
        ):
            raise InputError("sampler did not use rng: it must take all its random numbers from rng")
        if answer.shape[:1] != (len(u),):
            raise InputError(f"sampler(rng, n) must return n draws, but for n = {len(u)} its shape was {answer.shape}")
        return answer

    def evaluate(self, u: Array) -> Values:
        raw, n_nonfinite = self.check(self.rows(self.draw(u), len(u)), lambda row: f"draw {row} of a batch of {len(u)}")
        return Values(raw, self.log, None, n_nonfinite)

    def probe(self) -> tuple[Signature, int, tuple[Array, Array] | None]:
        u = Stream(0).uniform(8, 1, "probe")
        usage = f"{self.name} is called as sampler(rng, n, *args)"
        checks.takes(self.f, 2 + len(self.args), usage)
        if getattr(self.f, "__name__", None) == "rvs":
            raise InputError("rvs is no sampler: pass lambda rng, n: distribution.rvs(size=n, random_state=rng)")
        try:
            first = self.draw(u)
        except TypeError as error:
            error.add_note(usage)
            raise
        if not np.array_equal(first, self.draw(u), equal_nan=True):
            raise InputError(
                "sampler gave different draws for the same generator. It must take all its random numbers from rng, "
                "or no seed could repeat the run and workers might repeat each other"
            )
        signature = check_signature(self, signature_of(first))
        raw, _ = replace(self, signature=signature).check(first.reshape(8, -1), lambda row: f"draw {row}")
        return signature, 16, (u, raw)
