"""What every method has: options, a check of the job, and a solver to start."""

from typing import Any, ClassVar

from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.errors import InputError
from distmc.problem import probe
from distmc.problem.integrand import Problem
from distmc.stored import Stored


class Method(Stored):
    """A method's options."""

    name: ClassVar[str]
    proves: ClassVar[bool] = False  # Whether it can feed a proved rule.

    def check(self, problem: Problem, max_evals: int) -> None:
        """Refuse a job that the method cannot do, before any evaluation."""
        self.require(max_evals, 16)

    def describe(self) -> dict[str, Any]:
        return dict(vars(self))

    def require(self, max_evals: int, least: int) -> None:
        if max_evals < least + probe.MOST_POINTS:
            least += probe.MOST_POINTS
            needed = f"{least:,}" if least < 10**18 else f"10^{len(str(least)) - 1}" if least < 10**300 else "10^300"
            raise InputError(f"max_evals is {max_evals:,}, and {self.name} needs at least {needed} here")

    def start(self, plan: Plan) -> Solver:
        raise NotImplementedError

    def learner(self, plan: Plan) -> Solver:
        """A solver whose `proposals` are what is wanted of it."""
        return self.start(plan)
