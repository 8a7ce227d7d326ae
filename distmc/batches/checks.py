"""The batches that every run has, whatever its method: the first calls of f, and the last look for a pole."""

from dataclasses import dataclass, replace

import numpy as np

from distmc.batches.batch import Batch, Reply
from distmc.problem import probe
from distmc.problem.integrand import Problem
from distmc.problem.sampler import SamplerProblem
from distmc.stopping.divergence import Rays


@dataclass(frozen=True, kw_only=True)
class Probe(Batch):
    """Its summary is f's signature. It runs where the other batches do, since f may work only there."""

    @property
    def size(self) -> int:
        return probe.MOST_POINTS

    def run(self, problem: Problem) -> Reply:
        if not isinstance(problem, SamplerProblem):
            return Reply(*probe.probe(problem))
        signature, n_evals, known_values = problem.probe()
        return Reply(signature, n_evals, known_values=known_values)


@dataclass(frozen=True, kw_only=True)
class PoleCheck(Batch):
    """Its summary is whether the integral diverges along the rays."""

    rays: Rays

    @property
    def size(self) -> int:
        return self.rays.u[..., 0].size

    def run(self, problem: Problem) -> Reply:
        # These points press closer than samples do, so f's arithmetic may fail at them.
        lenient, rays = replace(problem, zero_nonfinite=True, value_range=None), self.rays
        try:
            with np.errstate(all="ignore"):
                logs = lenient.evaluate(rays.u.reshape(self.size, -1)).log_sizes[:, rays.output]
        except (ArithmeticError, ValueError):
            return Reply(False, self.size)
        return Reply(rays.diverge(logs.reshape(len(rays.u), -1)), self.size)
