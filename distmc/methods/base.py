"""What every method has: options, a check of the job, and a solver to start."""

from typing import Any, ClassVar

from distmc.batches.plan import Plan
from distmc.batches.solver import Solver
from distmc.errors import InputError
from distmc.problem import probe
from distmc.problem.integrand import DEAR, Problem
from distmc.stored import Stored

SURVEYED = 125  # Points: an eighth of the fewest on which a run converges.


class Method(Stored):
    """A method's options."""

    name: ClassVar[str]
    proves: ClassVar[bool] = False  # Whether it can feed a proved rule.
    surveys: ClassVar[bool] = False  # Whether its axes may be stretched.
    scores: ClassVar[bool] = False  # Whether its estimate is a weighted sum of points, which can fill histograms.
    changes_course: ClassVar[bool] = False  # Whether it may leave pending or likely points, and spend on others.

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

    def survey_points(self, plan: Plan) -> int:
        """How many may go on a first look for thin layers at the limits. A fixed budget is left whole."""
        is_wanted = self.surveys and not plan.goal.spends_budget and (plan.eval_cost or 0) < DEAR
        return min(SURVEYED, plan.max_evals // 64) * is_wanted

    def start(self, plan: Plan) -> Solver:
        raise NotImplementedError

    def learner(self, plan: Plan) -> Solver:
        """A solver whose `proposals` are what is wanted of it."""
        return self.start(plan)
