"""A whole request, checked before anything runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from distmc import checks
from distmc.errors import InputError
from distmc.methods import proved
from distmc.methods.base import Method, Plan, Solver
from distmc.options import Options
from distmc.problem.domain import Domain
from distmc.problem.integrand import Problem
from distmc.problem.program import Program
from distmc.sampling.scaled import Scaled
from distmc.stopping import rules
from distmc.stopping.student import Goal


@dataclass(frozen=True)
class Job:
    problem: Problem
    method: Method
    rule: str
    options: Options

    @staticmethod
    def of(
        f: Callable[..., Any],
        domain: Domain,
        method: Method,
        options: Options,
        args: Any = (),
        vectorized: bool = True,
        log: bool = False,
        name: str = "f",
    ) -> "Job":
        checks.function(name, f)
        args = args if isinstance(args, tuple) else (args,)
        span, zero = options.value_range, options.nonfinite == "zero"
        if span and domain.has_jacobian:
            raise InputError(
                "value_range needs a finite box: an infinite limit makes the weighted values unbounded. "
                "Change variables to a finite box, and bound the integrand there"
            )
        if log and domain.volume.data[0] < 0:
            raise InputError("with log=True the integral must not be negative, but the limits are reversed")
        rule = rules.choose(options.stop, options.rtol, options.atol, None if span is None else not log and span[0] < 0)
        if rule != "student" and not method.proves:
            raise InputError(
                f"{method.name} cannot give a proved result, since its points are not independent draws. "
                'Choose another method, or stop="student"'
            )
        problem = Problem(f, domain, args, bool(vectorized), bool(log), span, zero, name)
        problem = replace(
            problem, threads=max(int(options.resources.get("CPU", 1)), 1), witnessed=bool(options.checkpoint)
        )
        if isinstance(f, Program):
            problem = replace(problem, call_seconds=f.call_seconds)
        method.check(problem, options.max_evals)
        return Job(problem, method, rule, replace(options, progress=None))

    def identity(self) -> dict[str, Any]:
        """What must not change between a checkpoint and the run that continues it, besides the function's values."""
        problem, method = self.problem, {"method": self.method.name, "method_options": self.method.describe()}
        facts = {
            "stop": self.rule,
            "log": problem.log,
            "value_range": problem.value_range,
            "seed": str(self.options.rng),
        }
        return {"function": problem.name} | problem.domain.describe() | method | facts

    @property
    def goal(self) -> Goal:
        options, volume = self.options, self.problem.domain.volume
        if self.problem.log:  # An absolute error of ln I is a relative one of I.
            return Goal(options.rtol + options.atol, Scaled(np.zeros(1), np.zeros(1)), options.confidence)
        atol = Scaled(options.atol / np.maximum(np.abs(volume.data), 0.5), -volume.exponent)
        return Goal(options.rtol, atol, options.confidence)

    def start(self, plan: Plan) -> Solver:
        return self.method.start(plan) if self.rule == "student" else proved.start(self.method, self.rule, plan)
