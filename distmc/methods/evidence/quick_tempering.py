"""A quick pass of tempering, which finds the posterior's broad mass. It runs beside the climbs."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from distmc.batches.plan import Plan
from distmc.methods.chains.passes import first_size
from distmc.methods.chains.population import Summary, TrialPoints
from distmc.methods.chains.tempering import TemperingPass
from distmc.stored import Stored

SHARE, LARGEST_SHARE = 0.25, 0.5  # Of the budget, what its chains plan for; of what others leave, where they stop.
CHAINS, CHAINS_AN_AXIS, STEPS = 512, 16, (1, 10)


@dataclass
class QuickTempering(Stored):
    run: TemperingPass
    pending: int = 0

    @staticmethod
    def start(plan: Plan) -> "QuickTempering":
        size = max(min(first_size(plan), max(CHAINS, CHAINS_AN_AXIS * plan.dim)), plan.min_round)
        rungs = 4 + 4 * math.sqrt(plan.dim)
        steps = min(max(round(SHARE * plan.max_evals / size / rungs), STEPS[0]), STEPS[1])
        quick = QuickTempering(
            TemperingPass(size=size, stream=plan.stream.child("scout"), movement=1.0, most_steps=steps)
        )
        with quick.alone(plan) as own:
            quick.run.start(own)
        return quick

    def tell(self, plan: Plan, batch: TrialPoints, summary: Summary) -> None:
        self.pending -= batch.size
        with self.alone(plan) as own:
            self.run.tell(own, batch, summary)

    def resume(self, plan: Plan) -> None:
        with self.alone(plan) as own:
            self.run.resume(own, plan.stream.child("resumed pass"))

    @contextmanager
    def alone(self, plan: Plan) -> Iterator[Plan]:
        """The plan as if the others' points were spent, since a pass takes "nothing pending" for the end of a step."""
        others = plan.pending - self.pending
        agenda = replace(plan.agenda, pending=self.pending, n_evals=plan.spent + others)
        theirs = plan.spent + plan.pending - self.run.cost
        limit = theirs + int(LARGEST_SHARE * (plan.max_evals - theirs))
        yield replace(plan, agenda=agenda, max_evals=max(limit, plan.spent + plan.pending))
        self.pending, plan.agenda.pending = agenda.pending, agenda.pending + others
