"""The contract between a method's state and the loop that runs it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from distmc.batches.batch import PointBatch
from distmc.batches.plan import Plan
from distmc.samplers.base import Sampler
from distmc.samplers.learned import Learned
from distmc.statistics.failures import Share
from distmc.statistics.posterior import Posterior
from distmc.statistics.scaled import Scaled
from distmc.stopping.estimate import Estimate
from distmc.stored import Array, Ints, Stored

Work = dict[str, Any]  # Numbers, arrays, and the records that the portable layer has a kind for.


@dataclass(frozen=True)
class Regions(Stored):
    """Boxes in the unit cube, and each one's part of the integral as (regions, outputs)."""

    lower: Array
    width: Array
    value: Scaled
    standard_error: Scaled
    n_evals: Ints


class Proposal(NamedTuple):
    """A sampler whose weights never exceed `bound`, and a guess at the weighted values' root mean square."""

    sampler: Sampler
    bound: float
    rms: Scaled


class Solver(Stored):
    """A method's state. `ask` is called at the start and after every `tell`, and replies come in the order asked."""

    def ask(self, plan: Plan) -> None:
        """Add batches to the plan, within its remaining budget. The run ends when nothing is pending."""
        raise NotImplementedError

    def tell(self, plan: Plan, batch: Any, summary: Any) -> Estimate | None:
        """Take a batch's summary. An estimate that is returned goes to the stopping rule and the history."""
        raise NotImplementedError

    def n_needed(self, plan: Plan) -> int:
        """How many of the pending evaluations come before its next estimate. With 0, the next batch may give one."""
        return plan.pending

    def promised(self, plan: Plan) -> list[PointBatch]:
        """Batches at whose points it will surely ask for values later. This must change nothing."""
        return []

    def likely(self, plan: Plan) -> list[PointBatch]:
        """Batches that it will probably ask for after those pending, the likeliest first. This must change nothing."""
        return []

    def portable(self, plan: Plan) -> Work:
        """What other code needs to go on, as docs/formats.md lists it. "n_unused" counts what that leaves out."""
        raise NotImplementedError

    def restore(self, plan: Plan, work: Work) -> None:
        """Take up such work in a new solver, and ask for whatever a step under way still lacks."""
        raise NotImplementedError

    def regions(self) -> Regions | None:
        return None

    def details(self) -> dict[str, Any]:
        """Facts for the result, as JSON."""
        return {}

    def learned(self, plan: Plan) -> Learned | None:
        """What another run could start from."""
        return None

    def posterior(self) -> Posterior | None:
        return None

    def failed_share(self, plan: Plan) -> Share | None:
        """The part of the cube where the function fails, if the batches' own volumes would misjudge it."""
        return None

    def is_futile(self, plan: Plan) -> bool:
        """Whether all that is left is a doubt that no more points would lift."""
        return False

    def lacks_samples(self, plan: Plan) -> bool:
        """Whether the posterior has a smaller effective size than was asked for."""
        return False

    def proposals(self, plan: Plan) -> list[Proposal]:
        """Samplers, learned so far, that could feed a proved rule."""
        return []
