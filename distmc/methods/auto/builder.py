"""What the builders of surrogates have in common."""

from dataclasses import dataclass, field

from distmc.batches.batch import Batch
from distmc.batches.plan import Plan
from distmc.batches.replicates import Design
from distmc.samplers.base import Sampler
from distmc.statistics.scaled import Scaled
from distmc.stored import Array, Stored


@dataclass(frozen=True)
class Brief(Stored):
    """What a builder is given for one cycle of work."""

    precision: float  # The relative error beyond which more work is wasted.
    anchors: Array  # Points spread over where the integrand matters.
    sampler: Sampler  # The best way known to sample what the surrogate leaves.


@dataclass(kw_only=True)
class Builder(Stored):
    """Builds a surrogate in steps. A step asks for values, and the next one begins when all have come."""

    name: str
    spent: int = 0
    limit: int = 0
    brief: Brief | None = None
    waiting: int = 0  # Points.
    arrived: list[Scaled | None] = field(default_factory=list)
    exhausted: bool = False  # More evaluations would not improve it.

    def begin(self, plan: Plan, brief: Brief, allowance: int) -> None:
        self.brief, self.limit = brief, self.spent + allowance
        self.step(plan, brief, None)

    def room(self, plan: Plan) -> int:
        return min(self.limit - self.spent, plan.remaining // 2)

    def request(self, plan: Plan, batch: Batch) -> None:
        plan.add(batch)
        self.spent += batch.size
        self.waiting += batch.size

    def tell(self, plan: Plan, batch: Batch, values: Scaled | None) -> bool:
        """Take a batch's values, or None if some were not finite. Returns whether the cycle has ended."""
        self.arrived.append(values)
        self.waiting -= batch.size
        if self.waiting:
            return False
        arrived, self.arrived = self.arrived, []
        good = [part for part in arrived if part is not None]
        if len(good) < len(arrived):  # Its nodes press closer to a singularity than the integrand's code can bear.
            self.exhausted = True
            self.give_up()
        else:
            assert self.brief is not None
            self.step(plan, self.brief, Scaled.concatenate(good))
        return not self.waiting

    def give_up(self) -> None:
        """Forget the step that failed."""

    def first_allowance(self, plan: Plan, worth: float) -> float:
        raise NotImplementedError

    def least_rate(self, plan: Plan) -> float:
        """The power of its evaluations at which its error falls, at worst."""
        return 0.3

    def step(self, plan: Plan, brief: Brief, values: Scaled | None) -> None:
        """Take the last step's values, or None at the start of a cycle. Requesting nothing ends the cycle."""
        raise NotImplementedError

    def design(self, plan: Plan) -> Design | None:
        """The product of the cycle, if it made a new one."""
        raise NotImplementedError
