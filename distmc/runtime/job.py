"""A whole request, checked before anything runs."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.errors import InputError
from distmc.methods import proved
from distmc.methods.base import Method
from distmc.methods.enumeration import Enumeration
from distmc.methods.plain import Plain
from distmc.methods.reduction import Reduction
from distmc.options import Options
from distmc.problem.combined import Combined
from distmc.problem.hints import CutBox
from distmc.problem.integrand import Problem
from distmc.problem.program import Program
from distmc.problem.sampler import SamplerProblem
from distmc.problem.techniques import Binned, Technique
from distmc.statistics.scaled import Scaled
from distmc.stopping import rules
from distmc.stopping.student import Goal


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    rules: tuple[str, ...]  # The proved rules to choose from. None means Student's.
    options: Options
    args: list[Any]  # As far as they can be told apart without the user's code.

    @staticmethod
    def of(problem: Problem, method: Method, options: Options, techniques: Sequence[Technique] | None = None) -> "Job":
        checks.function(problem.name, problem.f)
        for name in ("vectorized", "log"):
            if getattr(problem, name) not in (True, False):
                raise InputError(f"{name} must be True or False, not {getattr(problem, name)!r}")
        span, domain = options.value_range, problem.domain
        if span and domain.has_jacobian:
            raise InputError(
                "value_range needs a finite box with fixed limits and no proposal, or the weighted values would have "
                "no bound. Change variables to a finite box, and bound the integrand there"
            )
        if problem.log and domain.volume.data[0] < 0:
            raise InputError(
                "with log=True the integral must not be negative, but the limits are reversed: add iπ to ln f instead"
            )
        allowed = rules.candidates(
            options.stop, options.rtol, options.atol, None if span is None else not problem.log and span[0] < 0
        )
        problem = replace(
            problem,
            args=problem.args if isinstance(problem.args, tuple) else (problem.args,),
            value_range=span,
            zero_nonfinite=options.nonfinite == "zero",
            threads=max(int(options.resources.get("CPU", 1)), 1),
            call_seconds=problem.f.call_seconds if isinstance(problem.f, Program) else problem.call_seconds,
            fingerprinted=options.checkpoint is not None,
        )
        if techniques is not None and techniques != []:
            problem, method = _reducing(problem, method, techniques)
        if isinstance(method, Enumeration):
            allowed = ()
        if allowed and not method.proves:
            raise InputError(
                f"{method.name} cannot give a proved result, since its points are not independent draws. "
                'Choose another method, or stop="student"'
            )
        # A proof needs no hints. In several dimensions auto does better to start from them than to cut the axes.
        if problem.hints is not None and not allowed and (method.name != "auto" or domain.dim <= 2):
            problem = replace(problem, domain=CutBox(domain, problem.hints))
        method.check(problem, options.max_evals)
        return Job(
            problem, method, allowed, replace(options, progress=None), [_fingerprint(arg) for arg in problem.args]
        )

    @property
    def stop(self) -> str:
        return self.options.stop or "cheapest" if self.rules else "student"

    def identity(self) -> dict[str, Any]:
        """What must not change between a checkpoint and the run that continues it, besides the function's values."""
        problem, method = self.problem, {"method": self.method.name, "method_options": self.method.describe()}
        facts: dict[str, Any] = {
            "stop": self.stop,
            "log": problem.log,
            "value_range": problem.value_range,
            "seed": str(self.options.rng),
        }
        facts |= {"args": self.args}
        facts |= {"points": None if problem.hints is None else problem.hints.round(12)}
        return {"function": problem.name} | problem.domain.describe() | method | facts

    @property
    def goal(self) -> Goal:
        options, volume = self.options, self.problem.domain.volume
        if self.problem.log:  # An absolute error of ln I is a relative one of I.
            return Goal(options.rtol + options.atol, Scaled(np.zeros(1), np.zeros(1)), options.confidence)
        atol = Scaled(options.atol / np.maximum(np.abs(volume.data), 0.5), -volume.exponent)
        return Goal(options.rtol, atol, options.confidence)

    def start(self, plan: Plan) -> Solver:
        return proved.start(self.method, self.rules, plan) if self.rules else self.method.start(plan)


def _reducing(problem: Problem, method: Method, techniques: Sequence[Technique]) -> tuple[Problem, Method]:
    combined = Combined(problem.f, techniques, len(problem.args), 1 + isinstance(problem, SamplerProblem))
    if method.name not in ("auto", "plain"):
        raise InputError(f'variance_reduction works on independent points, so with method="plain", not {method.name}')
    if problem.log or problem.value_range:
        raise InputError("variance_reduction goes with neither log=True nor value_range")
    if isinstance(problem, SamplerProblem) and Binned in combined.chosen:
        raise InputError("Binned needs axes, which a sampler lacks: use expect or integrate")
    batch_size = method.batch_size if isinstance(method, Plain) else None
    return replace(problem, f=combined), Reduction.of(combined, problem.domain.dim, batch_size)


def _fingerprint(arg: Any) -> Any:
    """A few stored values of f can miss a changed threshold, so numbers and arrays among `args` are compared too."""
    if isinstance(arg, int | float | complex | str | np.number):
        return arg
    if isinstance(arg, list | tuple) and len(arg) <= 1000:
        return [_fingerprint(item) for item in arg]
    if isinstance(arg, np.ndarray) and arg.dtype.kind in "biufc":
        return f"array {arg.shape} with checksum {zlib.crc32(arg.tobytes()):08x}"
    return None
